//! The newest entries of the log, in memory. Nearly every entry is read again at once, to be sent and applied.

use std::collections::VecDeque;
use std::ops::Range;

use super::Entry;

const MOST_ENTRIES: usize = 2048;
const MOST_BYTES: usize = 16 << 20;

/// Its entries are those of the stored log, and their indexes follow on from each other.
#[derive(Default)]
pub(super) struct Tail {
    /// Each with its stored size.
    entries: VecDeque<(Entry, usize)>,
    bytes: usize,
}

impl Tail {
    pub(super) fn push(&mut self, entry: Entry, bytes: usize) {
        if self.entries.back().is_some_and(|(last, _)| last.log_id.index + 1 != entry.log_id.index)
        {
            *self = Self::default();
        }
        self.entries.push_back((entry, bytes));
        self.bytes += bytes;
        self.drop_oldest_while(|tail, _| {
            tail.entries.len() > MOST_ENTRIES || tail.bytes > MOST_BYTES
        });
    }

    pub(super) fn purge(&mut self, last: u64) {
        self.drop_oldest_while(|_, index| index <= last);
    }

    fn drop_oldest_while(&mut self, is_due: impl Fn(&Self, u64) -> bool) {
        while let Some((oldest, bytes)) = self.entries.front()
            && is_due(self, oldest.log_id.index)
        {
            self.bytes -= bytes;
            self.entries.pop_front();
        }
    }

    /// The entries in `range`, up to the first with which they take `most_bytes`. `None` unless it has them all.
    pub(super) fn read(&self, range: Range<u64>, most_bytes: usize) -> Option<Vec<Entry>> {
        let first = self.entries.front()?.0.log_id.index;
        let place = |index: u64| usize::try_from(index.checked_sub(first)?).ok();
        let (start, end) = (place(range.start)?, place(range.end)?);
        if start > end || end > self.entries.len() {
            return None;
        }
        let mut taken = 0;
        let wanted = self.entries.range(start..end).take_while(|(_, bytes)| {
            taken += bytes;
            taken - bytes < most_bytes
        });
        Some(wanted.map(|(entry, _)| entry.clone()).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::raft::LogId;

    #[test]
    fn it_answers_only_for_entries_that_it_has() {
        let mut tail = Tail::default();
        for index in (3..6).chain(10..15) {
            let log_id = LogId::new_term_index(1, index);
            tail.push(Entry { log_id, payload: openraft::EntryPayload::Blank }, 100);
        }
        tail.purge(10);
        let read = |range, most| {
            Some(Vec::from_iter(tail.read(range, most)?.iter().map(|it| it.log_id.index)))
        };
        assert_eq!([read(3..5, 999), read(10..12, 999), read(12..16, 999)], [None, None, None]);
        assert_eq!(
            [read(12..15, 999), read(11..15, 101)],
            [Some(vec![12, 13, 14]), Some(vec![11, 12])]
        );
    }
}
