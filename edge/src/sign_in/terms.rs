//! What the user is asked to approve, in words.

use gatepass_model::{
    ClusterAccess, Interface, Permission,
    gateway::{SshTerms, Terms},
    grant::Authorization,
    time::in_words,
};
use gatepass_pages::widgets::{link, name, time};
use maud::{Markup, html};

use crate::Edge;

/// `seconds` is the lifetime of an X.509 certificate. `authorization` is absent for OAuth 1.0a.
pub fn show(
    edge: &Edge,
    terms: &Terms,
    seconds: u32,
    authorization: Option<&Authorization>,
) -> Markup {
    let (site, lifetime) = (&edge.site.name, in_words(seconds.into()));
    let certificate = if terms.proxy_limited { "a limited certificate" } else { "a certificate" };
    let Some(Authorization { scope, renew_until, computer, .. }) = authorization else {
        return html! {
            p #terms { "If you sign in, it gets " (certificate) " that lets it use your " (site) " account for " b { (lifetime) } "." }
        };
    };
    let narrowed = computer.as_ref().and_then(|computer| computer.binding.narrow(terms.clone()));
    let terms = narrowed.as_ref().unwrap_or(terms);
    let can_be_ended =
        scope.has(Permission::OfflineAccess) || scope.clusters_by(Interface::Ssh).next().is_some();
    html! {
        p { "If you go ahead, it can:" }
        ul #terms {
            li { "Learn your " (site) " user name." }
            @for permission in scope.iter() {
                @match permission {
                    Permission::OpenId => {}
                    Permission::Profile => li { "Learn your full name." },
                    Permission::Email => li { "Learn your email address." },
                    Permission::Getcert => li { "Get " (certificate) " that lets it use your account for up to " b { (lifetime) } "." },
                    Permission::Cluster(access) => li { (cluster_terms(edge, terms, access)) },
                    Permission::OfflineAccess => li {
                        b { "Renew this access without asking you again" }
                        @if let Some(end) = *renew_until { ", until " b { (time(end)) } } "."
                    },
                }
            }
        }
        @if scope.clusters().iter().any(|id| edge.features.clusters.group_of(id).is_some()) {
            p.quiet { "It gets only the clusters that you may use." }
        }
        @if can_be_ended {
            p.quiet { "You can end its access at any time on " (link(edge.account_url().as_deref(), "your certificates page")) "." }
        }
    }
}

fn cluster_terms(
    edge: &Edge,
    terms: &Terms,
    ClusterAccess { cluster: id, interface }: &ClusterAccess,
) -> Markup {
    let clusters = &edge.features.clusters;
    let on = html! { @if let Some(cluster) = clusters.name_of(id) { " on " (name(cluster)) } };
    let longest = clusters
        .get(id)
        .and_then(|cluster| cluster.lifetimes(*interface))
        .map(|limits| limits.max.within(terms.max_lifetime));
    let for_up_to = html! { @if let Some(longest) = longest { " for up to " b { (longest) } } };
    html! {
        @match interface {
            Interface::Ssh => { b { "Log in as you by SSH" (on) } (for_up_to) (ssh_terms(&terms.ssh)) }
            Interface::Slurm => {
                b { "Run any job as you" (on) } ", and see or cancel your jobs, through Slurm. "
                "Each token that it gets works" (for_up_to) ", and cannot be revoked."
            }
        }
    }
}

fn ssh_terms(ssh: &SshTerms) -> Markup {
    html! {
        @if let Some(networks) = &ssh.source_address { ", only from " code { (networks) } }
        @if let Some(command) = &ssh.force_command { ", only to run " code { (command) } } @else { ", to run any command" }
        @match (ssh.permit_pty, ssh.permit_forwarding) {
            (false, false) if ssh.permit_port_forwarding => ", with port forwarding but no terminal.",
            (true, false) if ssh.permit_port_forwarding => ", with a terminal and port forwarding.",
            (false, false) => ", with no terminal and no forwarding.",
            (true, false) => ", with a terminal but no forwarding.",
            (false, true) => ", with forwarding but no terminal.",
            (true, true) => ", with a terminal and forwarding.",
        }
    }
}
