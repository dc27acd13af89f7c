//! Signs the ledger as it grows. Replicas race for each number, and the loser's work is dropped.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Result, bail};
use gatepass_config::files;
use gatepass_model::time::DAY;
use gatepass_proto::{
    issuer::CheckpointHead,
    transactions::{
        AddCheckpointRequest, ListCheckpointsRequest, ListEntryHashesRequest,
        audit_service_client::AuditServiceClient,
        seal_store_service_client::SealStoreServiceClient,
    },
};
use gatepass_rpc::Channel;
use gatepass_server::Time;
use gatepass_telemetry::metrics;
use tokio::{sync::Mutex, task::spawn_blocking};

use super::SignedHead;
use crate::seals::{SealingKeys, Seals};

/// With this, a page of checkpoints stays within gRPC's 4 MB.
const MAX_ENTRIES: u16 = 1000;

pub(crate) struct CheckpointWriter {
    seals: Arc<Seals>,
    transactions: Channel,
    /// Keeps the newest checkpoint across a restart, where no writer to the database can reach it.
    file: PathBuf,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    newest: Option<SignedHead>,
    /// When the ledger was last seen to have nothing that `newest` does not cover.
    complete_at: i64,
    /// A checkpoint that has gone, and that no later one has told of yet.
    lost_number: i64,
    /// When this issuer first tried to sign, since it last got anywhere.
    trying_since: Option<i64>,
    cannot_save: bool,
}

impl CheckpointWriter {
    pub fn new(seals: Arc<Seals>, transactions: Channel, file: PathBuf) -> Self {
        let keys = seals.keys().map_or_else(Vec::new, |keys| keys.checkpoint_keys());
        let saved = files::read_text(&file).unwrap_or_default();
        let newest = SignedHead::find_all(&saved, &keys).flatten().last();
        let complete_at = newest.as_ref().map_or(0, |head| head.complete_at);
        Self {
            seals,
            transactions,
            file,
            memory: Mutex::new(Memory { newest, complete_at, ..Memory::default() }),
        }
    }

    /// Signs whatever is new.
    pub async fn catch_up(&self) -> Result<()> {
        let Some(keys) = self.seals.keys() else { return Ok(()) };
        let memory = &mut *self.memory.lock().await;
        let before = memory.newest.clone();
        memory.trying_since.get_or_insert(self.seals.clock.now());
        let signed = async {
            self.read_newest(memory, &keys).await?;
            while self.sign_next(memory, &keys).await? {}
            anyhow::Ok(())
        };
        let signed = signed.await;
        if memory.newest != before {
            self.save(memory).await?;
        }
        metrics::ledger_signed(memory.complete_at);
        signed
    }

    async fn read_newest(&self, memory: &mut Memory, keys: &SealingKeys) -> Result<()> {
        let from_number = memory.newest.as_ref().map_or(0, |seen| seen.number);
        let request = ListCheckpointsRequest { from_number, limit: 1, heads_only: true };
        let found = self.audit().list_checkpoints(request).await?.into_inner();
        let newest = match &found.newest {
            Some(stored) => {
                let head = SignedHead::verify(&stored.head, &keys.checkpoint_keys());
                let Some(head) = head.filter(|head| head.number == stored.number) else {
                    let what = format!(
                        "No key of this issuer signed the ledger's checkpoint {}, so no more can follow it.",
                        stored.number
                    );
                    self.seals.alert("ledger_tampering", &what).await;
                    bail!("{what}");
                };
                Some(head)
            }
            None => None,
        };
        if let Some(seen) = &memory.newest {
            let is_there = |stored: &_| seen.is_stored_as(stored);
            // `ledger_days` removes old checkpoints, though only from the start and after two days.
            let has_aged_out = seen.signed_at < self.seals.clock.read().surely - 2 * DAY
                && found.checkpoints.first().is_some_and(|first| first.number > seen.number);
            let is_behind =
                newest.as_ref().is_none_or(|newest| newest.number <= seen.number && newest != seen);
            if is_behind || !found.checkpoints.iter().any(is_there) && !has_aged_out {
                memory.lost_number = seen.number;
                let what = format!(
                    "The ledger has lost its checkpoint {}, which covered entries up to {}.",
                    seen.number, seen.last_id
                );
                self.seals.alert("ledger_tampering", &what).await;
            }
        }
        if newest != memory.newest {
            memory.complete_at = newest.as_ref().map_or(0, |head| head.complete_at);
            memory.newest = newest;
            memory.trying_since = None;
        }
        Ok(())
    }

    /// Says whether there may be more to sign.
    async fn sign_next(&self, memory: &mut Memory, keys: &SealingKeys) -> Result<bool> {
        // Entries would look slipped in, if a clock that is ahead said that all were there by then.
        let Time { now, surely, .. } = self.seals.clock.read();
        let after_id = Some(memory.newest.as_ref().map_or(0, |newest| newest.last_id));
        let request = ListEntryHashesRequest { after_id, limit: MAX_ENTRIES.into() };
        let entries = self.audit().list_entry_hashes(request).await?.into_inner().entries;
        if entries.is_empty() && memory.lost_number == 0 {
            (memory.complete_at, memory.trying_since) = (surely, None);
            return Ok(false);
        }
        let is_full = entries.len() >= MAX_ENTRIES.into();
        let draft = CheckpointHead {
            complete_before_at: memory.complete_at,
            complete_at: if is_full { memory.complete_at } else { surely },
            lost_number: memory.lost_number,
            trying_since: memory.trying_since.unwrap_or(0),
            ..SignedHead::draft(memory.newest.as_ref(), &entries, now)
        };
        let (head, checkpoint) = SignedHead::sign(draft, entries, keys.in_use());
        let request = AddCheckpointRequest { checkpoint: Some(checkpoint) };
        if !SealStoreServiceClient::new(self.transactions.clone())
            .add_checkpoint(request)
            .await?
            .get_ref()
            .added
        {
            return Ok(false);
        }
        tracing::info!(number = head.number, last_entry = head.last_id, checkpoint = %head, "signed the ledger");
        (memory.complete_at, memory.lost_number) = (head.complete_at, 0);
        (memory.newest, memory.trying_since) = (Some(head), None);
        Ok(is_full)
    }

    /// A loss that is not yet on record must be found again after a restart, so the file then stays.
    async fn save(&self, memory: &mut Memory) -> Result<()> {
        let Some(newest) = memory.newest.as_ref().filter(|_| memory.lost_number == 0) else {
            return Ok(());
        };
        let (file, line) = (self.file.clone(), format!("{newest}\n"));
        let saved = spawn_blocking(move || files::write_private(&file, line)).await?;
        if let (Err(error), false) = (&saved, memory.cannot_save) {
            tracing::warn!(
                error = format!("{error:#}"),
                "after a restart, only the log will have the newest checkpoint"
            );
        }
        memory.cannot_save = saved.is_err();
        Ok(())
    }

    fn audit(&self) -> AuditServiceClient<Channel> {
        AuditServiceClient::new(self.transactions.clone())
    }
}
