//! `gatepass ledger verify`

use std::{
    collections::BTreeMap,
    fs::File,
    io::{BufRead, BufReader},
    num::NonZeroU16,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::{Stream, TryStreamExt, future, stream};
use gatepass_issuer::ledger::{Finding, GRACE, SignedHead, Verifier};
use gatepass_model::time::{self, DAY};
use gatepass_proto::{
    issuer::{GetKeysRequest, key_service_client::KeyServiceClient},
    transactions::{
        Checkpoint, EntryHash, ListCheckpointsRequest, ListEntryHashesRequest,
        audit_service_client::AuditServiceClient,
    },
};
use gatepass_rpc::Channel;
use gatepass_server::Clock;
use indicatif::ProgressBar;
use serde_json::json;

use super::Admin;
use crate::output;

const MAX_SHOWN: usize = 100;
/// An issuer that is running signs new entries well within this time.
const PATIENCE: Duration = Duration::from_secs(12);

#[derive(Args)]
pub struct Arguments {
    /// A checkpoint that the ledger must still have: its text, a line of the issuer's log, or a file of such lines
    #[arg(long, value_name = "TEXT_OR_FILE")]
    checkpoint: Vec<String>,
    /// Older entries may be missing [default: `transactions.limits.ledger_days`, if this config has it]
    #[arg(long, value_name = "N")]
    ledger_days: Option<NonZeroU16>,
    /// Report only on what was signed from this UTC date or RFC 3339 time on, as after a restore
    #[arg(long, value_name = "DATE")]
    since: Option<String>,
}

type Audit = AuditServiceClient<Channel>;

impl Admin {
    pub async fn verify_ledger(&self, arguments: Arguments) -> Result<()> {
        let report_since = arguments
            .since
            .map(|date| time::parse_span("since", &date))
            .transpose()?
            .map_or(i64::MIN, |span| span.0);
        let issuer = self
            .issuer
            .clone()
            .context("the keys come from the issuer, so the config needs `services.issuer`")?;
        let keys = KeyServiceClient::new(issuer)
            .get_keys(GetKeysRequest {})
            .await?
            .into_inner()
            .checkpoint_keys;
        ensure!(
            !keys.is_empty(),
            "this site does not sign its ledger yet; run `gatepass seal grants` on the issuer's host"
        );
        let given = read_given(&arguments.checkpoint, &keys)?;

        let audit = AuditServiceClient::new(self.transactions.clone());
        let (now, newest) = wait_until_signed(&audit, &keys).await?;
        let (number, last_id) = newest;
        // The sweep goes on while this runs, so the cut is taken a little ahead of it.
        let kept_since = arguments
            .ledger_days
            .or(self.ledger_days)
            .map_or(i64::MIN, |days| now + GRACE - i64::from(days.get()) * DAY);
        let verifier = Verifier { keys, given, kept_since, report_since, now };

        let progress = ProgressBar::new(last_id.unsigned_abs());
        let entries = entries(audit.clone(), &progress);
        let mut report = Report::default();
        let matched = verifier
            .run(checkpoints(audit, number), entries, |finding| report.add(finding))
            .await?;
        progress.finish_and_clear();
        report.print(matched, number, self.output)
    }
}

fn read_given(arguments: &[String], keys: &[Vec<u8>]) -> Result<BTreeMap<i64, Vec<SignedHead>>> {
    let mut given = BTreeMap::<_, Vec<_>>::new();
    let mut keep = |head: SignedHead| given.entry(head.number).or_default().push(head);
    for argument in arguments {
        let lines: Box<dyn BufRead> = if Path::new(argument).is_file() {
            Box::new(BufReader::new(
                File::open(argument).with_context(|| format!("cannot read {argument}"))?,
            ))
        } else {
            Box::new(argument.as_bytes())
        };
        // Each checkpoint vouches for the one before it, so of an unbroken run the last is enough.
        let mut last: Option<SignedHead> = None;
        for line in lines.split(b'\n') {
            // Without its zeros, ASCII in UTF-16 is ASCII.
            let line = String::from_utf8_lossy(&line?).replace('\0', "");
            for head in SignedHead::find_all(&line, keys) {
                let head = head.context(
                    "a given checkpoint is cut short, or no key of this site's issuer signed it",
                )?;
                if let Some(last) = last.take().filter(|last| !head.follows(last)) {
                    keep(last);
                }
                last = Some(head);
            }
        }
        keep(last.context("--checkpoint needs text that begins gpc1_, as in the issuer's log, or a file that has some")?);
    }
    Ok(given)
}

/// Gives the issuer time for old entries that it has yet to sign, as after an upgrade or an outage.
/// Gives the time of the last look, and the newest checkpoint's number and last entry.
async fn wait_until_signed(audit: &Audit, keys: &[Vec<u8>]) -> Result<(i64, (i64, i64))> {
    let (mut audit, mut seen, mut moved_at) = (audit.clone(), 0, Instant::now());
    loop {
        let now = Clock::system().now();
        let newest = audit
            .list_checkpoints(ListCheckpointsRequest::default())
            .await?
            .into_inner()
            .newest
            .unwrap_or_default();
        let last_id = SignedHead::verify(&newest.head, keys).map_or(0, |head| head.last_id);
        let request = ListEntryHashesRequest { after_id: Some(last_id), limit: 1000 };
        let unsigned = audit.list_entry_hashes(request).await?.into_inner().entries;
        if newest.number != seen {
            (seen, moved_at) = (newest.number, Instant::now());
        }
        if unsigned.iter().all(|entry| entry.at >= now - GRACE) || moved_at.elapsed() > PATIENCE {
            return Ok((now, (newest.number, last_id)));
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

fn checkpoints(audit: Audit, last: i64) -> impl Stream<Item = Result<Checkpoint>> {
    let pages = stream::try_unfold((audit, i64::MIN), async |(mut audit, from_number)| {
        let request = ListCheckpointsRequest { from_number, limit: 64, heads_only: false };
        let page = audit.list_checkpoints(request).await?.into_inner().checkpoints;
        let next = page
            .last()
            .map(|last| last.number.saturating_add(1))
            .filter(|&next| next > from_number);
        anyhow::Ok(next.map(|next| (stream::iter(page.into_iter().map(Ok)), (audit, next))))
    });
    pages.try_flatten().try_take_while(move |checkpoint| future::ok(checkpoint.number <= last))
}

fn entries(audit: Audit, progress: &ProgressBar) -> impl Stream<Item = Result<EntryHash>> {
    let pages = stream::try_unfold((audit, None, 0), async |(mut audit, after_id, count)| {
        let page = audit
            .list_entry_hashes(ListEntryHashesRequest { after_id, limit: 5000 })
            .await?
            .into_inner()
            .entries;
        let Some(last) = page.last().map(|last| last.id) else { return anyhow::Ok(None) };
        progress.set_position(last.unsigned_abs());
        let count = count + page.len();
        // The bar draws only on a terminal.
        if progress.is_hidden() && count % 100_000 == 0 {
            eprintln!(
                "Verifying entry {last} of {}",
                progress.length().unwrap_or(0).max(last.unsigned_abs())
            );
        }
        Ok(Some((stream::iter(page.into_iter().map(Ok)), (audit, Some(last), count))))
    });
    pages.try_flatten()
}

#[derive(Default)]
struct Report {
    shown: Vec<Finding>,
    faults: u64,
    /// How many entries were signed late, and the first and last of them.
    late: Option<(u64, i64, i64)>,
}

impl Report {
    fn add(&mut self, finding: Finding) {
        if let Finding::SignedLate(id) = finding {
            self.late =
                Some(self.late.map_or((1, id, id), |(count, first, _)| (count + 1, first, id)));
            return;
        }
        self.faults += 1;
        if self.shown.len() < MAX_SHOWN {
            self.shown.push(finding);
        }
    }

    fn print(self, verified: u64, checkpoint: i64, output: output::Output) -> Result<()> {
        let Self { shown, faults, late } = self;
        if output.json {
            let problems = shown.iter().map(|finding| {
                let (kind, entry) = finding.describe();
                json!({ "kind": kind, "entry": entry, "detail": finding.to_string() })
            });
            let data = json!({
                "valid": faults == 0,
                "verified": verified,
                "checkpoint": checkpoint,
                "signed_late": late.map_or(0, |late| late.0),
                "problem_count": faults,
                "problems": problems.collect::<Vec<_>>(),
            });
            output.done(&data, "")?;
        } else {
            shown.iter().try_for_each(|finding| output::line(&finding.to_string()))?;
            output::line(&format!("Entries that match their checkpoints: {verified}."))?;
            if let Some((count, first, last)) = late {
                output::line(&format!(
                    "Of those from {first} to {last}, {count} were signed when they were more than a minute old. That is so for entries from before the site sealed, and after every issuer has been down."
                ))?;
            }
        }
        let has_removals = shown.iter().any(|finding| matches!(finding, Finding::Removed(_)));
        let hint = if has_removals {
            "; if old entries are deleted on purpose, give --ledger-days"
        } else {
            ""
        };
        ensure!(faults == 0, "the ledger does not verify (problems: {faults}){hint}");
        Ok(())
    }
}
