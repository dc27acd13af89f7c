use std::pin::pin;

use anyhow::Result;
use clap::{Args, Subcommand};
use futures_util::TryStreamExt;
use gatepass_model::{CredentialKind, ledger::EntryKind};
use gatepass_proto::transactions::LedgerEntry;
use gatepass_rpc::ledger::{
    export,
    search::{Search, pages},
};
use serde_json::Value;

use super::{Admin, verify};
use crate::output;

const DEFAULT_LIMIT: usize = 50;

#[derive(Subcommand)]
enum Command {
    /// Check that no entry has been changed, removed or slipped in
    Verify(verify::Arguments),
}

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    /// Only the entries of this user or shared account
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// A consumer key, or part of a name that a gateway has or had
    #[arg(long)]
    gateway: Option<String>,
    /// A certificate's serial number, in hexadecimal or as sshd logs it
    #[arg(long)]
    serial: Option<String>,
    #[arg(
        long,
        help = [EntryKind::LABELS, CredentialKind::LABELS, &["credential", "failure"]].concat().join(", ")
    )]
    kind: Option<String>,
    /// A UTC date such as 2026-03-01, or an RFC 3339 time
    #[arg(long, value_name = "DATE")]
    since: Option<String>,
    /// The last day or second to include
    #[arg(long, value_name = "DATE")]
    until: Option<String>,
    /// One entry, as an SSH certificate's key id names it
    #[arg(long, value_name = "ID")]
    entry: Option<String>,
    /// All that happened under one grant
    #[arg(long, value_name = "ID")]
    grant: Option<String>,
    /// The credentials for one cluster, and the grants that have lost it
    #[arg(long, value_name = "ID")]
    cluster: Option<String>,
    /// At most this many. By default a table has 50, and JSON and CSV have all
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Print CSV that is safe to open in a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Admin {
    pub async fn ledger(&self, arguments: Arguments) -> Result<()> {
        if let Some(Command::Verify(arguments)) = arguments.command {
            return self.verify_ledger(arguments).await;
        }
        let Arguments {
            command: _,
            user,
            gateway,
            serial,
            kind,
            since,
            until,
            entry,
            grant,
            cluster,
            limit,
            csv,
        } = &arguments;
        let [user, gateway, serial, kind, since, until, entry, grant, cluster] =
            [user, gateway, serial, kind, since, until, entry, grant, cluster]
                .map(|flag| flag.as_deref().unwrap_or_default());
        let request = Search { user, gateway, serial, kind, since, until, entry, grant, cluster }
            .request(self.registry.clone(), "")
            .await?;
        let mut pages = pin!(pages(self.transactions.clone(), request, String::new()));
        let for_people = !csv && !self.output.json;
        let mut left = limit.unwrap_or(if for_people { DEFAULT_LIMIT } else { usize::MAX });

        // JSON and CSV go out page by page, since the whole ledger may not fit in memory.
        let (mut table, mut opening) =
            (Vec::new(), if *csv { export::heading() } else { "[".to_owned() });
        while let Some(mut entries) = pages.try_next().await? {
            let cut = entries.len() > left;
            entries.truncate(left);
            left -= entries.len();
            if for_people {
                table.extend(
                    entries
                        .iter()
                        .map(|it| record(&LedgerEntry { serial: it.shown_serial(), ..it.clone() })),
                );
            } else if *csv {
                output::raw(&(std::mem::take(&mut opening) + &export::rows(&entries)))?;
            } else {
                for entry in &entries {
                    output::raw(&format!(
                        "{}\n{}",
                        std::mem::replace(&mut opening, ",".to_owned()),
                        record(entry)
                    ))?;
                }
            }
            if cut {
                eprintln!("There are older entries too. Raise --limit to see them.");
                break;
            }
        }
        if for_people {
            if table.is_empty() && !cluster.trim().is_empty() {
                self.warn_of_unknown_clusters(&[cluster.trim().to_lowercase()]).await;
            }
            self.output.list(
                table,
                &[
                    "id",
                    "at",
                    "kind",
                    "cluster",
                    "username",
                    "run_as",
                    "gateway_name",
                    "serial",
                    "actor",
                    "detail",
                ],
                "No entry matches.",
            )
        } else if *csv {
            Ok(())
        } else {
            output::line(if opening == "[" { "[]" } else { "\n]" })
        }
    }
}

fn record(entry: &LedgerEntry) -> Value {
    let mut record: Value = export::cells(entry).into_iter().collect();
    record["id"] = entry.id.into();
    record
}
