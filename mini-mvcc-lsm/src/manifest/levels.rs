//! The tables of the tree, as a stack of sorted runs.
//!
//! Both compaction strategies keep one invariant: of two versions of a key, the newer is never in a
//! lower run. So a read can stop at the first version that it finds.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::ops::Deref;
use std::sync::Arc;

use crate::base::deadline::Deadlines;
use crate::base::key::Timestamp;
use crate::iter::SortedRun;
use crate::table::Table;

pub(crate) const LAST_LEVEL: u8 = 6;

/// A run's place in the stack. Lower slots hold newer data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot {
    pub level: u8,
    /// Orders the runs of level 0: the last commit of the flush that began the run. Elsewhere 0.
    pub rank: Reverse<Timestamp>,
}

impl Slot {
    /// The slot for commits up to `ts`, on top of all earlier ones.
    pub(crate) fn top(ts: Timestamp) -> Self {
        Self { level: 0, rank: Reverse(ts) }
    }

    pub(crate) fn level(level: u8) -> Self {
        Self { level, rank: Reverse(0) }
    }
}

#[derive(Clone)]
pub(crate) struct Run {
    pub slot: Slot,
    pub sorted: Arc<SortedRun>,
}

impl Run {
    pub(crate) fn new(slot: Slot, tables: Vec<Arc<Table>>) -> Self {
        Self { slot, sorted: SortedRun::new(tables) }
    }
}

impl Deref for Run {
    type Target = SortedRun;

    fn deref(&self) -> &SortedRun {
        &self.sorted
    }
}

/// Runs by slot, none of them empty.
#[derive(Clone, Default)]
pub(crate) struct Levels(Vec<Run>);

impl Levels {
    pub(crate) fn new(placed: impl IntoIterator<Item = (Slot, Arc<Table>)>) -> Self {
        let mut runs = BTreeMap::<Slot, Vec<Arc<Table>>>::new();
        for (slot, table) in placed {
            runs.entry(slot).or_default().push(table);
        }
        Self(runs.into_iter().map(|(slot, tables)| Run::new(slot, tables)).collect())
    }

    /// Newest first.
    #[inline]
    pub(crate) fn runs(&self) -> &[Run] {
        &self.0
    }

    pub(crate) fn level_0(&self) -> &[Run] {
        &self.0[..self.0.partition_point(|run| run.slot.level == 0)]
    }

    pub(crate) fn run(&self, slot: Slot) -> Option<&Run> {
        self.0.iter().find(|run| run.slot == slot)
    }

    /// The runs that are older than `slot`.
    pub(crate) fn beneath(&self, slot: Slot) -> &[Run] {
        &self.0[self.0.partition_point(|run| run.slot <= slot)..]
    }

    pub(crate) fn deadlines(&self) -> Deadlines {
        self.0.iter().fold(Deadlines::default(), |all, run| all.and(run.deadlines))
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.0.iter().flat_map(|run| run.tables())
    }

    pub(crate) fn placed(&self) -> impl Iterator<Item = (Slot, &Arc<Table>)> {
        self.0.iter().flat_map(|run| run.tables().iter().map(|table| (run.slot, table)))
    }

    /// Takes out the tables of `old`, wherever they are, and puts `new` into `slot`.
    pub(crate) fn replace(&mut self, old: &[Run], slot: Slot, new: &[Arc<Table>]) {
        let old: HashSet<_> =
            old.iter().flat_map(|run| run.tables()).map(|table| table.file.name).collect();
        let kept = self.placed().filter(|(_, table)| !old.contains(&table.file.name));
        *self = Self::new(
            kept.chain(new.iter().map(|table| (slot, table)))
                .map(|(slot, table)| (slot, table.clone())),
        );
    }
}
