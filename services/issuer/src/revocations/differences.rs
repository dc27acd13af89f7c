//! Where the store's log differs from the issuer's. They are compared a page at a time, and only what
//! differs is kept.

use std::collections::{HashMap, HashSet};

use super::Entry;

#[derive(Default)]
pub(super) struct Differences {
    /// Our entries that the store does not have under the same number.
    pub ours: Vec<Entry>,
    /// The store's entries that we do not have, though we have passed their numbers.
    pub theirs: Vec<Entry>,
    /// The contents of those of `ours` that the store has not been seen to have under any number.
    lost: HashSet<Vec<u8>>,
}

impl Differences {
    /// Takes the next stretch of each log, in order. `newest` is our newest number.
    pub fn add(&mut self, mut ours: Vec<Entry>, theirs: &[Entry], newest: i64, surely: i64) {
        let has = |entries: &[Entry], entry: &Entry| {
            let found = entries.binary_search_by_key(&entry.number, |it| it.number);
            found.is_ok_and(|index| entries[index] == *entry)
        };
        // Each side forgets expired entries in its own time. But the two must end alike.
        let matters = |it: &Entry| it.number == newest || it.message().until > surely;
        let passed = theirs.iter().filter(|it| it.number <= newest && !has(&ours, it));
        self.theirs.extend(passed.filter(|it| matters(it)).cloned());
        ours.retain(|it| !has(theirs, it) && matters(it));
        self.lost.extend(ours.iter().map(|it| it.content.clone()));
        self.ours.extend(ours);
        for entry in theirs {
            self.lost.remove(&entry.content);
        }
    }

    /// Our unexpired entries that the store has lost.
    pub fn missing(&self, surely: i64) -> Vec<Entry> {
        let moved: HashSet<_> = self.theirs.iter().map(|it| &it.content).collect();
        let is_lost = |it: &&Entry| self.lost.contains(&it.content) && !moved.contains(&it.content);
        unexpired(self.ours.iter().filter(is_lost), surely)
    }

    /// The store's unexpired entries that a node would miss, since it has passed their numbers.
    pub fn misplaced(&self, surely: i64) -> Vec<Entry> {
        let ours: HashMap<_, _> = self.ours.iter().map(|it| (&it.content, it.number)).collect();
        let is_passed = |it: &&Entry| ours.get(&it.content).is_none_or(|&own| it.number < own);
        unexpired(self.theirs.iter().filter(is_passed), surely)
    }
}

fn unexpired<'a>(entries: impl Iterator<Item = &'a Entry>, surely: i64) -> Vec<Entry> {
    entries.filter(|entry| entry.message().until > surely).cloned().collect()
}

#[cfg(test)]
pub(super) mod tests {
    use gatepass_proto::transactions::Revocation;

    use super::*;

    /// Each entry is a number, and a grant that is also its end.
    pub(in crate::revocations) fn entries(entries: &[(i64, u8)]) -> Vec<Entry> {
        let entry = |&(number, grant): &(i64, u8)| Revocation {
            number,
            grant_id: hex::encode([grant; 16]),
            ends_grant: true,
            until: grant.into(),
            ..Revocation::default()
        };
        entries.iter().map(entry).map(Entry::new).collect()
    }

    #[test]
    fn a_restored_log_lacks_some_entries_and_has_used_their_numbers_again() {
        let mut found = Differences::default();
        found.add(entries(&[(1, 10), (2, 3)]), &entries(&[(1, 10), (2, 50)]), 4, 5);
        found.add(entries(&[(3, 30), (4, 40)]), &entries(&[(5, 40), (6, 60)]), 4, 5);
        let ends = |all: Vec<Entry>| all.iter().map(|it| it.message().until).collect::<Vec<_>>();
        assert_eq!((ends(found.missing(5)), ends(found.misplaced(5))), (vec![30], vec![50]));
    }

    #[test]
    fn an_entry_that_has_moved_to_an_earlier_number_is_misplaced() {
        let mut found = Differences::default();
        found.add(entries(&[(2, 20), (8, 80)]), &entries(&[(1, 80), (3, 20)]), 8, 5);
        assert!(found.missing(5).is_empty() && found.misplaced(5) == entries(&[(1, 80)]));
    }
}
