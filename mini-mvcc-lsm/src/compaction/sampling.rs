//! Finding garbage by sampling.
//!
//! A few versions of a table are looked up in the whole tree and judged as a compaction would judge
//! them. That sees every cause alike: overwrites in other levels, deletes, range deletes, a released
//! pin, history that has aged out. And a table that was just rewritten has no garbage to be found, so
//! none is rewritten again and again.

use std::sync::Arc;

use super::collector::with_trees;
use super::filter::holds;
use super::plan::bytes;
use super::vacate::waste;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::range::KeyRange;
use crate::iter::Merge;
use crate::manifest::Slot;
use crate::memtable::{Memtable, WriteBuffer};
use crate::mvcc::{LiveByKeyspace, LiveTimestamps};
use crate::table::{ReadPlan, Table};
use crate::tree::{Tree, View, memtable_sources};
use crate::value::{Reference, Use};

/// Enough to tell a table that is mostly garbage from one that is mostly not.
const QUICK_SAMPLES: u32 = 16;
/// For a table with large values, where a far smaller share of garbage is worth a rewrite.
const FINE_SAMPLES: u32 = 64;
/// Spread over all tables, for an estimate within a few percent.
const THOROUGH_SAMPLES: u64 = 1024;

/// A shorter log is left to the regular flushes, whatever it holds.
const WORTH_FLUSHING_BYTES: u64 = 64 << 10;

/// Bytes, by what they are kept for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shares {
    pub live: u64,
    /// The history that lies in runs of its own, and the deletes that have to stay in the stack.
    pub history: u64,
    /// The history that a rewrite would take out of the stack.
    pub movable: u64,
    pub garbage: u64,
}

/// What garbage is weighed against.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Measure {
    /// The bytes that freeing it writes. Large values stay where they are, and cost nothing.
    Cost,
    /// All bytes. What passes then is sure to free space in value files too.
    Size,
}

/// Whether rewriting a table would free half as much as it measures, or move half of it to history.
pub(super) fn is_worth_cleaning(
    tree: &Tree,
    live: &LiveTimestamps,
    slot: Slot,
    table: &Table,
    measure: Measure,
) -> Result<bool> {
    let mut shares = Shares::default();
    shares.add_table(
        tree,
        live,
        slot,
        table,
        if table.values.is_empty() { QUICK_SAMPLES } else { FINE_SAMPLES },
    )?;
    let size =
        if measure == Measure::Cost { table.meta.size } else { table.meta.size_with_values() };
    let movable = shares.movable as f64 / table.meta.size_with_values() as f64;
    Ok(shares.garbage as f64 / size as f64 + movable >= 0.5)
}

/// Whether a flush would free, or move to history, enough to be worth it: as much as half of the log, and an eighth of the
/// log and its value files together.
pub(crate) fn is_worth_flushing(
    view: &View,
    lives: &LiveByKeyspace,
    measure: Measure,
) -> Result<bool> {
    let (log_bytes, flushed) = (view.active.log_bytes(), view.manifest.values());
    // A file that only the log names also holds the values of commits that have failed.
    let size = |used: &Use| {
        if flushed.contains(used.file.number()) { used.bytes } else { used.file.len() }
    };
    let total = log_bytes + view.unflushed_values().iter().map(size).sum::<u64>();
    if total < WORTH_FLUSHING_BYTES || view.frozen.is_some() {
        return Ok(false);
    }
    // A scan would merge so much with the tables, whose rows it is likely to replace.
    let weighs_on_scans = |tree: &Arc<Tree>| {
        let (levels, unflushed) =
            (&tree.record.levels, tree.active.as_ref().map_or(0, Memtable::bytes) as u64);
        !levels.history().is_empty()
            && unflushed >= (bytes(levels.runs()) / 8).max(WORTH_FLUSHING_BYTES)
    };
    if view.trees().any(weighs_on_scans) {
        return Ok(true);
    }
    let mut shares = Shares::default();
    shares.add_buffer(view, lives, &view.active, |tree| tree.active.as_ref())?;
    let garbage = total.saturating_sub(shares.live + shares.history + shares.movable);
    Ok(garbage + shares.movable >= total / 2
        || garbage >= (log_bytes / 2).max(total / if measure == Measure::Cost { 8 } else { 2 }))
}

pub(crate) fn sample_all(view: &View, lives: &LiveByKeyspace) -> Result<Shares> {
    let mut shares = Shares::default();
    let total: u64 = view.manifest.tables().map(|table| table.meta.size_with_values()).sum();
    for (tree, live) in with_trees(view, lives) {
        for (slot, table) in tree.record.levels.placed() {
            let samples = (THOROUGH_SAMPLES * table.meta.size_with_values() / total.max(1)) as u32;
            shares.add_table(tree, live, slot, table, samples.max(QUICK_SAMPLES))?;
        }
    }
    shares.add_buffer(view, lives, &view.active, |tree| tree.active.as_ref())?;
    if let Some(frozen) = &view.frozen {
        shares.add_buffer(view, lives, &frozen.buffer, |tree| tree.frozen.as_ref())?;
    }
    shares.garbage += view.values().iter().map(waste).sum::<u64>();
    Ok(shares)
}

impl Shares {
    fn add_table(
        &mut self,
        tree: &Tree,
        live: &LiveTimestamps,
        slot: Slot,
        table: &Table,
        samples: u32,
    ) -> Result<()> {
        // A fixed seed keeps the verdict on a table the same for as long as the facts are.
        let mut jitter = fastrand::Rng::with_seed(table.file.name.number);
        let bytes_up_to =
            |sample: u32| table.meta.size_with_values() * u64::from(sample) / u64::from(samples);
        for sample in 0..samples {
            table.sample(
                (f64::from(sample) + jitter.f64()) / f64::from(samples),
                |entry, until| {
                    let hides_nothing = || Ok(!holds(tree.record.levels.beneath(slot), entry.key)?);
                    let share = match until {
                        Some(until) => self.share_of_history(live, entry, until),
                        None => self.share_of(tree, live, entry, hides_nothing)?,
                    };
                    *share += bytes_up_to(sample + 1) - bytes_up_to(sample);
                    Ok(())
                },
            )??;
        }
        Ok(())
    }

    /// Samples the memtables that make up a write buffer as if they were one.
    fn add_buffer(
        &mut self,
        view: &View,
        lives: &LiveByKeyspace,
        buffer: &WriteBuffer,
        memtable_of: fn(&Tree) -> Option<&Memtable>,
    ) -> Result<()> {
        let (stride, mut passed) =
            ((buffer.log_bytes() + buffer.value_bytes()) / THOROUGH_SAMPLES, 0);
        for (tree, live) in with_trees(view, lives) {
            let Some(memtable) = memtable_of(tree) else { continue };
            let mut versions = Merge::new(
                memtable_sources(memtable, &KeyRange::default(), ReadPlan::UNCACHED).collect(),
            );
            versions.seek_first()?;
            while let Some(entry) = versions.entry() {
                passed +=
                    (entry.key.len() + entry.value.len()) as u64 + Reference::bytes_of(entry)?;
                if passed >= stride {
                    let hides_nothing = || Ok(!holds(tree.record.levels.runs(), entry.key)?);
                    *self.share_of(tree, live, entry, hides_nothing)? +=
                        std::mem::take(&mut passed);
                }
                versions.next()?;
            }
        }
        Ok(())
    }

    fn share_of(
        &mut self,
        tree: &Tree,
        live: &LiveTimestamps,
        entry: Entry<'_>,
        hides_nothing: impl FnOnce() -> Result<bool>,
    ) -> Result<&mut u64> {
        let is_replaced_by =
            |ts| tree.last_write(entry.key, entry.ts, ts).map(|write| write.is_some());
        let is_delete = entry.kind.is_tombstone();
        let is_idle_delete = is_delete && hides_nothing()?;
        Ok(
            if live.has_expired(entry.ts, entry.deadline())
                || is_replaced_by(live.first_reader_from(entry.ts))?
                || is_idle_delete && entry.ts <= live.watermark()
            {
                &mut self.garbage
            } else if is_idle_delete || is_replaced_by(Timestamp::MAX)? {
                &mut self.movable
            } else if is_delete {
                &mut self.history
            } else {
                &mut self.live
            },
        )
    }

    fn share_of_history(
        &mut self,
        live: &LiveTimestamps,
        entry: Entry<'_>,
        until: Timestamp,
    ) -> &mut u64 {
        let is_seen = if until > entry.ts {
            live.is_visible_to_anyone(entry.ts, Some(until))
        } else {
            entry.ts > live.watermark()
        };
        if is_seen && !live.has_expired(entry.ts, entry.deadline()) {
            &mut self.history
        } else {
            &mut self.garbage
        }
    }
}
