//! Finding the tables that are worth a rewrite, although the shape of the tree calls for none.

use super::collector::with_trees;
use super::filter::is_all_garbage;
use super::sampling::{Measure, is_worth_cleaning, is_worth_flushing};
use super::{Compactor, TableQueue, prune};
use crate::base::error::Result;
use crate::mvcc::LiveByKeyspace;

/// Less garbage than this is not worth a flush, and is left to the regular compactions.
const WORTH_CLEANING_BYTES: u64 = 64 << 10;

pub(crate) type GarbageFacts = (LiveByKeyspace, u64);

impl Compactor {
    /// The tables that are worth cleaning, or will be once the memtables are flushed, each by its
    /// keyspace and number. The oldest come first, since deletes can go only after what they hide.
    /// If it is to be `thorough`, no table is too small for that.
    pub(crate) fn find_garbage(
        &self,
        lives: &LiveByKeyspace,
        measure: Measure,
        thorough: bool,
    ) -> Result<TableQueue> {
        let view = self.views.current_owned();
        let (mut found, mut is_urgent) = (Vec::new(), thorough);
        for (tree, live) in with_trees(&view, lives) {
            let placed = tree.record.levels.placed();
            for (slot, table) in placed
                .filter(|(slot, table)| !slot.is_history() || table.meta.min_ts <= live.horizon())
            {
                self.health.check_open()?;
                let urgent = is_all_garbage(&table.meta, &tree.range_deletes, live)
                    || prune::holds_back_many(&table.meta, &tree.range_deletes, live);
                if urgent || is_worth_cleaning(tree, live, slot, table, measure)? {
                    found.push((tree.id(), table));
                }
                is_urgent |= urgent;
            }
        }
        if !is_urgent
            && found.iter().map(|(_, table)| table.meta.size_with_values()).sum::<u64>()
                < WORTH_CLEANING_BYTES.min(self.sizes.table / 4)
        {
            found.clear();
        }
        Ok(found.iter().rev().map(|(id, table)| (*id, table.file.name.number)).collect())
    }

    /// Whether a flush would free enough to be worth it.
    pub(crate) fn is_worth_flushing(
        &self,
        lives: &LiveByKeyspace,
        measure: Measure,
    ) -> Result<bool> {
        is_worth_flushing(&self.views.current_owned(), lives, measure)
    }

    /// Everything that decides what is garbage. While it stays the same, so does the answer.
    pub(crate) fn garbage_facts(&self) -> Result<GarbageFacts> {
        Ok((
            self.collector.preview()?,
            self.metrics.flushes.get()
                + self.metrics.compactions.get()
                + self.metrics.commits.get(),
        ))
    }
}
