//! What staff can do to a gateway with one button, and the page that confirms each.

use gatepass_model::gateway::{Decision, GatewayProfile, GatewayStatus};
use gatepass_pages::{
    Fields,
    widgets::{Field, hidden, name},
};
use gatepass_proto::Fault;
use maud::{Markup, html};

use super::{settings, view};
use crate::{confirm::Confirmation, session::Staff};

pub const REASON: &str = "Reason (optional; mailed to the operator)";

pub struct Action {
    /// In forms and in addresses.
    pub name: &'static str,
    pub label: &'static str,
    /// The question is these two, with the gateway's name between them.
    question: (&'static str, &'static str),
    effect: &'static str,
    /// It follows the gateway's name.
    pub result: &'static str,
    pub gives_access: bool,
    /// It is `None` for one that is about the secret or the registration token.
    pub decision: Option<Decision>,
}

#[rustfmt::skip]
const ACTIONS: &[Action] = &[
    Action { name: "approve", label: "Approve", question: ("Approve ", "?"), gives_access: true, decision: Some(Decision::Approve),
        effect: "It can then ask users to approve it. Its operator is mailed.", result: "is approved." },
    Action { name: "reject", label: "Reject", question: ("Reject ", "?"), gives_access: false, decision: Some(Decision::Reject),
        effect: "Its requests stay refused. Its operator is mailed.", result: "is rejected." },
    Action { name: "decline", label: "Decline", question: ("Decline the request of ", "?"), gives_access: false, decision: Some(Decision::Reject),
        effect: "It keeps its present terms. Its operator is mailed.", result: "keeps its terms. Its request is declined." },
    Action { name: "revoke", label: "Revoke", question: ("Revoke ", "?"), gives_access: false, decision: Some(Decision::Revoke),
        effect: "All its grants end, and their SSH certificates are revoked. Its registration token ends too. Reinstating it does not bring them back.",
        result: "is revoked. Its next request will be refused." },
    Action { name: "stop_jobs", label: "Revoke and stop its jobs", question: ("Revoke ", ", and stop its jobs?"), gives_access: false, decision: Some(Decision::Revoke),
        effect: "All its grants end for good, and clusters that run gatepass-node cancel every job that it has started.",
        result: "is revoked, and clusters that run gatepass-node are told to stop its jobs." },
    Action { name: "reinstate", label: "Reinstate", question: ("Reinstate ", "?"), gives_access: true, decision: Some(Decision::Reinstate),
        effect: "Its key and any secret work again, so replace them first if they were stolen.", result: "is reinstated." },
    Action { name: "secret", label: "Make a secret", question: ("Make a new client secret for ", "?"), gives_access: true, decision: None,
        effect: "Any secret that it has stops working at once. The new one is shown only once.", result: "" },
    Action { name: "no_secret", label: "Remove the secret", question: ("Remove the client secret of ", "?"), gives_access: false, decision: None,
        effect: "It can then authenticate only with its key.", result: "has no secret any more." },
    Action { name: "token", label: "Make a token", question: ("Make a new registration token for ", "?"), gives_access: true, decision: None,
        effect: "Whoever holds it can replace the gateway's key, and ask for changes. Any token that it has stops working at once. The new one is shown only once.", result: "" },
    Action { name: "no_token", label: "Remove the token", question: ("Remove the registration token of ", "?"), gives_access: false, decision: None,
        effect: "Only staff can then change the gateway.", result: "has no registration token any more." },
];

impl Action {
    pub fn named(name: &str) -> Option<&'static Self> {
        ACTIONS.iter().find(|action| action.name == name)
    }

    /// The decisions that fit the gateway as it is.
    pub fn decisions(gateway: &GatewayProfile) -> impl Iterator<Item = &'static Self> {
        let names: &[_] = match gateway.status {
            GatewayStatus::Pending => &["approve", "reject"],
            GatewayStatus::Approved if gateway.request.is_empty() => &["revoke", "stop_jobs"],
            GatewayStatus::Approved => &["approve", "decline", "revoke", "stop_jobs"],
            GatewayStatus::Rejected => &["approve"],
            GatewayStatus::Revoked => &["reinstate", "stop_jobs"],
        };
        names.iter().filter_map(|name| Self::named(name))
    }

    /// Whether it can be confirmed on the gateway as it now is, though the click was on an older page.
    pub fn survives_changes(&self, gateway: &GatewayProfile) -> bool {
        ["reject", "revoke", "stop_jobs"].contains(&self.name)
            && Self::decisions(gateway).any(|it| it.name == self.name)
    }

    /// The class of its button, and the label.
    pub fn button(&self, gateway: &GatewayProfile) -> (&'static str, &'static str) {
        match (self.name, gateway.status) {
            ("stop_jobs", GatewayStatus::Revoked) => ("danger", "Stop its jobs"),
            _ => (if self.gives_access { "primary" } else { "danger" }, self.label),
        }
    }

    /// `typed` is the form that `fault` is about.
    pub async fn confirm(
        &self,
        staff: &Staff,
        gateway: &GatewayProfile,
        from: &str,
        typed: &Fields,
        fault: Option<&Fault>,
    ) -> Markup {
        let (version, key) = (gateway.version.to_string(), ("key", &*gateway.consumer_key));
        let (action, is_approval) =
            (staff.app.link("/gateway", &[key, ("from", from)]), self.name == "approve");
        let (is_with_changes, is_from_queue) = (typed.has(settings::AS_SHOWN), from == "queue");
        let reason = typed.get("reason");
        let (before, after) = match (is_approval, gateway.status) {
            (true, GatewayStatus::Approved) => ("Approve the request of ", "?"),
            _ => self.question,
        };
        let confirmation = Confirmation {
            section: if is_from_queue { "/queue" } else { "/gateways" },
            question: html! { (before) (name(&gateway.details.name)) (after) },
            facts: html! {
                @if is_with_changes && fault.is_some() { p.notice.bad { "Nothing was approved. Your changes, below, have a mistake." } }
                (view::facts(gateway))
                @if is_approval || self.name == "decline" { (view::request(gateway)) }
                @if self.gives_access && self.decision.is_some() { (view::terms(gateway)) }
                @if is_approval && gateway.status != GatewayStatus::Approved { p { "Anyone can register with another's name and public key. Have its operator confirm the consumer key, by a way that you already trust." } }
                p { (self.effect) }
            },
            action: &action,
            fields: &[("action", self.name), ("version", &version)],
            reason: self.decision.map(|_| (REASON, if is_with_changes { "" } else { reason })),
            button: if is_approval && !gateway.request.is_empty() {
                ("primary", "Approve as asked")
            } else {
                self.button(gateway)
            },
            cancel: &if is_from_queue { staff.app.link("/queue", &[]) } else { action.clone() },
            fault: fault.filter(|_| !is_with_changes),
        };
        if !is_approval {
            return confirmation.page(staff);
        }
        let (targets, fault) = (staff.targets().await, fault.filter(|_| is_with_changes));
        confirmation.page_with(staff, &html! { section #changes { details open[is_with_changes] {
            summary { "Or approve it with changes" }
            (staff.form(&action, &html! {
                (hidden("action", "approve")) (hidden("version", &version))
                (settings::fields(&gateway.typed_as_requested(), typed, targets.as_ref(), fault))
                (Field { name: "note", label: REASON, value: typed.get("note"), ..Field::default() })
                @if let Some(fault) = fault.filter(|it| it.field.as_deref() == Some("reason")) { p.notice.bad role="alert" { (fault.message) } }
                button.primary type="submit" { "Approve with these changes" }
            }))
        } } })
    }
}
