//! Turning a commit's `add`s and `append`s into puts, and its lifetimes into deadlines.
//!
//! The stored values that they start from are read before the write lock is taken. Under it, only the
//! memtables are searched for later ones, so no other writer waits for the disk.

use crate::base::clock::Millis;
use crate::base::entry::Put;
use crate::base::error::{Limit, Result};
use crate::base::key::Timestamp;
use crate::batch::{Update, WriteSet, apply};
use crate::tree::View;

pub(super) struct Operands<'a> {
    writes: &'a WriteSet,
    /// For each update, in order, the stored value at `as_of`.
    values: Vec<Option<Put>>,
    as_of: Timestamp,
}

impl<'a> Operands<'a> {
    pub(super) fn new(writes: &'a WriteSet) -> Self {
        let updates = writes.parts.iter().map(|(_, writes)| writes.updates.len()).sum();
        Self { writes, values: vec![None; updates], as_of: 0 }
    }

    /// Takes in the writes up to `ts`, which `view` must have. None since the last call may have been
    /// collected.
    pub(super) fn catch_up(&mut self, view: &View, ts: Timestamp) -> Result<()> {
        if ts <= self.as_of {
            return Ok(());
        }
        let mut values = self.values.iter_mut();
        for (keyspace, writes) in &self.writes.parts {
            for (update, value) in writes.updates.iter().zip(&mut values) {
                if let Some(tree) = view.tree(*keyspace).filter(|_| update.needs_stored)
                    && let Some(newer) =
                        tree.get_if_written(writes.key_of(update), self.as_of, ts)?
                {
                    *value = newer;
                }
            }
        }
        self.as_of = ts;
        Ok(())
    }

    /// Whether all writes that it has yet to take in are in the memtables.
    pub(super) fn can_catch_up_in_memory(&self, view: &View) -> bool {
        view.manifest.flushed_ts <= self.as_of
    }

    /// The commit as it is to be stored at `time`.
    pub(super) fn resolve(self, view: &View, time: Millis) -> Result<WriteSet> {
        let (mut resolved, mut values) = (WriteSet::default(), self.values.into_iter());
        let mut size = self.writes.size;
        for (keyspace, writes) in &self.writes.parts {
            let name = view.tree(*keyspace).map_or("", |tree| &tree.keyspace.name);
            let work_out = |update: &Update, key: &[u8], own: Option<Put>| {
                let stored = values.next().flatten();
                size += stored.as_ref().map_or(0, |put| put.content().len());
                Limit::Batch.check(size)?;
                apply(&update.operations, stored.or(own), time, (name, key))
            };
            resolved.parts.push((*keyspace, writes.resolved(time, work_out)?));
        }
        Ok(resolved)
    }
}
