//! Keep or drop: the decision for each version that a flush or a compaction passes.

use crate::base::entry::{Entry, Kind};
use crate::base::error::Result;
use crate::base::key::{Timestamp, compare_keys, first_of};
use crate::manifest::Run;
use crate::mvcc::LiveTimestamps;
use crate::table::TableMeta;
use crate::tree::{RangeDeletes, Versions};
use crate::util::filter::HashedKey;

/// Takes versions in order, and passes on those that must live.
pub(super) struct VersionFilter<'a> {
    pub live: &'a LiveTimestamps,
    range_deletes: &'a RangeDeletes,
    /// The runs that are older than the output.
    beneath: &'a [Run],
    /// If the job is to be thorough: the versions in the runs above its input.
    above: Option<Versions>,
    key: Vec<u8>,
    /// The timestamp of the key's previous, newer version.
    newer: Option<Timestamp>,
    /// Deletes of the key that are needed only if something older turns out to live.
    pending_deletes: Vec<(Timestamp, Kind)>,
}

impl<'a> VersionFilter<'a> {
    /// `range_deletes` must have been loaded after `live` was taken.
    pub(super) fn new(
        live: &'a LiveTimestamps,
        range_deletes: &'a RangeDeletes,
        beneath: &'a [Run],
    ) -> Self {
        Self {
            live,
            range_deletes,
            beneath,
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

    #[inline]
    pub(super) fn add(
        &mut self,
        entry: Entry<'_>,
        keep: &mut impl FnMut(Entry<'_>) -> Result<()>,
    ) -> Result<()> {
        if self.newer.is_none() || compare_keys(entry.key, &self.key).is_ne() {
            self.end_key(keep)?;
            entry.key.clone_into(&mut self.key);
            if let Some(above) = &mut self.above {
                above.forward_to(first_of(entry.key))?;
                while let Some(newer) = above.entry().filter(|newer| newer.key == entry.key) {
                    self.newer = Some(newer.ts);
                    above.next()?;
                }
            }
        }
        let by_version = self.newer.replace(entry.ts);
        let replaced_at =
            by_version.into_iter().chain(self.range_deletes.first_to_hide(entry.position())).min();
        let has_expired = self.live.has_expired(entry.ts, entry.deadline());
        let entry =
            if has_expired { Entry { kind: Kind::Expired, value: &[], ..entry } } else { entry };
        if !self.live.is_visible_to_anyone(entry.ts, replaced_at) {
            Ok(())
        } else if entry.kind.is_tombstone() && self.live.only_hides(entry.ts) {
            self.pending_deletes.push((entry.ts, entry.kind));
            Ok(())
        } else {
            self.keep_pending_deletes(keep)?;
            keep(entry)
        }
    }

    /// Must also be called after the last version.
    #[inline]
    pub(super) fn end_key(&mut self, keep: &mut impl FnMut(Entry<'_>) -> Result<()>) -> Result<()> {
        if !self.pending_deletes.is_empty() {
            let hides_something = match self.above {
                Some(_) => holds(self.beneath, &self.key)?,
                None => self.beneath.iter().any(|run| run.table_for(&self.key).is_some()),
            };
            if hides_something {
                self.keep_pending_deletes(keep)?;
            }
        }
        self.pending_deletes.clear();
        self.newer = None;
        Ok(())
    }

    #[inline]
    fn keep_pending_deletes(
        &mut self,
        keep: &mut impl FnMut(Entry<'_>) -> Result<()>,
    ) -> Result<()> {
        if self.pending_deletes.is_empty() {
            return Ok(());
        }
        self.pending_deletes
            .drain(..)
            .try_for_each(|(ts, kind)| keep(Entry { key: &self.key, ts, kind, value: &[] }))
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
    deadlines.count >= table.versions.div_ceil(2)
        && [table.min_ts, table.max_ts]
            .iter()
            .all(|&ts| live.has_expired(ts, Some(deadlines.latest)))
}

/// Whether one range delete hides a whole table before anyone can have seen any of it.
pub(super) fn is_range_deleted(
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

    /// Filters one key, put at 10 and deleted at 20, with the horizon at 30.
    fn kept(
        readers: &[Timestamp],
        transaction: Option<Timestamp>,
        older_table: bool,
    ) -> Vec<Timestamp> {
        let live = LiveTimestamps::new(30, readers.iter().copied(), transaction);
        let (range_deletes, below) =
            (RangeDeletes::default(), levels(older_table.then_some((Slot::level(6), 0, 9, 1))));
        let mut filter = VersionFilter::new(&live, &range_deletes, below.runs());
        let mut kept = Vec::new();
        let mut keep = |entry: Entry<'_>| {
            kept.push(entry.ts);
            Ok(())
        };
        filter.add(Entry::new(&[5], 20, None), &mut keep).unwrap();
        filter.add(Entry::new(&[5], 10, Some(b"v")), &mut keep).unwrap();
        filter.end_key(&mut keep).unwrap();
        kept
    }

    #[test]
    fn tombstone_survives_only_while_it_hides_something_or_a_transaction_needs_it() {
        assert_eq!(kept(&[], None, false), []);
        assert_eq!(kept(&[5], None, false), []);
        assert_eq!(kept(&[15], None, false), [20, 10]);
        assert_eq!(kept(&[], None, true), [20]);
        assert_eq!(kept(&[5], Some(5), false), [20]);
    }
}
