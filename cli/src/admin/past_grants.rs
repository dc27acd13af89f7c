//! `gatepass gateway grants`: whose accounts a gateway could use, and when. It is read from the ledger.

use std::{collections::HashMap, pin::pin};

use anyhow::Result;
use clap::Args;
use futures_util::TryStreamExt;
use gatepass_model::{CredentialKind, ledger::EntryKind, text::non_empty, time::parse_span};
use gatepass_proto::{
    registry::GetGatewayRequest,
    transactions::{LedgerEntry, QueryLedgerRequest},
};
use gatepass_rpc::ledger::search::pages;
use serde_json::json;

use super::Admin;
use crate::output::time;

#[derive(Args)]
pub struct Arguments {
    /// The gateway's consumer key, as `gateway list` shows it
    key: String,
    /// Leave out grants that had been ended before this UTC date or RFC 3339 time
    #[arg(long, value_name = "DATE")]
    since: Option<String>,
}

/// A time is 0 if the ledger has none.
#[derive(Default)]
struct Use {
    username: String,
    /// It is empty for the user's certificates by OAuth 1.0a, which has no grants.
    grant: String,
    approved: i64,
    ended: i64,
    credentials: u64,
    first_credential: i64,
    last_credential: i64,
    last_expiry: i64,
}

impl Admin {
    pub(super) async fn list_past_grants(&self, Arguments { key, since }: Arguments) -> Result<()> {
        let since = since.map(|text| parse_span("since", &text)).transpose()?.unwrap_or_default().0;
        // A mistyped key must not look like a gateway that nobody has used.
        let found = self.gateways().get_gateway(GetGatewayRequest { consumer_key: key }).await?;
        let consumer_keys = vec![found.into_inner().gateway.unwrap_or_default().consumer_key];
        let request = QueryLedgerRequest { consumer_keys, ..QueryLedgerRequest::default() };
        let (mut pages, mut uses) =
            (pin!(pages(self.transactions.clone(), request, String::new())), HashMap::new());
        while let Some(entries) = pages.try_next().await? {
            for entry in entries {
                note(&mut uses, entry);
            }
        }
        let mut uses: Vec<_> =
            uses.into_values().filter(|it| it.ended == 0 || it.ended >= since).collect();
        uses.sort_by(|a, b| {
            (&a.username, a.approved, &a.grant).cmp(&(&b.username, b.approved, &b.grant))
        });
        let records = uses.into_iter().map(|it| {
            json!({
                "username": it.username,
                "grant": non_empty(it.grant),
                "approved": time(it.approved),
                "ended": time(it.ended),
                "credentials": it.credentials,
                "first_credential": time(it.first_credential),
                "last_credential": time(it.last_credential),
                "last_expiry": time(it.last_expiry),
            })
        });
        let columns = ["username", "grant", "approved", "ended", "credentials", "last_credential"];
        self.output.list(records.collect(), &columns, "The ledger has no such grant.")
    }
}

/// Entries come newest first.
fn note(uses: &mut HashMap<String, Use>, entry: LedgerEntry) {
    let Some(kind) = entry.kind().to_model() else { return };
    let is_credential = CredentialKind::recorded_as(kind).is_some();
    if !is_credential && !matches!(kind, EntryKind::Granted | EntryKind::GrantEnded) {
        return;
    }
    let key = non_empty(&entry.grant_id).unwrap_or(&entry.username).clone();
    let new = || Use { username: entry.username, grant: entry.grant_id, ..Use::default() };
    let found = uses.entry(key).or_insert_with(new);
    match kind {
        EntryKind::Granted => found.approved = entry.at,
        EntryKind::GrantEnded => found.ended = found.ended.max(entry.at),
        _ => {
            (found.credentials, found.first_credential) = (found.credentials + 1, entry.at);
            found.last_credential = found.last_credential.max(entry.at);
            found.last_expiry = found.last_expiry.max(entry.not_after);
        }
    }
}
