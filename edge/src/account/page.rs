//! What users see of their own grants and credentials, and of their projects' grants.

use gatepass_model::{CredentialKind, Scope};
use gatepass_pages::{
    Fields, csrf,
    widgets::{self, Field, grant_facts, hidden, name, opener, run_as, table, time},
};
use gatepass_proto::{
    Fault, Reason,
    transactions::{Grant, LedgerEntry, ViewAccountResponse},
};
use maud::{Markup, html};

use crate::{Edge, callback::with_parameters};

const FILTERS: [&str; 3] = ["cluster", "kind", "grant"];

pub(super) struct Page<'a> {
    pub edge: &'a Edge,
    pub session: &'a str,
    pub account: ViewAccountResponse,
}

/// What a button asks for.
#[derive(Clone, Copy)]
pub(super) struct Ending<'a> {
    pub grant: &'a str,
    pub stop_jobs: bool,
}

impl<'a> Ending<'a> {
    pub fn read(fields: &'a Fields) -> Option<Self> {
        let button = ["end", "stop"].into_iter().find(|button| fields.has(button))?;
        Some(Self { grant: fields.get(button), stop_jobs: button == "stop" })
    }
}

impl Page<'_> {
    /// `ended` is the approval of a grant that the user has just ended.
    pub fn list(&self, query: &Fields, ended: Option<&LedgerEntry>) -> Markup {
        let is_filtered = FILTERS.iter().any(|field| query.has(field));
        let older = |field, token: &str| {
            let kept: Vec<_> =
                FILTERS.map(|it| (it, query.get(it))).into_iter().chain([(field, token)]).collect();
            (!token.is_empty()).then(|| with_parameters(&self.url(), &kept))
        };
        let (no_grants, no_credentials) = if is_filtered {
            (
                "No access that stands matches this filter.",
                "Nothing that was issued matches this filter.",
            )
        } else {
            ("No gateway has standing access.", "Nothing has been issued.")
        };
        self.frame("Your certificates", &html! {
            h1 { "Your certificates" }
            @if let Some(approval) = ended {
                p.notice.good role="status" {
                    "That access has ended: " b { (name(&approval.gateway_name)) } ", approved " (time(approval.at)) (self.by_whom(&approval.username, &approval.run_as)) "."
                    @if query.has("jobs") { " The clusters are told to stop its jobs." }
                }
            }
            @if !self.edge.features.clusters.is_empty() && !query.has("grant") { (self.filters(query)) }
            @if is_filtered { p.notice.warn { "This page shows only a part. " a href=(self.url()) { "Show everything" } } }
            section #grants {
                h2 { "Gateways and computers with access" }
                p.quiet { (self.what_ending_does()) }
                (table("Gateways and computers with access", &["Gateway or computer", "Access", "Approved", "Until", "Action"], self.account.grants.iter().map(|it| self.grant_row(it)), no_grants))
                @if let Some(url) = older("grants_page", &self.account.next_grants_page_token) { p { a href=(url) { "Older access" } } }
            }
            @if !self.account.project_grants.is_empty() { section #projects {
                h2 { "Access to your projects" }
                p.quiet { "Each of these acts as an account that you share. Any member can end it, and the ledger says who did." }
                (table("Access to your projects", &["Approved by", "Gateway or computer", "Access", "Approved", "Until", "Action"], self.account.project_grants.iter().map(|it| html! { td { (name(&it.username)) } (self.grant_row(it)) }), ""))
                @if let Some(url) = older("projects_page", &self.account.next_project_grants_page_token) { p { a href=(url) { "Older access to projects" } } }
            } }
            @if !self.with_node().is_empty() && !self.account.approvals.is_empty() && !is_filtered { (self.earlier()) }
            section #certificates {
                h2 { "Issued in your name" }
                (table("Issued in your name", &["Gateway or computer", "Kind", "Cluster", "Issued", "Expires", "Serial", "State"], self.account.certificates.iter().map(|it| self.credential_row(it)), no_credentials))
                @if let Some(url) = older("page", &self.account.next_page_token) { p { a href=(url) { "Older certificates" } } }
            }
        })
    }

    /// The account must have been read for that grant alone.
    pub fn confirm(
        &self,
        Ending { grant: id, stop_jobs }: Ending<'_>,
        reason: &str,
        fault: Option<&Fault>,
    ) -> Result<Markup, Fault> {
        let grant = self.account.grants.first().or(self.account.project_grants.first());
        let approval = self.account.approvals.first().filter(|_| stop_jobs);
        let whose = grant
            .map(|it| (&it.gateway_name, it.created_at, self.by_whom(&it.username, &it.account)))
            .or(approval
                .map(|it| (&it.gateway_name, it.at, self.by_whom(&it.username, &it.run_as))));
        let (whose, at, by_whom) =
            whose.ok_or_else(|| Fault::new(Reason::NotFound, "That access has ended already."))?;
        let label = match (grant, stop_jobs) {
            (None, _) => "Stop its jobs",
            (_, true) => "End and stop its jobs",
            (_, false) => "End access",
        };
        Ok(self.frame(label, &html! { section.confirm {
            h1 { @if grant.is_some() { "End the access of " } @else { "Stop the jobs of " } (name(whose)) "?" }
            dl {
                dt { "Approved" } dd { (time(at)) (by_whom) }
                @if let Some(grant) = grant { dt { "Access" } dd { (self.access(grant)) (grant_facts(grant, self.account.uses.get(id))) } }
            }
            p { "This cannot be undone. " @if stop_jobs { "Its jobs are cancelled, and their unsaved work is lost." } @else { (self.what_ending_does()) } }
            (self.form(&html! {
                @if grant.is_some() { (Field { name: "reason", label: "Reason (optional; staff can read it)", value: reason, fault, ..Field::default() }) }
                .actions {
                    a.button href=(self.url()) { "Cancel" }
                    button.danger type="submit" name=(if stop_jobs { "stop" } else { "end" }) value=(id) { (label) }
                }
            }))
        } }))
    }

    fn grant_row(&self, grant: &Grant) -> Markup {
        let scope = grant.scope.clone().map(Scope::from).unwrap_or_default();
        let reaches_a_node = scope
            .clusters_by(CredentialKind::Ssh)
            .any(|id| self.edge.features.clusters.has_node(id));
        html! {
            td {
                (name(&grant.gateway_name))
                (grant_facts(grant, self.account.uses.get(&grant.id)))
                @if grant.account.is_empty() || grant.username == self.account.username {
                    div.quiet { a href=(with_parameters(&self.url(), &[("grant", &grant.id)])) { "What it was issued" } }
                }
            }
            td { (self.access(grant)) }
            td { (time(grant.created_at)) }
            td { (time(grant.matters_until)) }
            td { .actions {
                (opener(&self.url(), &[("end", &grant.id)], "danger", "End access"))
                @if reaches_a_node { (opener(&self.url(), &[("stop", &grant.id)], "danger", "End and stop its jobs")) }
            } }
        }
    }

    /// It is empty for the user's own account.
    fn by_whom(&self, approver: &str, shared: &str) -> Markup {
        let is_own = approver == self.account.username;
        html! { @if !shared.is_empty() { " by " @if is_own { "you" } @else { b { (name(approver)) } } ", to act as " b { (name(shared)) } } }
    }

    fn earlier(&self) -> Markup {
        let rows = self.account.approvals.iter().map(|entry| html! {
            td { (name(&entry.gateway_name)) }
            td { (time(entry.at)) (self.by_whom(&entry.username, &entry.run_as)) }
            td { (opener(&self.url(), &[("stop", &entry.grant_id)], "danger", "Stop its jobs")) }
        });
        html! { section #earlier {
            h2 { "Earlier access" }
            p.quiet { "These have ended, but jobs that they started may still be running." }
            (table("Earlier access", &["Gateway or computer", "Approved", "Action"], rows, ""))
        } }
    }

    fn credential_row(&self, entry: &LedgerEntry) -> Markup {
        let is_revoked =
            entry.ssh_serial().is_some_and(|it| self.account.revoked_serials.contains(&it));
        html! {
            td { (name(&entry.gateway_name)) (run_as(&entry.run_as)) }
            td { @if let Some(kind) = entry.kind().to_model().and_then(CredentialKind::recorded_as) { (kind.in_words()) } }
            td { @if let Some(cluster) = self.name_of(&entry.cluster) { (name(&cluster)) } }
            td { (time(entry.at)) }
            td { (time(entry.not_after)) }
            td { code { (entry.shown_serial()) } }
            td {
                @if is_revoked { span.badge.bad { "Revoked" } }
                @else if entry.not_after <= self.edge.clock.now() { span.badge { "Expired" } }
                @else { span.badge.good { "Valid" } }
            }
        }
    }

    fn what_ending_does(&self) -> Markup {
        let with_node = self.with_node();
        html! {
            "Ending access stops renewal and revokes its SSH certificates. "
            "An X.509 certificate or a token that it already has works until it expires. "
            @if with_node.is_empty() { "Its open connections and its jobs go on." } @else {
                "On " (name(&with_node.join(", "))) " it also closes its connections, and you can stop the jobs that it started by SSH."
            }
        }
    }

    fn filters(&self, query: &Fields) -> Markup {
        let clusters = &self.edge.features.clusters;
        let options =
            clusters.keys().map(|id| (&**id, clusters.name_of(id).unwrap_or(&self.edge.site.name)));
        html! {
            form.filters role="search" {
                (widgets::choice("cluster", "Cluster", options, query.get("cluster")))
                (widgets::credential_kinds(query.get("kind")))
                button type="submit" { "Filter" }
            }
        }
    }

    fn access(&self, grant: &Grant) -> String {
        let scope = grant.scope.clone().map(Scope::from).unwrap_or_default();
        scope.in_words(|id| self.edge.features.clusters.name_of(id))
    }

    fn with_node(&self) -> Vec<String> {
        let clusters = &self.edge.features.clusters;
        clusters
            .keys()
            .filter(|id| clusters.has_node(id))
            .filter_map(|id| self.name_of(id))
            .collect()
    }

    fn name_of(&self, cluster: &str) -> Option<String> {
        let id = cluster.parse().ok()?;
        Some(self.edge.features.clusters.name_of(&id).unwrap_or(&self.edge.site.name).to_owned())
    }

    fn frame(&self, title: &str, body: &Markup) -> Markup {
        let sign_out = self
            .form(&html! { (name(&self.account.username)) button type="submit" { "Sign out" } });
        self.edge.site.wide(title, &sign_out, body)
    }

    fn form(&self, content: &Markup) -> Markup {
        html! { form method="post" action=(self.url()) { (hidden("csrf", &csrf(self.session))) (content) } }
    }

    fn url(&self) -> String {
        self.edge.account_url().unwrap_or_default()
    }
}
