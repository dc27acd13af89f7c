//! The log in memory. A large site's has millions of entries, so each is kept encoded.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use anyhow::{Result, ensure};
use gatepass_model::serial;
use gatepass_proto::transactions::Revocation;
use prost::Message;

/// It is several times what the caps allow a gateway, and keeps a store from using up our memory.
const MAX_BYTES: usize = 1 << 30;

#[derive(Default)]
pub(crate) struct Log {
    /// By number.
    entries: Vec<Entry>,
    ended: HashSet<GrantKey>,
    bytes: usize,
}

#[derive(Clone)]
pub(crate) struct Entry {
    number: i64,
    /// The gRPC message, with no number.
    content: Arc<[u8]>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct GrantKey([u8; 16]);

impl Log {
    /// Gives 0 if it is empty.
    pub fn newest(&self) -> i64 {
        self.entries.last().map_or(0, |entry| entry.number)
    }

    pub fn after(&self, number: i64) -> impl Iterator<Item = Revocation> {
        let start = self.entries.partition_point(|entry| entry.number <= number);
        self.entries[start..].iter().map(Entry::message)
    }

    pub(super) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub(super) fn has_ended(&self, grant: GrantKey) -> bool {
        self.ended.contains(&grant)
    }

    pub(super) fn ends_with(&self, entry: Option<Revocation>) -> bool {
        let theirs = entry.map(Entry::new);
        self.entries.last().map(|it| &it.content) == theirs.as_ref().map(|it| &it.content)
    }

    /// Gives the entries as they were added.
    pub(super) fn extend(&mut self, entries: Vec<Revocation>) -> Result<Vec<Entry>> {
        let start = self.entries.len();
        for message in entries {
            ensure!(message.number > self.newest(), "the log of revocations is out of order");
            ensure!(self.bytes < MAX_BYTES, "the log of revocations has passed its limit of 1 GiB");
            self.ended.extend(ended_by(&message));
            let entry = Entry::new(message);
            self.bytes += entry.content.len() + size_of::<Entry>();
            self.entries.push(entry);
        }
        Ok(self.entries[start..].to_vec())
    }

    pub(super) fn ends_of(&self, grants: &HashSet<GrantKey>) -> Vec<Entry> {
        let mut seen = HashSet::new();
        let is_wanted = |entry: &&Entry| {
            ended_by(&entry.message()).is_some_and(|grant| grants.contains(&grant))
                && seen.insert(Arc::clone(&entry.content))
        };
        self.entries.iter().filter(is_wanted).cloned().collect()
    }

    /// Gives our entries that `theirs` has lost. Then it gives those of theirs that a node would miss,
    /// since they have a number that we have passed without them. Neither has expired ones.
    pub(super) fn differences(&self, theirs: &Self, surely: i64) -> (Vec<Entry>, Vec<Entry>) {
        let hasher = RandomState::new();
        let only_in = |entries: &[Entry], other: &Self| -> Vec<Entry> {
            let known: HashSet<_> =
                other.entries.iter().map(|it| hasher.hash_one(&it.content)).collect();
            let missing =
                entries.iter().filter(|it| !known.contains(&hasher.hash_one(&it.content)));
            missing.filter(|entry| entry.message().until > surely).cloned().collect()
        };
        let passed = theirs.entries.partition_point(|entry| entry.number <= self.newest());
        (only_in(&self.entries, theirs), only_in(&theirs.entries[..passed], self))
    }

    /// The newest stays, since the next must follow it.
    pub(super) fn forget_expired(&mut self, surely: i64) {
        let newest = self.newest();
        self.entries.retain(|entry| entry.number == newest || entry.message().until > surely);
    }
}

impl Entry {
    /// Nodes act on what is signed, so nothing is kept that could touch another CA's certificates.
    fn new(mut message: Revocation) -> Self {
        message.certificates.retain(|certificate| serial::RANGE.contains(&certificate.serial));
        if GrantKey::parse(&message.grant_id).is_none() {
            (message.grant_id, message.ends_grant) = (String::new(), false);
        }
        message.gateway.take_if(|gateway| gateway.digest.len() != 32);
        let number = std::mem::take(&mut message.number);
        Self { number, content: message.encode_to_vec().into() }
    }

    pub fn message(&self) -> Revocation {
        Revocation { number: self.number, ..Revocation::decode(&*self.content).unwrap_or_default() }
    }
}

impl GrantKey {
    pub fn parse(id: &str) -> Option<Self> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(id, &mut bytes).ok().map(|()| Self(bytes))
    }
}

fn ended_by(message: &Revocation) -> Option<GrantKey> {
    GrantKey::parse(&message.grant_id).filter(|_| message.ends_grant)
}

#[cfg(test)]
mod tests {
    use gatepass_proto::transactions::revocation::Certificate;

    use super::*;

    /// Each entry is a number, and a grant that is also its end.
    fn log(entries: &[(i64, u8)]) -> Log {
        let entry = |&(number, grant): &(i64, u8)| Revocation {
            number,
            grant_id: hex::encode([grant; 16]),
            ends_grant: true,
            until: grant.into(),
            ..Revocation::default()
        };
        let mut log = Log::default();
        log.extend(entries.iter().map(entry).collect()).unwrap();
        log
    }

    #[test]
    fn a_restored_log_lacks_some_entries_and_has_used_their_numbers_again() {
        let (ours, theirs) =
            (log(&[(1, 10), (2, 3), (3, 30), (4, 40)]), log(&[(1, 10), (2, 50), (5, 40), (6, 60)]));
        let (lost, misplaced) = ours.differences(&theirs, 5);
        let ends =
            |entries: Vec<Entry>| entries.iter().map(|it| it.message().until).collect::<Vec<_>>();
        assert_eq!((ends(lost), ends(misplaced)), (vec![30], vec![50]));
        assert!(ours.has_ended(GrantKey([30; 16])) && !theirs.has_ended(GrantKey([30; 16])));
    }

    #[test]
    fn it_takes_no_entry_out_of_order_and_no_serial_that_is_not_ours() {
        let mut log = log(&[(7, 10)]);
        assert!(log.extend(vec![Revocation { number: 7, ..Revocation::default() }]).is_err());
        let certificates =
            [0, 17, serial::RANGE.start].map(|serial| Certificate { serial, until: 9 });
        let entry =
            Revocation { number: 8, certificates: certificates.into(), ..Revocation::default() };
        log.extend(vec![entry]).unwrap();
        assert_eq!(
            log.after(7).flat_map(|it| it.certificates).collect::<Vec<_>>(),
            [certificates[2]]
        );
    }
}
