//! The tables of the tree, as a stack of sorted runs.
//!
//! Both compaction strategies keep one invariant: of two versions of a key, the newer is never in a
//! lower run. So a read can stop at the first version that it finds.
//!
//! Apart from that stack lie the runs of *history*: versions that have been replaced, each marked with when.
//! They are in no order among themselves, and a reader of the present passes them over.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::ops::Deref;
use std::sync::Arc;

use crate::base::deadline::Deadlines;
use crate::base::key::Timestamp;
use crate::iter::SortedRun;
use crate::table::Table;

pub(crate) const LAST_LEVEL: u8 = 6;
/// Where runs of history are listed.
pub(crate) const HISTORY_LEVEL: u8 = 7;

/// A run's place in the stack. Lower slots hold newer data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot {
    pub level: u8,
    /// Orders the runs of level 0: the last commit of the flush that began the run. For history it only
    /// tells runs apart. Elsewhere 0.
    pub rank: Reverse<Timestamp>,
}

impl Slot {
    /// The slot for commits up to `ts`, on top of all earlier ones.
    pub(crate) fn top(ts: Timestamp) -> Self {
        Self { level: 0, rank: Reverse(ts) }
    }

    /// A slot that no other run has, for these new tables of history.
    pub(crate) fn history(tables: &[Arc<Table>]) -> Self {
        Self {
            level: HISTORY_LEVEL,
            rank: Reverse(tables.first().map_or(0, |table| table.file.name.number)),
        }
    }

    pub(crate) fn is_history(self) -> bool {
        self.level == HISTORY_LEVEL
    }

    pub(crate) fn level(level: u8) -> Self {
        Self { level, rank: Reverse(0) }
    }
}

#[derive(Clone)]
pub(crate) struct Run {
    pub slot: Slot,
    pub sorted: Arc<SortedRun>,
    /// The table that lists its tables, if the manifest does not.
    pub listing: Option<Arc<Table>>,
}

impl Run {
    pub(crate) fn new(slot: Slot, tables: Vec<Arc<Table>>) -> Self {
        Self { slot, sorted: SortedRun::new(tables), listing: None }
    }

    /// What the manifest itself names of it.
    pub(super) fn as_listed(&self) -> &[Arc<Table>] {
        self.listing.as_ref().map_or(self.tables(), std::slice::from_ref)
    }

    /// Its tables and its listing.
    pub(super) fn all_tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.tables().iter().chain(&self.listing)
    }

    /// Whether both have the same files.
    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.sorted, &other.sorted)
            && self.listing.is_some() == other.listing.is_some()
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
pub(crate) struct Levels {
    all: Vec<Run>,
    /// How many of them are not history.
    stacked: usize,
    /// No reader at or above this needs any history.
    pub history_until: Timestamp,
}

impl Levels {
    pub(crate) fn new(placed: impl IntoIterator<Item = (Slot, Arc<Table>)>) -> Self {
        let mut runs = BTreeMap::<Slot, Vec<Arc<Table>>>::new();
        for (slot, table) in placed {
            runs.entry(slot).or_default().push(table);
        }
        Self::of(runs.into_iter().map(|(slot, tables)| Run::new(slot, tables)).collect())
    }

    pub(super) fn of(mut all: Vec<Run>) -> Self {
        all.retain(|run| !run.tables().is_empty());
        all.sort_by_key(|run| run.slot);
        let stacked = all.partition_point(|run| !run.slot.is_history());
        Self { history_until: all.iter().map(|run| run.until).max().unwrap_or(0), all, stacked }
    }

    /// The stack, newest first.
    #[inline]
    pub(crate) fn runs(&self) -> &[Run] {
        &self.all[..self.stacked]
    }

    /// The latest to be written comes first.
    #[inline]
    pub(crate) fn history(&self) -> &[Run] {
        &self.all[self.stacked..]
    }

    /// The stack, and then the history.
    #[inline]
    pub(crate) fn all_runs(&self) -> &[Run] {
        &self.all
    }

    pub(crate) fn level_0(&self) -> &[Run] {
        self.above(Slot::level(1))
    }

    pub(crate) fn run(&self, slot: Slot) -> Option<&Run> {
        self.all.iter().find(|run| run.slot == slot)
    }

    /// The runs of the stack that are newer than `slot`.
    pub(crate) fn above(&self, slot: Slot) -> &[Run] {
        &self.runs()[..self.runs().partition_point(|run| run.slot < slot)]
    }

    /// Those that are older.
    pub(crate) fn beneath(&self, slot: Slot) -> &[Run] {
        &self.runs()[self.runs().partition_point(|run| run.slot <= slot)..]
    }

    pub(crate) fn deadlines(&self) -> Deadlines {
        self.all.iter().fold(Deadlines::default(), |all, run| all.and(run.deadlines))
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.all.iter().flat_map(|run| run.tables())
    }

    pub(crate) fn placed(&self) -> impl Iterator<Item = (Slot, &Arc<Table>)> {
        self.all.iter().flat_map(|run| run.tables().iter().map(|table| (run.slot, table)))
    }

    /// Takes out the tables of `old`, and puts `new` into `slot`. The other runs cost it nothing.
    pub(crate) fn replace(&mut self, old: &[Run], slot: Slot, new: &[Arc<Table>]) {
        let mut all = std::mem::take(&mut self.all);
        if !all.iter().any(|run| run.slot == slot) {
            all.push(Run::new(slot, Vec::new()));
        }
        for run in &mut all {
            let taken = old.iter().filter(|old| old.slot == run.slot).flat_map(|old| old.tables());
            let taken: HashSet<_> = taken.map(|table| table.file.name).collect();
            let added = if run.slot == slot { new } else { &[] };
            if !(taken.is_empty() && added.is_empty()) {
                let kept = run.tables().iter().filter(|table| !taken.contains(&table.file.name));
                *run = Run::new(run.slot, kept.chain(added).cloned().collect());
            }
        }
        *self = Self::of(all);
    }

    pub(super) fn set_listing(&mut self, slot: Slot, listing: Option<Arc<Table>>) {
        if let Some(run) = self.all.iter_mut().find(|run| run.slot == slot) {
            run.listing = listing;
        }
    }

    /// Adds a run of history.
    pub(crate) fn add_history(&mut self, tables: &[Arc<Table>]) {
        self.replace(&[], Slot::history(tables), tables);
    }
}
