//! Guessing the size of a range, from the indexes of tables and from samples of memtables.

use super::Tree;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::{Timestamp, first_of};
use crate::base::range::KeyRange;
use crate::base::source::Source;
use crate::memtable::{ListCursor, Memtable};
use crate::table::{Role, Table};
use crate::util::filter::HashedKey;
use crate::value::Reference;

const SAMPLES_PER_CHUNK: usize = 256;

#[derive(Default)]
struct Sum {
    keys: f64,
    bytes: f64,
}

impl Tree {
    /// About how many keys `range` has, and how many bytes are stored for it.
    pub(crate) fn estimate(&self, range: &KeyRange) -> Result<(u64, u64)> {
        let mut sum = Sum::default();
        if !range.is_empty() {
            let runs = self.record.levels.all_runs().iter();
            let mut tables = runs.flat_map(|run| run.tables_in(range));
            tables.try_for_each(|table| self.add_table(&mut sum, table, range))?;
            self.memtables()
                .try_for_each(|memtable| self.add_memtable(&mut sum, memtable, range))?;
        }
        Ok((sum.keys.round() as u64, sum.bytes.round() as u64))
    }

    fn add_table(&self, sum: &mut Sum, table: &Table, range: &KeyRange) -> Result<()> {
        let part = range.intersection(&(&table.meta.first..=&table.meta.last).into());
        let cover = self.range_deletes.cover(part.start(), Timestamp::MAX);
        if cover.ts > table.meta.max_ts && cover.range.intersection(&part) == part {
            return Ok(());
        }
        let end = part.end().map_or(Ok(1.0), |end| table.share_before(end))?;
        let share = end - table.share_before(part.start())?;
        let (puts, deletes) = table.meta.newest.unwrap_or((table.meta.versions, 0));
        let deleted_below = if self.is_in_lowest_run(table) { 0 } else { deletes };
        if table.meta.role != Role::History {
            sum.keys += share * (puts as f64 - deleted_below as f64);
        }
        sum.bytes += share * table.meta.size as f64;
        let end = part
            .end()
            .map_or(Ok(table.meta.summary.value_bytes), |end| table.value_bytes_before(end))?;
        sum.bytes += end.saturating_sub(table.value_bytes_before(part.start())?) as f64;
        Ok(())
    }

    fn is_in_lowest_run(&self, table: &Table) -> bool {
        let lowest =
            self.record.levels.runs().last().and_then(|run| run.table_for(&table.meta.first));
        lowest.is_some_and(|lowest| lowest.file.name == table.file.name)
    }

    fn add_memtable(&self, sum: &mut Sum, memtable: &Memtable, range: &KeyRange) -> Result<()> {
        for (entry, weight) in
            memtable.chunks.iter().flat_map(|chunk| chunk.sample(range, SAMPLES_PER_CHUNK))
        {
            self.add_version(sum, entry, weight)?;
        }
        let mut live = ListCursor::over(memtable.live.clone());
        live.seek(first_of(range.start()))?;
        while let Some(entry) = live.entry().filter(|entry| range.ends_after(entry.key)) {
            self.add_version(sum, entry, 1.0)?;
            live.next()?;
        }
        Ok(())
    }

    fn add_version(&self, sum: &mut Sum, entry: Entry<'_>, weight: f64) -> Result<()> {
        if self.range_deletes.hides(entry.position(), Timestamp::MAX) {
            return Ok(());
        }
        sum.bytes += weight
            * ((entry.key.len() + entry.value.len()) as u64 + Reference::bytes_of(entry)?) as f64;
        let key = HashedKey::new(entry.key);
        let newest = self
            .memtables()
            .find_map(|memtable| memtable.get(&key, Timestamp::MAX, 0, &|newest| newest.ts));
        let may_be_in_a_table =
            || self.record.levels.runs().iter().any(|run| run.table_for(entry.key).is_some());
        if newest != Some(entry.ts) {
            return Ok(());
        }
        if !entry.kind.is_tombstone() {
            sum.keys += weight;
        } else if may_be_in_a_table() {
            sum.keys -= weight;
        }
        Ok(())
    }
}
