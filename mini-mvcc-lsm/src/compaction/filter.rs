//! Keep, move to history, or drop: the decision for each version that a flush or a compaction passes.
//!
//! Two rules let a read trust history. A version moves there only with an end before which the stack
//! has no newer version of its key. And a delete stays in the stack for as long as it hides anything there.

use crate::base::entry::{Entry, Kind};
use crate::base::error::{Error, Result};
use crate::base::key::{Timestamp, compare_keys, first_of};
use crate::manifest::Run;
use crate::mvcc::LiveTimestamps;
use crate::table::{Role, TableMeta};
use crate::tree::{RangeDeletes, Versions};
use crate::util::filter::HashedKey;

/// The runs of a keyspace that a job does not read.
#[derive(Clone, Copy, Default)]
pub(super) struct Surroundings<'a> {
    /// Those that are newer than its input, and those that are older than its output.
    pub above: &'a [Run],
    pub beneath: &'a [Run],
    pub history: &'a [Run],
    /// A range delete above this may still be taken back by a power cut.
    pub durable_ts: Timestamp,
}

/// Takes a version that must live, with its end if it belongs to history.
pub(super) trait Keep: FnMut(Entry<'_>, Option<Timestamp>) -> Result<()> {}

impl<F: FnMut(Entry<'_>, Option<Timestamp>) -> Result<()>> Keep for F {}

/// Takes versions in order, and passes on those that must live.
pub(super) struct VersionFilter<'a> {
    pub live: &'a LiveTimestamps,
    range_deletes: &'a RangeDeletes,
    around: Surroundings<'a>,
    /// If the job is to be thorough: the versions in the runs above its input.
    above: Option<Versions>,
    key: Vec<u8>,
    /// The timestamp of the key's previous, newer version.
    newer: Option<Timestamp>,
    /// Deletes of the key that are needed only if something older turns out to live, each with its end.
    pending_deletes: Vec<(Timestamp, Kind, Timestamp)>,
}

impl<'a> VersionFilter<'a> {
    /// `range_deletes` must have been loaded after `live` was taken.
    pub(super) fn new(
        live: &'a LiveTimestamps,
        range_deletes: &'a RangeDeletes,
        around: Surroundings<'a>,
    ) -> Self {
        Self {
            live,
            range_deletes,
            around,
            above: None,
            key: Vec::new(),
            newer: None,
            pending_deletes: Vec::new(),
        }
    }

    /// Makes it consult the other runs, rather than go by the key ranges of their tables.
    pub(super) fn thorough(self, above: Versions) -> Self {
        Self { above: Some(above), ..self }
    }

    /// `until` is the end of a version that is in history already.
    #[inline]
    pub(super) fn add(
        &mut self,
        entry: Entry<'_>,
        until: Option<Timestamp>,
        keep: &mut impl Keep,
    ) -> Result<()> {
        if self.newer.is_none() || compare_keys(entry.key, &self.key).is_ne() {
            self.start_key(entry.key, keep)?;
        }
        let by_version = self.newer.replace(entry.ts);
        let by_range = self.range_deletes.first_to_hide(entry.position());
        let ends = [by_version, by_range, until.filter(|&until| until > entry.ts)];
        let replaced_at = ends.into_iter().flatten().min();
        if !self.live.is_visible_to_anyone(entry.ts, replaced_at) {
            return Ok(());
        }
        let has_expired = self.live.has_expired(entry.ts, entry.deadline());
        let entry =
            if has_expired { Entry { kind: Kind::Expired, value: &[], ..entry } } else { entry };
        let by_range = by_range.filter(|&ts| ts <= self.around.durable_ts);
        let end = match until.into_iter().chain(by_version).min() {
            Some(end) => Some(by_range.map_or(end, |by_range| by_range.min(end))),
            None => self.end_of_newest(entry, by_range)?,
        };
        match end {
            Some(end) if entry.kind.is_tombstone() && self.live.only_hides(entry.ts) => {
                self.pending_deletes.push((entry.ts, entry.kind, end));
                Ok(())
            }
            _ => self.keep_pending_deletes(keep).and_then(|()| keep(entry, end)),
        }
    }

    #[inline]
    fn start_key(&mut self, key: &[u8], keep: &mut impl Keep) -> Result<()> {
        self.end_key(keep)?;
        key.clone_into(&mut self.key);
        let Some(above) = &mut self.above else { return Ok(()) };
        above.forward_to(first_of(key))?;
        while let Some(newer) = above.entry().filter(|newer| newer.key == key) {
            self.newer = Some(newer.ts);
            above.next()?;
        }
        Ok(())
    }

    /// For the newest version of a key that the job knows of: its end, if it can leave the stack.
    #[inline]
    fn end_of_newest(
        &self,
        entry: Entry<'_>,
        by_range: Option<Timestamp>,
    ) -> Result<Option<Timestamp>> {
        if entry.kind.is_tombstone() && !self.may_lie_beneath()? {
            return Ok(Some(entry.ts));
        }
        match by_range {
            Some(_) if self.above.is_none() && holds(self.around.above, entry.key)? => Ok(None),
            end => Ok(end),
        }
    }

    /// Must also be called after the last version.
    #[inline]
    pub(super) fn end_key(&mut self, keep: &mut impl Keep) -> Result<()> {
        if !self.pending_deletes.is_empty() && self.do_pending_deletes_matter()? {
            self.keep_pending_deletes(keep)?;
        }
        self.pending_deletes.clear();
        self.newer = None;
        Ok(())
    }

    /// One that nothing has replaced matters only to a diff from before it.
    fn do_pending_deletes_matter(&self) -> Result<bool> {
        let are_replaced = self.pending_deletes.iter().any(|(ts, _, end)| end > ts);
        let follow_a_reader =
            self.pending_deletes.iter().any(|(ts, ..)| *ts > self.live.watermark());
        Ok(are_replaced && self.may_lie_beneath()?
            || (are_replaced || follow_a_reader) && self.may_lie_in_history()?)
    }

    fn may_lie_in_history(&self) -> Result<bool> {
        match holds(self.around.history, &self.key) {
            // Keeping a delete is always right, and damage to the past must not stop a flush.
            Err(error @ Error::Corruption { .. }) => {
                tracing::warn!(%error, "a table of history is damaged");
                Ok(true)
            }
            holds => holds,
        }
    }

    fn may_lie_beneath(&self) -> Result<bool> {
        match self.above {
            Some(_) => holds(self.around.beneath, &self.key),
            None => Ok(self.around.beneath.iter().any(|run| run.table_for(&self.key).is_some())),
        }
    }

    #[inline]
    fn keep_pending_deletes(&mut self, keep: &mut impl Keep) -> Result<()> {
        if self.pending_deletes.is_empty() {
            return Ok(());
        }
        let mut deletes = self.pending_deletes.drain(..);
        deletes.try_for_each(|(ts, kind, end)| {
            keep(Entry { key: &self.key, ts, kind, value: &[] }, Some(end))
        })
    }
}

/// Whether any of the runs has a version of `key`.
pub(super) fn holds(runs: &[Run], key: &[u8]) -> Result<bool> {
    let key = HashedKey::new(key);
    for table in runs.iter().filter_map(|run| run.table_for(key.bytes)) {
        if table.get(&key, Timestamp::MAX, |_| ())?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether at least half of a table's versions have a deadline, and all of those have expired.
pub(super) fn is_mostly_expired(table: &TableMeta, live: &LiveTimestamps) -> bool {
    let deadlines = table.deadlines();
    table.role == Role::Data
        && deadlines.count >= table.versions.div_ceil(2)
        && [table.min_ts, table.max_ts]
            .iter()
            .all(|&ts| live.has_expired(ts, Some(deadlines.latest)))
}

/// Whether a table can go without being read.
pub(super) fn is_all_garbage(
    table: &TableMeta,
    range_deletes: &RangeDeletes,
    live: &LiveTimestamps,
) -> bool {
    has_ended(table, live) || is_range_deleted(table, range_deletes, live)
}

/// Whether a table is history that every reader is past.
pub(super) fn has_ended(table: &TableMeta, live: &LiveTimestamps) -> bool {
    table.role == Role::History && table.until <= live.watermark()
}

/// Whether one range delete hides a whole table before anyone can have seen any of it.
fn is_range_deleted(
    table: &TableMeta,
    range_deletes: &RangeDeletes,
    live: &LiveTimestamps,
) -> bool {
    let first_reader = live.first_reader_from(table.min_ts);
    range_deletes.any_contains((&table.first, &table.last), table.max_ts, first_reader)
}

#[cfg(test)]
mod tests {
    use super::super::plan::fixtures::levels;
    use super::*;
    use crate::manifest::Slot;

    /// Filters one key, put at 10 and deleted at 20. Gives each version that is kept, with its end.
    fn kept(live: LiveTimestamps, older_table: bool) -> Vec<(Timestamp, Option<Timestamp>)> {
        let (range_deletes, below) =
            (RangeDeletes::default(), levels(older_table.then_some((Slot::level(6), 0, 9, 1))));
        let around = Surroundings { beneath: below.runs(), ..Surroundings::default() };
        let (mut filter, mut kept) =
            (VersionFilter::new(&live, &range_deletes, around), Vec::new());
        let mut keep = |entry: Entry<'_>, until| {
            kept.push((entry.ts, until));
            Ok(())
        };
        filter.add(Entry::new(&[5], 20, None), None, &mut keep).unwrap();
        filter.add(Entry::new(&[5], 10, Some(b"v")), None, &mut keep).unwrap();
        filter.end_key(&mut keep).unwrap();
        kept
    }

    #[test]
    fn tombstone_survives_only_while_it_hides_something_or_a_transaction_needs_it() {
        let live = |readers: &[Timestamp], transaction| {
            LiveTimestamps::new(30, readers.iter().copied(), transaction)
        };
        assert_eq!(kept(live(&[], None), false), []);
        assert_eq!(kept(live(&[5], None), false), []);
        assert_eq!(kept(live(&[15], None), false), [(20, Some(20)), (10, Some(20))]);
        assert_eq!(kept(live(&[], None), true), [(20, None)]);
        assert_eq!(kept(live(&[5], Some(5)), false), [(20, Some(20))]);
    }

    #[test]
    fn retained_versions_move_to_history_but_for_a_tombstone_that_hides_an_older_table() {
        let forever = || LiveTimestamps::new(0, [].into_iter(), None);
        assert_eq!(kept(forever(), false), [(20, Some(20)), (10, Some(20))]);
        assert_eq!(kept(forever(), true), [(20, None), (10, Some(20))]);
    }
}
