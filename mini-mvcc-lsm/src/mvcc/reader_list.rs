//! The open readers, ordered so that no question about one timestamp goes through them all.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::{ReaderInfo, ReaderKind};
use crate::base::clock::Stopwatch;
use crate::base::key::Timestamp;
use crate::base::steps::count_step;

const KINDS: [ReaderKind; 4] =
    [ReaderKind::Snapshot, ReaderKind::Scan, ReaderKind::Transaction, ReaderKind::Feed];

/// A feed is not among them: it holds back the horizon of its own keyspaces, and nothing in others.
const HOLDING_A_MOMENT: [ReaderKind; 3] =
    [ReaderKind::Snapshot, ReaderKind::Scan, ReaderKind::Transaction];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ReaderId {
    kind: ReaderKind,
    pub ts: Timestamp,
    serial: u64,
}

impl Ord for ReaderId {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        count_step();
        let order = |id: &Self| (id.kind as u8, id.ts, id.serial);
        order(self).cmp(&order(other))
    }
}

impl PartialOrd for ReaderId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Default)]
pub(super) struct ReaderList {
    opened: BTreeMap<ReaderId, Stopwatch>,
    serial: u64,
    transactions: usize,
}

impl ReaderList {
    pub(super) fn add(&mut self, kind: ReaderKind, ts: Timestamp, opened: Stopwatch) -> ReaderId {
        self.serial += 1;
        let id = ReaderId { kind, ts, serial: self.serial };
        self.opened.insert(id, opened);
        self.transactions += usize::from(kind == ReaderKind::Transaction);
        id
    }

    pub(super) fn remove(&mut self, id: ReaderId) {
        self.opened.remove(&id);
        self.transactions -= usize::from(id.kind == ReaderKind::Transaction);
    }

    pub(super) fn len(&self) -> usize {
        self.opened.len()
    }

    pub(super) fn transactions(&self) -> usize {
        self.transactions
    }

    pub(super) fn holds(&self, ts: Timestamp) -> bool {
        HOLDING_A_MOMENT.into_iter().any(|kind| self.starting_at(kind, ts).next() == Some(ts))
    }

    pub(super) fn oldest(&self, kind: ReaderKind) -> Option<Timestamp> {
        self.starting_at(kind, 0).next()
    }

    pub(super) fn oldest_held(&self) -> Option<Timestamp> {
        HOLDING_A_MOMENT.into_iter().filter_map(|kind| self.oldest(kind)).min()
    }

    /// The timestamps of the readers below `limit`.
    pub(super) fn below(&self, limit: Timestamp) -> impl Iterator<Item = Timestamp> {
        let of_kind = move |kind| self.starting_at(kind, 0).take_while(move |&ts| ts < limit);
        HOLDING_A_MOMENT.into_iter().flat_map(of_kind)
    }

    /// Of the readers with the lowest timestamp, the one that was opened first.
    pub(super) fn oldest_of_all(&self) -> Option<ReaderInfo> {
        let first = |kind| self.opened.range(ReaderId { kind, ts: 0, serial: 0 }..).next();
        let (id, opened) =
            KINDS.into_iter().filter_map(first).min_by_key(|(id, _)| (id.ts, id.serial))?;
        Some(ReaderInfo { kind: id.kind, ts: id.ts, age: opened.elapsed() })
    }

    fn starting_at(&self, kind: ReaderKind, ts: Timestamp) -> impl Iterator<Item = Timestamp> {
        let ids = self.opened.range(ReaderId { kind, ts, serial: 0 }..).map(|(id, _)| id);
        ids.take_while(move |id| id.kind == kind).map(|id| id.ts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::steps::assert_growth;

    #[test]
    fn finding_a_reader_takes_few_steps_among_many() {
        assert_growth(2, |count| {
            let mut list = ReaderList::default();
            for (ts, kind) in (1..=count).zip(KINDS.into_iter().cycle()) {
                list.add(kind, 2 * ts, Stopwatch::start());
            }
            move || {
                assert!((count - 3..count).all(|ts| list.holds(2 * ts) && !list.holds(2 * ts - 1)));
                assert!(!list.holds(2 * count), "that is a feed");
                assert_eq!(KINDS.map(|kind| list.oldest(kind)), [2, 4, 6, 8].map(Some));
                assert_eq!(list.oldest_of_all().map(|reader| reader.ts), Some(2));
                assert!(list.below(8).eq([2, 4, 6]));
            }
        });
    }
}
