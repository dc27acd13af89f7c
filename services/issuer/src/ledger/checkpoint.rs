//! A checkpoint's signed part, as the database and the log have it.

use std::{fmt, ops::Deref};

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use gatepass_proto::{
    issuer::CheckpointHead,
    transactions::{Checkpoint, EntryHash, EntryHashes},
};
use gatepass_secrets::token;
use prost::Message;

use crate::seals::SealingKey;

/// It begins a checkpoint's text, so that one can be found in a line of the log.
const PREFIX: &str = "gpc1_";
const SIGNATURE_BYTES: usize = 64;

/// A head whose signature has been made or verified.
#[derive(Clone, PartialEq)]
pub struct SignedHead {
    head: CheckpointHead,
    bytes: Vec<u8>,
}

impl SignedHead {
    /// The head of the checkpoint after `previous`, which has yet to say when it was seen to be last.
    pub(super) fn draft(
        previous: Option<&Self>,
        entries: &[EntryHash],
        now: i64,
    ) -> CheckpointHead {
        let after_id = previous.map_or(0, |previous| previous.last_id);
        CheckpointHead {
            number: previous.map_or(1, |previous| previous.number + 1),
            signed_at: now,
            previous_hash: previous.map_or_else(Vec::new, Self::hash),
            previous_signed_at: previous.map_or(0, |previous| previous.signed_at),
            after_id,
            last_id: entries.last().map_or(after_id, |entry| entry.id),
            ..CheckpointHead::default()
        }
    }

    pub(super) fn sign(
        draft: CheckpointHead,
        entries: Vec<EntryHash>,
        key: &SealingKey,
    ) -> (Self, Checkpoint) {
        let entries = EntryHashes { entries }.encode_to_vec();
        let head = CheckpointHead {
            key: key.checkpoint_key(),
            entries_hash: token::hash(&entries),
            ..draft
        };
        let mut bytes = head.encode_to_vec();
        bytes.extend(key.for_checkpoints.sign(&bytes).as_ref());
        let stored = Checkpoint {
            number: head.number,
            signed_at: head.signed_at,
            head: bytes.clone(),
            entries,
        };
        (Self { head, bytes }, stored)
    }

    /// Gives nothing unless one of the keys has signed it.
    pub fn verify(bytes: &[u8], keys: &[Vec<u8>]) -> Option<Self> {
        let (signed, signature) = bytes.split_last_chunk::<SIGNATURE_BYTES>()?;
        let head = CheckpointHead::decode(signed).ok().filter(|head| keys.contains(&head.key))?;
        UnparsedPublicKey::new(&ED25519, &head.key).verify(signed, signature).ok()?;
        Some(Self { head, bytes: bytes.to_vec() })
    }

    /// Each checkpoint in some text. An item is empty if it is cut short, or not signed by one of the keys.
    pub fn find_all(text: &str, keys: &[Vec<u8>]) -> impl Iterator<Item = Option<Self>> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c));
        words
            .filter_map(|word| word.strip_prefix(PREFIX))
            .map(|base64| Self::verify(&BASE64.decode(base64).ok()?, keys))
    }

    /// The entries that were stored with it, if they are the ones that it signs.
    pub(super) fn entries(&self, stored: &[u8]) -> Option<Vec<EntryHash>> {
        let decoded = EntryHashes::decode(stored)
            .ok()
            .filter(|_| token::hash(stored) == self.entries_hash)?;
        Some(decoded.entries)
    }

    pub fn follows(&self, previous: &Self) -> bool {
        self.previous_hash == previous.hash()
    }

    pub(super) fn hash(&self) -> Vec<u8> {
        token::hash(&self.bytes)
    }

    pub(super) fn is_stored_as(&self, stored: &Checkpoint) -> bool {
        self.bytes == stored.head
    }
}

impl Deref for SignedHead {
    type Target = CheckpointHead;

    fn deref(&self) -> &CheckpointHead {
        &self.head
    }
}

impl fmt::Display for SignedHead {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}", BASE64.encode(&self.bytes))
    }
}
