//! Whether people can reach each cluster by what the site publishes. Nothing connects to a cluster.

use anyhow::Result;
use gatepass_config::{Cluster, Features, HostPort};
use gatepass_issuer::signers::known_hosts::KnownHosts;
use gatepass_model::ClusterId;

use super::{Outcome, Report};
use crate::{config::Config, output};

/// A problem does not stop the site from starting, since other hosts and clusters still work.
struct Problem {
    outcome: Outcome,
    detail: String,
    advice: &'static str,
}

pub(super) fn check(features: &Features, report: &mut Report) -> Result<()> {
    for (id, cluster) in features.clusters.iter() {
        let (name, problems) = (format!("cluster {id}"), problems(features, cluster));
        if problems.is_empty() {
            report.add(Outcome::Passed, &name, &summary(cluster), "")?;
        }
        for Problem { outcome, detail, advice } in problems {
            report.add(outcome, &name, &detail, advice)?;
        }
    }
    Ok(())
}

/// Gives the problems as sentences for `config check`. Only an issuer has the clusters' files.
pub fn warnings(config: &Config) -> Vec<String> {
    let features = &config.features;
    let of = |(id, cluster): (&ClusterId, &Cluster)| -> Vec<_> {
        let say = |Problem { detail, advice, .. }| format!("cluster {id}: {detail}. {advice}");
        problems(features, cluster).into_iter().map(say).collect()
    };
    features.clusters.iter().filter(|_| config.issuer.is_some()).flat_map(of).collect()
}

fn problems(features: &Features, cluster: &Cluster) -> Vec<Problem> {
    let all =
        [host_keys(cluster), jump_name(features, cluster), jump_forwarding(features, cluster)];
    all.into_iter().flatten().collect()
}

fn host_keys(cluster: &Cluster) -> Option<Problem> {
    let detail = match KnownHosts::read(cluster.known_hosts.as_ref()?, &cluster.hosts) {
        Ok(KnownHosts { uncovered, .. }) if uncovered.is_empty() => return None,
        Ok(KnownHosts { uncovered, .. }) => {
            format!(
                "`known_hosts` has no key for {}, so ssh will refuse to log in there",
                uncovered.join(", ")
            )
        }
        Err(error) => output::causes(&error),
    };
    let advice = "Give each of `hosts` a key that is not revoked, under the same name and port. No restart is needed.";
    Some(Problem { outcome: Outcome::Failed, detail, advice })
}

/// A cluster's id with a slip in it is a valid host name too.
fn jump_name(features: &Features, cluster: &Cluster) -> Option<Problem> {
    let jump = cluster.jump.as_ref().filter(|jump| !jump.contains(['.', ':']))?;
    features.clusters.jump_cluster(cluster).is_none().then(|| Problem {
        outcome: Outcome::Warning,
        detail: format!("there is no cluster {jump}, so `jump` is taken for a host's name"),
        advice: "Correct the id, or give the host's full name or its port.",
    })
}

fn jump_forwarding(features: &Features, cluster: &Cluster) -> Option<Problem> {
    let jump = cluster.jump.as_ref()?;
    (!features.personal.as_ref()?.forwards_ports()).then(|| Problem {
        outcome: Outcome::Warning,
        detail: format!("people's certificates allow no port forwarding, so they cannot jump through {jump} with one"),
        advice: "Set `personal.permit_port_forwarding = true`.",
    })
}

fn summary(cluster: &Cluster) -> String {
    let kinds: Vec<_> = cluster.kinds().map(|kind| kind.to_string()).collect();
    let hosts: Vec<_> = cluster.hosts.iter().map(HostPort::short).collect();
    let hosts = match (hosts.join(", "), &cluster.known_hosts) {
        (none, _) if none.is_empty() => "it names no hosts".to_owned(),
        (hosts, Some(_)) => format!("`known_hosts` has a key for {hosts}"),
        (hosts, None) => format!("no keys are published for {hosts}"),
    };
    let jump = cluster.jump.as_ref().map_or_else(String::new, |jump| format!(", through {jump}"));
    format!("takes {}{jump}; {hosts}", kinds.join(" and "))
}
