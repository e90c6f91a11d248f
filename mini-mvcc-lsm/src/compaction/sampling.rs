//! Finding garbage by sampling.
//!
//! A few versions of a table are looked up in the whole tree and judged as a compaction would judge
//! them. That sees every cause alike: overwrites in other levels, deletes, range deletes, a released
//! pin, history that has aged out. And a table that was just rewritten has no garbage to be found, so
//! none is rewritten again and again.

use super::collector::with_trees;
use super::filter::holds;
use super::plan::bytes;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::iter::Merge;
use crate::manifest::Slot;
use crate::memtable::Memtable;
use crate::mvcc::{LiveByKeyspace, LiveTimestamps};
use crate::table::Table;
use crate::tree::{Tree, View, memtable_sources};
use crate::util::filter::HashedKey;

/// Enough to tell a table that is mostly garbage from one that is mostly not.
const QUICK_SAMPLES: u32 = 16;
/// Spread over all tables, for an estimate within a few percent.
const THOROUGH_SAMPLES: u64 = 1024;

/// A shorter log is left to the regular flushes, whatever it holds.
const WORTH_FLUSHING_BYTES: u64 = 64 << 10;

/// Bytes, by what they are kept for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shares {
    pub live: u64,
    pub history: u64,
    pub garbage: u64,
}

pub(super) fn is_mostly_garbage(
    tree: &Tree,
    live: &LiveTimestamps,
    slot: Slot,
    table: &Table,
) -> Result<bool> {
    let mut shares = Shares::default();
    shares.add_table(tree, live, slot, table, QUICK_SAMPLES)?;
    Ok(shares.garbage > 0 && shares.garbage >= shares.live + shares.history)
}

/// Whether a flush would free at least half of the log, and enough to be worth it.
pub(crate) fn is_log_mostly_garbage(view: &View, lives: &LiveByKeyspace) -> Result<bool> {
    let log_bytes = view.active.log_bytes();
    if log_bytes < WORTH_FLUSHING_BYTES {
        return Ok(false);
    }
    let mut shares = Shares::default();
    shares.add_buffer(view, lives, log_bytes, |tree| tree.active.as_ref())?;
    Ok(shares.live + shares.history <= log_bytes / 2)
}

pub(crate) fn sample_all(view: &View, lives: &LiveByKeyspace) -> Result<Shares> {
    let mut shares = Shares::default();
    let total: u64 = view.trees().map(|tree| bytes(tree.record.levels.runs())).sum();
    for (tree, live) in with_trees(view, lives) {
        for (slot, table) in tree.record.levels.placed() {
            let samples = (THOROUGH_SAMPLES * table.meta.size / total.max(1)) as u32;
            shares.add_table(tree, live, slot, table, samples.max(QUICK_SAMPLES))?;
        }
    }
    shares.add_buffer(view, lives, view.active.log_bytes(), |tree| tree.active.as_ref())?;
    if let Some(frozen) = &view.frozen {
        shares.add_buffer(view, lives, frozen.buffer.log_bytes(), |tree| tree.frozen.as_ref())?;
    }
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
        let bytes_up_to = |sample: u32| table.meta.size * u64::from(sample) / u64::from(samples);
        for sample in 0..samples {
            table.sample((f64::from(sample) + jitter.f64()) / f64::from(samples), |entry| {
                let hides_nothing = || {
                    let older = table.get(
                        &HashedKey::new(entry.key),
                        entry.ts.saturating_sub(1),
                        |_| (),
                    )?;
                    Ok(older.is_none() && !holds(tree.record.levels.beneath(slot), entry.key)?)
                };
                *self.share_of(tree, live, entry, hides_nothing)? +=
                    bytes_up_to(sample + 1) - bytes_up_to(sample);
                Ok(())
            })??;
        }
        Ok(())
    }

    /// Samples the memtables that make up a write buffer as if they were one.
    fn add_buffer(
        &mut self,
        view: &View,
        lives: &LiveByKeyspace,
        log_bytes: u64,
        memtable_of: fn(&Tree) -> Option<&Memtable>,
    ) -> Result<()> {
        let (stride, mut passed) = (log_bytes / THOROUGH_SAMPLES, 0);
        for (tree, live) in with_trees(view, lives) {
            let Some(memtable) = memtable_of(tree) else { continue };
            let mut versions = Merge::new(memtable_sources(memtable, 0, Timestamp::MAX).collect());
            versions.seek_first()?;
            while let Some(entry) = versions.entry() {
                passed += (entry.key.len() + entry.value.len()) as u64;
                if passed >= stride {
                    let hides_nothing =
                        || Ok(tree.last_write(entry.key, 0, entry.ts - 1)?.is_none());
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
        Ok(
            if live.has_expired(entry.ts, entry.deadline())
                || is_replaced_by(live.first_reader_from(entry.ts))?
                || is_delete && live.only_hides(entry.ts) && hides_nothing()?
            {
                &mut self.garbage
            } else if is_delete || is_replaced_by(Timestamp::MAX)? {
                &mut self.history
            } else {
                &mut self.live
            },
        )
    }
}
