//! `gatepass grant` and `gatepass user`.

use anyhow::Result;
use clap::{Args, Subcommand};
use gatepass_model::{
    CredentialKind, Scope,
    text::{non_empty, printable},
};
use gatepass_proto::{
    convert::or_empty,
    registry::{ActOnUserRequest, user_admin_service_client::UserAdminServiceClient},
    transactions::{
        CredentialFilter, Grant, GrantUse, ListGrantsRequest, ListSuspensionsRequest, UserAction,
        ledger_service_client::LedgerServiceClient, user_action::Kind,
    },
};
use serde_json::{Value, json};

use super::Admin;
use crate::output::time;

pub const NODES_TOLD: &str =
    "The clusters' nodes are told to stop the jobs; check with `gatepass-node jobs`.";

#[derive(Subcommand)]
pub enum GrantCommand {
    /// List the newest 500 standing grants
    List {
        /// Only the grants of this user or shared account
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
        /// Only the grants of the gateway with this consumer key
        #[arg(long, value_name = "KEY")]
        gateway: Option<String>,
        /// Only those that can get a credential for this cluster
        #[arg(long, value_name = "ID")]
        cluster: Option<String>,
        /// Only those that can get this kind of credential
        #[arg(long, value_parser = CredentialKind::LABELS.to_vec())]
        kind: Option<String>,
    },
    /// End one grant, or all of a user's
    End {
        /// The grant, as `grant list` shows it
        #[arg(required_unless_present = "user", conflicts_with = "user")]
        id: Option<String>,
        /// End all the grants of this user or shared account instead
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
        /// Kept on the ledger
        #[arg(long)]
        reason: Option<String>,
        #[command(flatten)]
        jobs: Jobs,
    },
}

#[derive(Args, Clone, Copy, Default)]
pub struct Jobs {
    /// Also cancel its jobs and end the processes that it left, on clusters with gatepass-node. It works on grants that have already ended
    #[arg(long)]
    pub stop_jobs: bool,
}

#[derive(Subcommand)]
pub enum UserCommand {
    /// List the suspended users
    List,
    /// Refuse a user's sign-ins, and end their grants
    Suspend {
        /// The user's name
        name: String,
        /// Kept on the ledger
        #[arg(long)]
        reason: Option<String>,
        #[command(flatten)]
        jobs: Jobs,
    },
    /// Let a suspended user sign in again
    Resume {
        /// The user's name
        name: String,
    },
}

impl Admin {
    pub async fn grant(&self, command: GrantCommand) -> Result<()> {
        match command {
            GrantCommand::End { id, user, reason, jobs } => {
                self.act(id.map(Kind::EndGrant).or(user.map(Kind::EndGrantsOf)), reason, jobs).await
            }
            GrantCommand::List { user, gateway, cluster, kind } => {
                let mut request = ListGrantsRequest {
                    username: user.unwrap_or_default(),
                    consumer_key: gateway.unwrap_or_default(),
                    filter: Some(CredentialFilter {
                        cluster: or_empty(cluster),
                        kind: or_empty(kind),
                    }),
                    ..Default::default()
                };
                let (mut ledger, mut records) =
                    (LedgerServiceClient::new(self.transactions.clone()), Vec::new());
                loop {
                    let mut page = ledger.list_grants(request.clone()).await?.into_inner();
                    let mut use_of =
                        |grant: &Grant| page.uses.remove(&grant.id).unwrap_or_default();
                    records.extend(page.grants.iter().map(|grant| record(grant, &use_of(grant))));
                    request.page_token = page.next_page_token;
                    if request.page_token.is_empty() {
                        break;
                    }
                }
                self.output.list(
                    records,
                    &[
                        "id",
                        "username",
                        "run_as",
                        "gateway_name",
                        "key_fingerprint",
                        "last_used_at",
                        "expires_at",
                        "scope",
                    ],
                    "No grant matches.",
                )
            }
        }
    }

    pub async fn user(&self, command: UserCommand) -> Result<()> {
        match command {
            UserCommand::Suspend { name, reason, jobs } => {
                self.act(Some(Kind::Suspend(name)), reason, jobs).await
            }
            UserCommand::Resume { name } => {
                self.act(Some(Kind::Resume(name)), None, Jobs::default()).await
            }
            UserCommand::List => {
                let found = LedgerServiceClient::new(self.transactions.clone())
                    .list_suspensions(ListSuspensionsRequest {})
                    .await?;
                let records = found.get_ref().suspensions.iter().map(|each| json!({ "username": each.username, "at": time(each.at), "actor": each.actor, "reason": each.reason }));
                self.output.list(
                    records.collect(),
                    &["username", "at", "actor", "reason"],
                    "Nobody is suspended.",
                )
            }
        }
    }

    async fn act(
        &self,
        kind: Option<Kind>,
        reason: Option<String>,
        Jobs { stop_jobs }: Jobs,
    ) -> Result<()> {
        if let Some(Kind::Suspend(name) | Kind::EndGrantsOf(name)) = &kind {
            let request = ListGrantsRequest { username: name.clone(), ..Default::default() };
            let found =
                LedgerServiceClient::new(self.transactions.clone()).list_grants(request).await;
            if found.is_ok_and(|found| found.get_ref().is_user_unknown) {
                eprintln!(
                    "Warning: nobody has ever signed in as {}. Check its spelling.",
                    printable(name)
                );
            }
        }
        let news: fn(u32) -> String = match kind {
            Some(Kind::Suspend(_)) => {
                |ended| format!("The user is suspended. Grants ended: {ended}.")
            }
            Some(Kind::Resume(_)) => |_| "The user can sign in again.".to_owned(),
            _ => |ended| format!("Grants ended: {ended}."),
        };
        let request = ActOnUserRequest {
            action: Some(UserAction { kind, reason: reason.unwrap_or_default(), stop_jobs }),
        };
        let ended = UserAdminServiceClient::new(self.registry.clone())
            .act_on_user(request)
            .await?
            .get_ref()
            .grants_ended;
        let news = if stop_jobs { format!("{} {NODES_TOLD}", news(ended)) } else { news(ended) };
        self.output.done(&json!({ "grants_ended": ended }), &news)
    }
}

fn record(grant: &Grant, used: &GrantUse) -> Value {
    json!({
        "id": grant.id,
        "username": grant.username,
        "run_as": non_empty(&grant.account),
        "consumer_key": grant.consumer_key,
        "gateway_name": grant.gateway_name,
        "scope": grant.scope.clone().map(|scope| Scope::from(scope).names()),
        "key_fingerprint": grant.binding.as_ref().map(|binding| &binding.fingerprint),
        "source_network": grant.binding.as_ref().and_then(|binding| non_empty(&binding.source_network)),
        "user_address": non_empty(&used.user_address),
        "last_used_at": (used.last_used_at > 0).then(|| time(used.last_used_at)),
        "last_address": non_empty(&used.last_address),
        "created_at": time(grant.created_at),
        "expires_at": time(grant.expires_at),
    })
}
