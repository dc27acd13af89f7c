//! Which names the config has, and whose each is.
//!
//! ssh adds up the keys of every entry that fits a name, so each name must fit only one.

use super::entry::{Entry, Name};
use crate::{
    cluster::{Host, Jump},
    include,
    profile::Profile,
    state::{Held, State},
};

type Grant = (Profile, State);

/// A host's real name goes to the first of `grants` that has it.
pub fn entries<'a>(grants: &'a [Grant], user_config: &[u8]) -> Vec<Entry<'a>> {
    let plan = Plan { grants, user_config };
    let mut entries: Vec<_> = plan.held().map(|(grant, held)| plan.cluster(grant, held)).collect();
    let clusters = entries.clone();
    entries.extend(plan.held().filter_map(|(grant, held)| plan.hop(grant, held)));
    let is_alias = |host: &Host| {
        entries.iter().any(|entry| matches!(&entry.name, Name::Alias(alias) if *alias == host.name))
    };
    let mut owners: Vec<(&Host, &Entry)> = Vec::new();
    for cluster in &clusters {
        for host in cluster.held.route.hosts.iter().filter(|host| !is_alias(host)) {
            if owners.iter().all(|(owned, _)| *owned != host) {
                owners.push((host, cluster));
            }
        }
    }
    entries.extend(owners.iter().map(|&(host, cluster)| {
        let namesakes = owners.iter().filter(|(other, _)| other.name == host.name);
        let ports: Vec<_> = namesakes.map(|(other, _)| other.port).collect();
        Entry { name: real_name(host, &ports), host: Some(host), ..cluster.clone() }
    }));
    entries
}

/// One name may have several clusters, on `ports`. The first has it unless ssh is given another's port.
fn real_name(host: &Host, ports: &[u16]) -> Name {
    let test = |port| format!("exec \"test %p = {port}\"");
    let tests = match ports {
        [first, others @ ..] if *first == host.port => {
            others.iter().map(|port| format!("!{}", test(*port))).collect()
        }
        _ => vec![test(host.port)],
    };
    Name::Match([vec![format!("originalhost {}", host.name)], tests].concat().join(" "))
}

struct Plan<'a, 'b> {
    grants: &'a [Grant],
    user_config: &'b [u8],
}

impl<'a> Plan<'a, '_> {
    fn held(&self) -> impl Iterator<Item = (&'a Grant, &'a Held)> {
        self.grants.iter().flat_map(|grant| grant.1.clusters.iter().map(move |held| (grant, held)))
    }

    fn cluster(&self, grant: &'a Grant, held: &'a Held) -> Entry<'a> {
        let (profile, state) = grant;
        Entry {
            name: Name::Alias(profile.alias(&held.id)),
            host: held.route.hosts.first(),
            jump: held.route.jump.as_ref().map(|jump| {
                self.existing_name(grant, jump).unwrap_or_else(|| hop_name(profile, held))
            }),
            profile,
            state,
            held,
            is_outside: false,
            checks_host_key: true,
        }
    }

    /// The entry for a cluster's jump host, if no other will do. A host that is in no cluster of this
    /// profile is offered the certificate of the cluster behind it.
    fn hop(&self, grant: &'a Grant, behind: &'a Held) -> Option<Entry<'a>> {
        let jump =
            behind.route.jump.as_ref().filter(|jump| self.existing_name(grant, jump).is_none())?;
        let settings = match jump_cluster(grant, jump) {
            Some(held) => self.cluster(grant, held),
            None => Entry {
                jump: None,
                is_outside: true,
                checks_host_key: jump.has_key,
                ..self.cluster(grant, behind)
            },
        };
        Some(Entry {
            name: Name::Alias(hop_name(&grant.0, behind)),
            host: Some(&jump.host),
            ..settings
        })
    }

    /// A cluster's alias, or a host for which the user has settings of their own.
    fn existing_name(&self, grant: &Grant, jump: &Jump) -> Option<String> {
        if let Some(held) = jump_cluster(grant, jump) {
            return (held.route.hosts.first() == Some(&jump.host)).then(|| grant.0.alias(&held.id));
        }
        let Host { name, port } = &jump.host;
        let is_ours = |(grant, held): (&Grant, &Held)| {
            grant.0.alias(&held.id) == *name
                || held.route.hosts.iter().any(|host| host.name == *name)
        };
        (include::has_host(self.user_config, name) && !self.held().any(is_ours)).then(|| {
            if name.contains(':') { format!("[{name}]:{port}") } else { format!("{name}:{port}") }
        })
    }
}

fn jump_cluster<'a>((_, state): &'a Grant, jump: &Jump) -> Option<&'a Held> {
    state.held(jump.cluster.as_ref()?)
}

/// The name has two dots, and a cluster's alias has one at most.
fn hop_name(profile: &Profile, behind: &Held) -> String {
    format!("{}.{}.jump", behind.id, profile.name)
}
