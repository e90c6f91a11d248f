//! Tables that do not overlap, read as one.

use std::ops::Range;
use std::sync::Arc;

use crate::base::deadline::Deadlines;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::{Position, Timestamp, compare_keys};
use crate::base::range::{KeyRange, successor};
use crate::base::source::Source;
use crate::table::{ReadPlan, Role, Table, TableCursor, TableMeta};
use crate::util::search::SortedKeys;
use crate::value::Uses;

/// Tables in key order, no two of which share a key.
pub(crate) struct SortedRun {
    tables: Vec<Arc<Table>>,
    last_keys: SortedKeys,
    pub min_ts: Timestamp,
    pub max_ts: Timestamp,
    /// For history: no reader at or above this sees anything in it.
    pub until: Timestamp,
    pub bytes: u64,
    pub bytes_with_values: u64,
    pub versions: u64,
    pub deadlines: Deadlines,
    pub values: Uses,
}

impl SortedRun {
    pub(crate) fn new(mut tables: Vec<Arc<Table>>) -> Arc<Self> {
        tables.sort_by(|a, b| a.meta.first.cmp(&b.meta.first));
        let metas = || tables.iter().map(|table| &table.meta);
        let sum = |of: fn(&TableMeta) -> u64| metas().map(of).fold(0, u64::saturating_add);
        Arc::new(Self {
            last_keys: SortedKeys::new(&metas().map(|meta| &meta.last[..]).collect::<Vec<_>>()),
            min_ts: metas().map(|meta| meta.min_ts).min().unwrap_or(0),
            max_ts: metas().map(|meta| meta.max_ts).max().unwrap_or(0),
            until: metas().map(|meta| meta.until).max().unwrap_or(0),
            bytes: sum(|meta| meta.size),
            bytes_with_values: sum(TableMeta::size_with_values),
            versions: sum(|meta| meta.versions),
            deadlines: metas().fold(Deadlines::default(), |all, meta| all.and(meta.deadlines())),
            values: tables.iter().map(|table| &table.values).collect(),
            tables,
        })
    }

    pub(crate) fn tables(&self) -> &[Arc<Table>] {
        &self.tables
    }

    /// Whether the tables really are apart.
    pub(crate) fn is_disjoint(&self) -> bool {
        self.tables.windows(2).all(|pair| pair[0].meta.last < pair[1].meta.first)
    }

    /// The table whose keys surround `key`.
    #[inline]
    pub(crate) fn table_for(&self, key: &[u8]) -> Option<&Arc<Table>> {
        self.tables
            .get(self.ending_before(key))
            .filter(|table| compare_keys(&table.meta.first, key).is_le())
    }

    /// Which tables may have keys in `range`.
    pub(crate) fn indexes_in(&self, range: &KeyRange) -> Range<usize> {
        let first = self.ending_before(range.start());
        first
            ..first
                + self.tables[first..].partition_point(|table| range.ends_after(&table.meta.first))
    }

    pub(crate) fn tables_in(&self, range: &KeyRange) -> &[Arc<Table>] {
        &self.tables[self.indexes_in(range)]
    }

    #[inline]
    fn ending_before(&self, key: &[u8]) -> usize {
        self.last_keys.count_before(key, |_| false)
    }
}

pub(crate) struct RunCursor {
    run: Arc<SortedRun>,
    /// The tables that it may enter.
    bounds: Range<usize>,
    plan: ReadPlan,
    /// Always on an entry, if there is one at all.
    cursor: Option<TableCursor>,
    index: usize,
}

impl RunCursor {
    /// It may stray outside `range`, but opens no table for that.
    pub(crate) fn new(run: Arc<SortedRun>, range: &KeyRange, plan: ReadPlan) -> Self {
        Self { bounds: run.indexes_in(range), run, plan, cursor: None, index: 0 }
    }

    /// Tries `seek` in each of these tables, until it lands on an entry.
    fn enter(
        &mut self,
        indexes: impl Iterator<Item = usize>,
        seek: impl Fn(&mut TableCursor) -> Result<()>,
    ) -> Result<()> {
        for index in indexes {
            let table = &self.run.tables[index];
            if !self.plan.wants(table.meta.min_ts, table.meta.max_ts)
                || !self.plan.wants_deadlines(|| table.meta.deadlines())
                || table.meta.role == Role::History && !self.plan.wants_history(table.meta.until)
            {
                continue;
            }
            if self.index != index {
                (self.index, self.cursor) = (index, None);
            }
            let cursor =
                self.cursor.get_or_insert_with(|| TableCursor::new(table.clone(), self.plan));
            seek(cursor)?;
            if cursor.entry().is_some() {
                return Ok(());
            }
        }
        self.cursor = None;
        Ok(())
    }

    #[cold]
    fn next_table(&mut self) -> Result<()> {
        self.enter(self.index + 1..self.bounds.end, TableCursor::seek_first)
    }
}

impl Source for RunCursor {
    #[inline(always)]
    fn entry(&self) -> Option<Entry<'_>> {
        self.cursor.as_ref()?.entry()
    }

    fn seek(&mut self, target: Position<'_>) -> Result<()> {
        self.enter(
            self.run.ending_before(target.0).max(self.bounds.start)..self.bounds.end,
            |cursor| cursor.seek(target),
        )
    }

    fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        let starting_before = self
            .run
            .tables
            .partition_point(|table| end.is_none_or(|end| &table.meta.first[..] < end));
        self.enter((self.bounds.start..starting_before.min(self.bounds.end)).rev(), |cursor| {
            cursor.seek_before(end)
        })
    }

    #[inline(always)]
    fn next(&mut self) -> Result<()> {
        let Some(cursor) = &mut self.cursor else { return Ok(()) };
        cursor.next()?;
        if cursor.is_on_entry() { Ok(()) } else { self.next_table() }
    }

    fn prev(&mut self) -> Result<()> {
        let Some(cursor) = &mut self.cursor else { return Ok(()) };
        cursor.prev()?;
        if cursor.entry().is_some() {
            return Ok(());
        }
        self.enter((self.bounds.start..self.index).rev(), |cursor| cursor.seek_before(None))
    }

    fn next_newer(&self, ts: Timestamp, forward: bool) -> Result<Option<Vec<u8>>> {
        let Some(entry) = self.entry() else { return Ok(None) };
        let plan = ReadPlan { after: self.plan.after.max(ts.saturating_sub(1)), ..self.plan };
        let mut scout = Self {
            run: self.run.clone(),
            bounds: self.bounds.clone(),
            plan,
            cursor: None,
            index: 0,
        };
        if forward {
            scout.seek(entry.position())
        } else {
            scout.seek_before(Some(&successor(entry.key)))
        }?;
        Ok(scout.entry().map(|entry| entry.key.to_vec()))
    }

    fn until(&self) -> Option<Timestamp> {
        self.cursor.as_ref()?.until()
    }

    fn max_ts(&self) -> Timestamp {
        self.run.max_ts
    }
}
