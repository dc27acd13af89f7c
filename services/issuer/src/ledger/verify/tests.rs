use futures_util::{StreamExt, stream};

use super::{Finding::*, *};
use crate::seals::SealingKeys;

/// Entries 10, 20 … 60, each at 100 times its id, under three checkpoints of two.
struct Ledger {
    keys: SealingKeys,
    entries: Vec<EntryHash>,
    checkpoints: Vec<Checkpoint>,
    heads: Vec<SignedHead>,
    verifier: Verifier,
}

fn entry(id: i64, at: i64) -> EntryHash {
    EntryHash { id, at, hash: id.to_string().into() }
}

impl Ledger {
    fn new() -> Self {
        let keys = SealingKeys::generate().unwrap();
        let verifier = Verifier {
            keys: keys.checkpoint_keys(),
            given: BTreeMap::new(),
            kept_since: 0,
            report_since: 0,
            now: 9000,
        };
        let mut this = Self { keys, entries: vec![], checkpoints: vec![], heads: vec![], verifier };
        for id in [10, 30, 50] {
            this.append(&[entry(id, id * 100), entry(id + 10, id * 100)], id * 100 + GRACE, 0);
        }
        this
    }

    fn append(&mut self, entries: &[EntryHash], now: i64, lost_number: i64) {
        let previous = self.heads.last();
        let draft = CheckpointHead {
            complete_before_at: previous.map_or(0, |head| head.signed_at),
            lost_number,
            trying_since: 7500,
            ..SignedHead::draft(previous, entries, now)
        };
        let (head, stored) = SignedHead::sign(draft, entries.to_vec(), self.keys.in_use());
        self.entries.extend_from_slice(entries);
        self.checkpoints.push(stored);
        self.heads.push(head);
    }

    fn give(&mut self, index: usize) {
        let line = format!("{{\"checkpoint\":\"{}\"}}", self.heads[index]);
        let head = SignedHead::find_all(&line, &self.verifier.keys).next().unwrap().unwrap();
        self.verifier.given.insert(head.number, vec![head]);
    }
}

async fn findings(change: impl FnOnce(&mut Ledger)) -> (u64, Vec<Finding>) {
    let (mut ledger, mut found) = (Ledger::new(), Vec::new());
    change(&mut ledger);
    let (checkpoints, entries) =
        (stream::iter(ledger.checkpoints).map(Ok), stream::iter(ledger.entries).map(Ok));
    (ledger.verifier.run(checkpoints, entries, |finding| found.push(finding)).await.unwrap(), found)
}

#[tokio::test]
async fn a_true_ledger_passes_with_its_given_checkpoints_and_its_newest_entries() {
    let grown = |ledger: &mut Ledger| {
        ledger.give(1);
        ledger.entries.push(entry(70, 9000 - GRACE));
    };
    assert_eq!(findings(grown).await, (6, vec![]));
}

#[tokio::test]
async fn each_change_to_an_entry_is_named() {
    assert_eq!(findings(|it| it.entries[2].hash.push(0)).await, (5, vec![Changed(30)]));
    assert_eq!(findings(|it| it.entries[0].at += 1).await, (5, vec![Changed(10)]));
    for (index, id) in [(0, 10), (3, 40), (5, 60)] {
        assert_eq!(findings(|it| drop(it.entries.remove(index))).await, (5, vec![Removed(id)]));
    }
    for (index, id) in [(0, -1), (1, 15), (2, 25)] {
        assert_eq!(
            findings(|it| it.entries.insert(index, entry(id, 1))).await,
            (6, vec![SlippedIn(id)])
        );
    }
    assert_eq!(findings(|it| it.entries.push(entry(70, 8999 - GRACE))).await.1, [Unsigned(70)]);
}

#[tokio::test]
async fn signing_does_not_save_an_entry_that_was_backdated_or_held_back() {
    let added = |it: &mut Ledger| {
        it.append(&[entry(70, 4999), entry(80, 5000), entry(90, 7500), entry(91, 7501)], 8000, 0);
    };
    assert_eq!(
        findings(added).await.1,
        [Backdated(70), SignedLate(80), SignedLate(90), HeldBack(91)]
    );
}

#[tokio::test]
async fn a_checkpoint_cannot_be_removed_changed_or_made_with_another_key() {
    let gap = [BrokenChain { number: 3, after_id: 40 }, Unsigned(30), Unsigned(40)];
    assert_eq!(findings(|it| drop(it.checkpoints.remove(1))).await.1, gap);
    let bad = [&[BadCheckpoint(2)], &gap[..]].concat();
    assert_eq!(
        findings(|it| it.checkpoints[1].entries = it.checkpoints[0].entries.clone()).await.1,
        bad
    );
    assert_eq!(findings(|it| it.checkpoints[1].head[3] ^= 1).await.1, bad);
    assert_eq!(findings(|it| it.checkpoints[1] = Ledger::new().checkpoints.remove(1)).await.1, bad);
    let from_the_start = |it: &mut Ledger| {
        it.checkpoints.remove(0);
        it.entries.drain(..2);
    };
    assert_eq!(findings(from_the_start).await.1, [BrokenChain { number: 2, after_id: 20 }]);
}

#[tokio::test]
async fn cutting_off_the_end_shows_to_a_given_checkpoint_and_to_an_issuer_that_saw_it() {
    let cut = |it: &mut Ledger| {
        it.give(2);
        it.checkpoints.pop();
        it.heads.pop();
        it.entries.truncate(4);
    };
    assert_eq!(findings(cut).await.1, [CutOff { number: 3, last_id: 60 }]);
    let grown_again = |it: &mut Ledger| {
        cut(it);
        it.append(&[], 7000, 3);
    };
    assert_eq!(
        findings(grown_again).await.1,
        [CutOff { number: 3, last_id: 60 }, Lost { number: 3, noticed_at: 7000 }]
    );
}

#[tokio::test]
async fn retention_excuses_only_what_is_old_enough() {
    let swept = |kept_since| {
        move |it: &mut Ledger| {
            it.give(0);
            it.checkpoints.remove(0);
            it.entries.drain(..3);
            it.verifier.kept_since = kept_since;
        }
    };
    assert_eq!(findings(swept(3001)).await, (3, vec![]));
    assert_eq!(findings(swept(3000)).await.1, [Removed(30)]);
    assert_eq!(
        findings(swept(1000 + GRACE)).await.1,
        [BrokenChain { number: 2, after_id: 20 }, Removed(30), CutOff { number: 1, last_id: 20 }]
    );
}

#[test]
fn a_finding_names_its_entry_for_programs_and_for_people() {
    assert_eq!(
        [Backdated(7), BadCheckpoint(7)].map(Finding::describe),
        [("slipped_in", Some(7)), ("bad_checkpoint", None)]
    );
    assert_eq!(Removed(7).to_string(), "Entry 7 has been removed.");
}

#[tokio::test]
async fn old_damage_can_be_left_out_and_hides_no_newer() {
    let twice = |it: &mut Ledger| {
        (it.entries[1].at, it.entries[2].at) = (0, 0);
        it.verifier.report_since = 3000 + GRACE;
    };
    assert_eq!(findings(twice).await.1, [Changed(30)]);
}
