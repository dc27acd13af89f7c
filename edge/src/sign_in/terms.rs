//! What the user is asked to approve, in words.

use gatepass_model::{
    Action, ClusterId, CredentialKind, Permission, Scope, SshTerms, Terms,
    confinement::{Access, Confinement, Folder},
    request::{ApprovalRequest, Authorization},
    time::in_words,
};
use gatepass_pages::widgets::{link, name, time};
use gatepass_proto::convert::or_zero;
use maud::{Markup, html};

use super::{resources, whose::Whose};
use crate::Edge;

pub fn show(edge: &Edge, ApprovalRequest { purpose, terms, .. }: &ApprovalRequest) -> Markup {
    let (site, lifetime) = (&edge.site.name, in_words(or_zero(purpose.lifetime()).into()));
    let certificate = if terms.proxy_limited { "a limited certificate" } else { "a certificate" };
    let Some(Authorization { scope, renew_until, computer, .. }) = purpose.authorization() else {
        return html! {
            p #terms { "If you sign in, it gets " (certificate) " that lets it use your " (site) " account for " b { (lifetime) } "." }
        };
    };
    let terms = terms.clone().only_from(computer.as_ref().and_then(|it| it.binding.source_network));
    let whose = Whose::of(purpose);
    let can_be_ended =
        scope.has(&Permission::RENEWAL) || scope.clusters_by(CredentialKind::Ssh).next().is_some();
    html! {
        p { "If you go ahead, it can:" }
        ul #terms {
            li { "Learn your " (site) " user name." }
            @for permission in scope.iter() {
                @match (&permission.action, permission.cluster()) {
                    (Action::ReadName | Action::Storage(_) | Action::Call(_) | Action::LogIn(_) | Action::Renew, _) => {}
                    (Action::ReadProfile, _) => li { "Learn your full name." },
                    (Action::ReadEmail, _) => li { "Learn your email address." },
                    (Action::Get(_), None) => li { "Get " (certificate) " that lets it use your account for up to " b { (lifetime) } "." },
                    (Action::Get(kind), Some(id)) => li { (cluster_terms(edge, whose, &terms, id, *kind)) },
                }
            }
            @for id in scope.services() { (resources::show(edge, whose, id, scope, &terms)) }
            @if scope.has(&Permission::RENEWAL) {
                li {
                    b { "Renew this access without asking you again" }
                    @if let Some(end) = *renew_until { ", until " b { (time(end)) } } "."
                }
            }
        }
        @if scope.reached_clusters().iter().any(|id| edge.features.clusters.group_of(id).is_some() || edge.features.clusters.requires_two_factors(id)) {
            p.quiet { "It gets only the clusters that you may use." }
        }
        @if can_be_ended {
            p.quiet { "You can end its access at any time on " (link(edge.account_url().as_deref(), "your certificates page")) "." }
        }
        (what_ending_leaves(edge, whose, scope, &terms))
    }
}

fn what_ending_leaves(edge: &Edge, whose: Whose<'_>, scope: &Scope, terms: &Terms) -> Markup {
    let by_ssh = || scope.clusters_by(CredentialKind::Ssh);
    let (with_node, without): (Vec<_>, Vec<_>) =
        by_ssh().partition(|id| edge.features.clusters.has_node(id));
    let on = |ids: &[&ClusterId]| {
        let names: Vec<_> = ids
            .iter()
            .map(|id| edge.features.clusters.name_of(id).unwrap_or(&edge.site.name))
            .collect();
        html! { @if ids.len() < by_ssh().count() { " on " (name(&names.join(", "))) } }
    };
    let each = || by_ssh().filter_map(|id| terms.ssh(id));
    // With SFTP, it can write the account's start-up files and keys.
    let is_as_good_as_a_shell = |command: &str| command.contains("sftp");
    let has_shell = each().any(|ssh| {
        !ssh.confinement.is_confined()
            && ssh.force_command.as_deref().is_none_or(is_as_good_as_a_shell)
    });
    let writes_a_folder = each().any(|ssh| !ssh.confinement.folders.is_empty());
    let has_tokens = scope.clusters_by(CredentialKind::Slurm).next().is_some();
    html! {
        @if by_ssh().next().is_some() || has_tokens {
            p.quiet #after-the-end {
                @if !with_node.is_empty() { "Ending it closes its connections" (on(&with_node)) ", and you can then stop its jobs too. " }
                @if !without.is_empty() { "Connections and jobs that it has started" (on(&without)) " go on after that. " }
                @if has_shell {
                    "Since it can change any of " (whose.your()) " files, it could leave itself a way back in"
                    @if !with_node.is_empty() { ", or hide a job" } ". "
                }
                @if writes_a_folder { "What you later run from a folder that it can change has all your rights. " }
                @if has_tokens { "Jobs that it starts with a Slurm token look like " (whose.your()) " own, and only " (whose.you()) " or staff can cancel them, in Slurm." }
            }
        }
    }
}

fn cluster_terms(
    edge: &Edge,
    whose: Whose<'_>,
    terms: &Terms,
    id: &ClusterId,
    kind: CredentialKind,
) -> Markup {
    let clusters = &edge.features.clusters;
    let on = html! { @if let Some(cluster) = clusters.name_of(id) { " on " (name(cluster)) } };
    let longest = clusters
        .get(id)
        .and_then(|cluster| cluster.lifetimes(kind))
        .map(|limits| limits.max.within(terms.max_lifetime));
    let for_up_to = html! { @if let Some(longest) = longest { " for up to " b { (longest) } } };
    html! {
        @match kind {
            CredentialKind::Ssh if terms.ssh(id).is_some_and(|ssh| ssh.confinement.is_confined()) => {
                @if let Some(ssh) = terms.ssh(id) {
                    (confined_terms(&ssh.confinement, whose, &on))
                    " It logs in by SSH" (for_up_to) " at a time"
                    @if let Some(networks) = &ssh.source_address { ", only from " code { (networks) } }
                    @if let Some(command) = &ssh.force_command { ", only to run " code { (command) } } "."
                }
            }
            CredentialKind::Ssh => { b { "Log in as " (whose.you()) " by SSH" (on) } (for_up_to) @if let Some(ssh) = terms.ssh(id) { (ssh_terms(ssh)) } }
            CredentialKind::X509 | CredentialKind::Jwt => {}
            CredentialKind::Slurm => {
                b { "Run any job as " (whose.you()) (on) } ", and see or cancel " (whose.your()) " jobs, through Slurm. "
                "Each token that it gets works" (for_up_to) ", and cannot be revoked."
            }
        }
    }
}

fn confined_terms(confinement: &Confinement, whose: Whose<'_>, on: &Markup) -> Markup {
    let Confinement { access, folders, read_folders, accounts, network } = confinement;
    let named = |folders: &[Folder]| {
        let paths: Vec<_> = folders.iter().map(|it| whose.path(it)).collect();
        html! { "the folder" @if paths.len() > 1 { "s" } " " (listed(&paths, " and ")) }
    };
    html! {
        @match (&folders[..], &read_folders[..]) {
            ([], []) => { "Run commands" (on) " with none of " (whose.your()) " folders" }
            (_, []) => { "Use " (named(folders)) (on) }
            ([], _) => { "Read " (named(read_folders)) (on) }
            _ => { "Use " (named(folders)) (on) ", read " (named(read_folders)) }
        }
        @match (access, &accounts[..]) {
            (Access::Jobs, []) => { ", and run jobs there that are charged to any of " (whose.your()) " allocations." }
            (Access::Jobs, _) => { ", and run jobs there that are charged to " (listed(accounts, " or ")) "." }
            _ => ", but run no jobs.",
        }
        " It cannot see " (whose.your()) " other files or jobs."
        @if whose.is_shared() && folders.iter().chain(read_folders).any(|it| it.starts_with('~')) { " Here ~ is " (whose.your()) " home." }
        @if *network { " Its commands can use the cluster's network." }
    }
}

pub(super) fn listed(items: &[String], before_last: &str) -> Markup {
    html! {
        @for (index, item) in items.iter().enumerate() {
            @if index > 0 { (if index + 1 == items.len() { before_last } else { ", " }) }
            b { (name(item)) }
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
