//! Sorting versions by commit, in bounded memory.
//!
//! Each version is filed under its timestamp, its keyspace and its key. What does not fit in memory goes to
//! temporary tables, which are merged as any others are.

use std::sync::Arc;

use crate::base::entry::{Entry, Kind};
use crate::base::error::Result;
use crate::base::keyspace::KeyspaceId;
use crate::engine::Engine;
use crate::iter::Merge;
use crate::table::{ReadPlan, Table, TableCursor};

/// Spilled tables are merged this many at a time, which bounds the open files.
const MERGE_WIDTH: usize = 16;

pub(super) struct Sorter {
    engine: Arc<Engine>,
    budget: usize,
    buffer: Buffer,
    /// Each with the number of merges that went into it, which never rises along the list.
    spilled: Vec<(u32, Arc<Table>)>,
}

#[derive(Default)]
struct Buffer {
    data: Vec<u8>,
    items: Vec<Item>,
}

struct Item {
    kind: Kind,
    /// Where its filing key starts, where its value starts, and where that ends.
    bounds: [usize; 3],
}

impl Buffer {
    fn sort(&mut self) {
        self.items.sort_unstable_by_key(|item| &self.data[item.bounds[0]..item.bounds[1]]);
    }

    fn entry(&self, index: usize) -> Option<Entry<'_>> {
        let Item { kind, bounds: [start, middle, end] } = *self.items.get(index)?;
        Some(Entry { key: &self.data[start..middle], ts: 1, kind, value: &self.data[middle..end] })
    }
}

impl Sorter {
    pub(super) fn new(engine: Arc<Engine>, budget: usize) -> Self {
        Self { engine, budget, buffer: Buffer::default(), spilled: Vec::new() }
    }

    pub(super) fn add(&mut self, keyspace: KeyspaceId, entry: Entry<'_>) -> Result<()> {
        let Buffer { data, items } = &mut self.buffer;
        let start = data.len();
        data.extend_from_slice(&entry.ts.to_be_bytes());
        data.extend_from_slice(&keyspace.to_be_bytes());
        data.extend_from_slice(entry.key);
        data.extend_from_slice(entry.value);
        items.push(Item {
            kind: entry.kind,
            bounds: [start, data.len() - entry.value.len(), data.len()],
        });
        if data.len() + size_of_val(&items[..]) >= self.budget { self.spill() } else { Ok(()) }
    }

    pub(super) fn finish(mut self) -> Result<Sorted> {
        if self.spilled.is_empty() {
            self.buffer.sort();
            return Ok(Sorted(Store::Memory(self.buffer, 0)));
        }
        self.spill()?;
        Ok(Sorted(Store::Files(merge(&self.spilled)?)))
    }

    fn spill(&mut self) -> Result<()> {
        self.buffer.sort();
        let mut table = self.engine.temporary_table()?;
        (0..).map_while(|index| self.buffer.entry(index)).try_for_each(|entry| table.add(entry))?;
        self.buffer.data.clear();
        self.buffer.items.clear();
        self.spilled.extend(table.finish()?.map(|table| (0, table)));

        while let Some(first) = self.spilled.len().checked_sub(MERGE_WIDTH)
            && self.spilled[first].0 == self.spilled[self.spilled.len() - 1].0
        {
            let group = self.spilled.split_off(first);
            let (mut versions, mut table) = (merge(&group)?, self.engine.temporary_table()?);
            while let Some(entry) = versions.entry() {
                table.add(entry)?;
                versions.next()?;
            }
            self.spilled.extend(table.finish()?.map(|table| (group[0].0 + 1, table)));
        }
        Ok(())
    }
}

fn merge(spilled: &[(u32, Arc<Table>)]) -> Result<Merge<TableCursor>> {
    let mut merge = Merge::new(
        spilled
            .iter()
            .map(|(_, table)| TableCursor::new(table.clone(), ReadPlan::UNCACHED))
            .collect(),
    );
    merge.seek_first()?;
    Ok(merge)
}

/// Versions by timestamp, then by keyspace, then by key.
pub(super) struct Sorted(Store);

enum Store {
    Memory(Buffer, usize),
    Files(Merge<TableCursor>),
}

impl Sorted {
    pub(super) fn entry(&self) -> Option<(KeyspaceId, Entry<'_>)> {
        let filed = match &self.0 {
            Store::Memory(buffer, index) => buffer.entry(*index),
            Store::Files(merge) => merge.entry(),
        }?;
        let (ts, rest) = filed.key.split_first_chunk()?;
        let (keyspace, key) = rest.split_first_chunk()?;
        Some((
            KeyspaceId::from_be_bytes(*keyspace),
            Entry { key, ts: u64::from_be_bytes(*ts), ..filed },
        ))
    }

    pub(super) fn next(&mut self) -> Result<()> {
        match &mut self.0 {
            Store::Memory(_, index) => *index += 1,
            Store::Files(merge) => merge.next()?,
        }
        Ok(())
    }
}
