//! A compaction that has been decided on.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::config::Sizes;
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::manifest::{LAST_LEVEL, Levels, Run, Slot};
use crate::table::Table;
use crate::value::Uses;

pub(super) struct Plan {
    /// The tables to take from each run, newest run first.
    pub inputs: Vec<Run>,
    pub target: Slot,
    pub method: Method,
    /// What the inputs hold outside these keys is written back to where it was.
    pub keys: KeyRange,
    /// The value files to move values out of.
    pub vacate: Uses,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    Merge,
    /// The tables change slots as they are, without being read.
    Move,
    /// One table is rewritten in its place, and judged against all the runs above and below it.
    Clean,
}

impl Plan {
    /// Merges neighbouring runs into the place of the oldest.
    pub(super) fn merge(runs: Vec<Run>) -> Self {
        Self {
            target: runs.last().map_or(Slot::level(LAST_LEVEL), |run| run.slot),
            inputs: runs,
            method: Method::Merge,
            keys: KeyRange::default(),
            vacate: Uses::default(),
        }
    }

    /// Takes `keys` from all runs into the last level.
    pub(super) fn whole_range(levels: &Levels, keys: KeyRange) -> Self {
        let inputs =
            levels.runs().iter().map(|run| Run::new(run.slot, run.tables_in(&keys).to_vec()));
        let inputs = inputs.filter(|run| !run.tables().is_empty()).collect();
        Self { inputs, target: Slot::level(LAST_LEVEL), keys, ..Self::merge(Vec::new()) }
    }

    /// Merges the tables of history that have any of `keys`.
    pub(super) fn history_in(levels: &Levels, keys: &KeyRange) -> Option<Self> {
        let inputs =
            levels.history().iter().map(|run| Run::new(run.slot, run.tables_in(keys).to_vec()));
        Some(Self::merge(inputs.filter(|run| !run.tables().is_empty()).collect()))
            .filter(|plan| !plan.inputs.is_empty())
    }

    /// The keys of the inputs that lie before and after its own, with the index of their run.
    pub(super) fn remainders(&self) -> impl Iterator<Item = (usize, KeyRange)> {
        let before = Some(KeyRange::from(..self.keys.start())).filter(|range| !range.is_empty());
        let sides = before.into_iter().chain(self.keys.end().map(|end| KeyRange::from(end..)));
        sides.flat_map(|side| (0..self.inputs.len()).map(move |run| (run, side.clone())))
    }

    pub(super) fn clean(slot: Slot, table: &Arc<Table>) -> Self {
        Self { method: Method::Clean, ..Self::merge(vec![Run::new(slot, vec![table.clone()])]) }
    }

    /// The highest slot that it takes from, and the one that it writes to.
    pub(super) fn slots(&self) -> (Slot, Slot) {
        (self.inputs.first().map_or(self.target, |run| run.slot), self.target)
    }

    /// The least range that holds all its tables.
    pub(super) fn extent(&self) -> KeyRange {
        keys_of(
            self.inputs
                .iter()
                .flat_map(|run| run.tables().first().into_iter().chain(run.tables().last())),
        )
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.inputs.iter().flat_map(|run| run.tables())
    }
}

/// Plans for different keyspaces, which share one change of the manifest. Small ones would otherwise
/// cost less than recording them.
pub(super) struct Batch {
    pub plans: BTreeMap<KeyspaceId, Plan>,
    /// The keyspace in which the next plan has to wait.
    pub blocked_in: Option<KeyspaceId>,
    room: u64,
}

impl Batch {
    pub(super) fn new(sizes: Sizes) -> Self {
        Self { plans: BTreeMap::new(), blocked_in: None, room: sizes.table }
    }

    pub(super) fn has(&self, keyspace: KeyspaceId) -> bool {
        self.plans.contains_key(&keyspace)
    }

    /// Takes `plan` if it is the first or still fits, and says whether it did.
    pub(super) fn offer(&mut self, keyspace: KeyspaceId, plan: Plan) -> bool {
        let size = plan.tables().map(|table| table.meta.size_with_values()).sum();
        let fits = self.plans.is_empty() || size <= self.room;
        if fits {
            self.room = self.room.saturating_sub(size);
            self.plans.insert(keyspace, plan);
        }
        fits
    }
}

pub(super) fn keys_of<'a>(tables: impl IntoIterator<Item = &'a Arc<Table>>) -> KeyRange {
    let ends = tables.into_iter().map(|table| (&table.meta.first[..], &table.meta.last[..]));
    let (first, last) = ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
    (first..=last).into()
}

pub(super) fn bytes(runs: &[Run]) -> u64 {
    runs.iter().map(|run| run.bytes).sum()
}

#[cfg(test)]
pub(super) mod fixtures {
    use std::path::Path;

    use super::*;
    use crate::base::config::Config;
    use crate::fs::{FileKind, FileName, OpenDir, OsFs};
    use crate::table::{TableMeta, Tables};

    /// Levels of tables that have no files, each given by slot, first key, last key and size.
    pub fn levels(tables: impl IntoIterator<Item = (Slot, u8, u8, u64)>) -> Levels {
        let dir = OpenDir::open(Arc::new(OsFs), Path::new(".")).unwrap();
        let files = Tables::new(dir, &Config { cache_bytes: 0, ..Config::default() }, true);
        Levels::new((1..).zip(tables).map(|(number, (slot, first, last, size))| {
            let meta =
                TableMeta { first: vec![first], last: vec![last], size, ..TableMeta::default() };
            (
                slot,
                Table::new(
                    files.dir.adopt(FileName { number, kind: FileKind::Table }),
                    meta,
                    &files,
                ),
            )
        }))
    }

    /// Which tables a plan takes, counting from 1 in the order that they were given.
    pub fn taken(plan: &Plan) -> Vec<u64> {
        let mut numbers: Vec<_> = plan.tables().map(|table| table.file.name.number).collect();
        numbers.sort_unstable();
        numbers
    }
}
