//! Holds the ledger to its checkpoints. It reads both once, side by side, so its memory stays flat.

use std::{collections::BTreeMap, fmt, pin::pin};

use anyhow::Result;
use futures_util::{Stream, TryStreamExt};
use gatepass_model::time::{MINUTE, rfc3339};
use gatepass_proto::{
    issuer::CheckpointHead,
    transactions::{Checkpoint, EntryHash},
};

use super::SignedHead;

/// For how many seconds an entry may do without a checkpoint.
pub const GRACE: i64 = MINUTE;

pub struct Verifier {
    /// The issuer's public keys.
    pub keys: Vec<Vec<u8>>,
    /// Checkpoints from outside the database, by number.
    pub given: BTreeMap<i64, Vec<SignedHead>>,
    /// Anything older may have been deleted by `ledger_days`.
    pub kept_since: i64,
    /// What is found in checkpoints that were signed earlier is not reported.
    pub report_since: i64,
    pub now: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    Changed(i64),
    Removed(i64),
    SlippedIn(i64),
    /// It came last, but with the time of an old entry.
    Backdated(i64),
    Unsigned(i64),
    /// It went unsigned for more than a minute, though an issuer was trying.
    HeldBack(i64),
    /// No fault: it was signed only when it was more than a minute old.
    SignedLate(i64),
    BadCheckpoint(i64),
    /// The checkpoint before this one is missing, or is another.
    BrokenChain {
        number: i64,
        after_id: i64,
    },
    /// An issuer saw this checkpoint, and later did not.
    Lost {
        number: i64,
        noticed_at: i64,
    },
    /// The ledger lacks a checkpoint that was given.
    CutOff {
        number: i64,
        last_id: i64,
    },
}

impl Verifier {
    /// Gives the number of entries that match their checkpoints. `entries` must be read from after
    /// the last of `checkpoints` was stored.
    pub async fn run(
        mut self,
        checkpoints: impl Stream<Item = Result<Checkpoint>>,
        entries: impl Stream<Item = Result<EntryHash>>,
        mut report: impl FnMut(Finding),
    ) -> Result<u64> {
        let (mut checkpoints, mut entries) = (pin!(checkpoints), pin!(entries));
        let (mut entry, mut previous, mut matched) = (entries.try_next().await?, None, 0);
        let mut first_number = None;
        while let Some(stored) = checkpoints.try_next().await? {
            first_number.get_or_insert(stored.number);
            let head = SignedHead::verify(&stored.head, &self.keys)
                .filter(|head| head.number == stored.number);
            let Some((signed, head)) =
                head.and_then(|head| Some((head.entries(&stored.entries)?, head)))
            else {
                report(Finding::BadCheckpoint(stored.number));
                continue;
            };
            self.given
                .remove(&head.number)
                .iter()
                .flatten()
                .filter(|given| **given != head)
                .map(cut_off)
                .for_each(&mut report);
            let mut report = |finding: Option<Finding>| {
                finding
                    .filter(|_| head.signed_at >= self.report_since)
                    .into_iter()
                    .for_each(&mut report);
            };
            let follows =
                head.previous_hash == previous.as_ref().map_or_else(Vec::new, SignedHead::hash);
            let has_aged_out = previous.is_none() && head.previous_signed_at < self.kept_since;
            let CheckpointHead { number, after_id, lost_number, signed_at, .. } = *head;
            report(
                (!follows && !has_aged_out).then_some(Finding::BrokenChain { number, after_id }),
            );
            report(
                (lost_number != 0)
                    .then_some(Finding::Lost { number: lost_number, noticed_at: signed_at }),
            );

            for signed in signed {
                while let Some(extra) = entry.take_if(|entry| entry.id < signed.id) {
                    report(match extra.id {
                        id if follows || id > after_id => Some(Finding::SlippedIn(id)),
                        id => (extra.at >= self.kept_since).then_some(Finding::Unsigned(id)),
                    });
                    entry = entries.try_next().await?;
                }
                let Some(present) = entry.take_if(|entry| entry.id == signed.id) else {
                    report((signed.at >= self.kept_since).then_some(Finding::Removed(signed.id)));
                    continue;
                };
                matched += u64::from(present == signed);
                report(if present == signed {
                    check_time(&signed, &head)
                } else {
                    Some(Finding::Changed(signed.id))
                });
                entry = entries.try_next().await?;
            }
            previous = Some(head);
        }
        while let Some(EntryHash { id, at, .. }) = entry {
            if at < self.now - GRACE {
                report(Finding::Unsigned(id));
            }
            entry = entries.try_next().await?;
        }
        let has_aged_out = |given: &SignedHead| {
            given.signed_at < self.kept_since
                && first_number.is_some_and(|first| given.number < first)
        };
        self.given
            .values()
            .flatten()
            .filter(|given| !has_aged_out(given))
            .map(cut_off)
            .for_each(report);
        Ok(matched)
    }
}

fn check_time(entry: &EntryHash, head: &SignedHead) -> Option<Finding> {
    if head.complete_before_at != 0 && entry.at < head.complete_before_at - GRACE {
        Some(Finding::Backdated(entry.id))
    } else if entry.at >= head.signed_at - GRACE {
        None
    } else if head.trying_since != 0 && entry.at > head.trying_since {
        Some(Finding::HeldBack(entry.id))
    } else {
        Some(Finding::SignedLate(entry.id))
    }
}

fn cut_off(given: &SignedHead) -> Finding {
    Finding::CutOff { number: given.number, last_id: given.last_id }
}

impl Finding {
    /// A word for programs, and the entry if it is about one.
    pub fn describe(self) -> (&'static str, Option<i64>) {
        match self {
            Self::Changed(id) => ("changed", Some(id)),
            Self::Removed(id) => ("removed", Some(id)),
            Self::SlippedIn(id) | Self::Backdated(id) => ("slipped_in", Some(id)),
            Self::Unsigned(id) | Self::HeldBack(id) => ("unsigned", Some(id)),
            Self::SignedLate(id) => ("signed_late", Some(id)),
            Self::BadCheckpoint(_) | Self::BrokenChain { .. } => ("bad_checkpoint", None),
            Self::Lost { .. } | Self::CutOff { .. } => ("cut_off", None),
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Changed(id) => write!(f, "Entry {id} has been changed."),
            Self::Removed(id) => write!(f, "Entry {id} has been removed."),
            Self::SlippedIn(id) => write!(f, "Entry {id} has been slipped in."),
            Self::Backdated(id) => write!(
                f,
                "Entry {id} has been slipped in: it was not there a minute after its time."
            ),
            Self::Unsigned(id) => {
                write!(f, "Entry {id} is more than a minute old, and no checkpoint covers it.")
            }
            Self::HeldBack(id) => write!(
                f,
                "Entry {id} may have been changed: for more than a minute, a running issuer was kept from signing it."
            ),
            Self::SignedLate(id) => write!(f, "Entry {id} was signed late."),
            Self::BadCheckpoint(number) => write!(
                f,
                "Checkpoint {number} has been changed, or no key of the issuer's signed it."
            ),
            Self::BrokenChain { number, after_id } => write!(
                f,
                "The checkpoint before {number}, for entries up to {after_id}, has been removed or changed."
            ),
            Self::Lost { number, noticed_at } => write!(
                f,
                "The ledger has been cut back: at {} an issuer found that checkpoint {number} had gone.",
                rfc3339(noticed_at)
            ),
            Self::CutOff { number, last_id } => write!(
                f,
                "The ledger has been cut back: it lacks the given checkpoint {number}, for entries up to {last_id}."
            ),
        }
    }
}

#[cfg(test)]
mod tests;
