//! The tables that hold a keyspace's flushed range deletes.
//!
//! Each has those of a span of commits. A flush adds a table, merged with the newest ones if they are of
//! similar size. So there are few, and a delete is written only a logarithmic number of times.

use std::sync::Arc;

use super::{RangeDelete, RangeDeletes};
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceId;
use crate::table::{Damage, Role, Table, TableWriter, Tables};
use crate::util::codec::{Decoder, Encode};

/// A table of this few is always merged.
const FEW: usize = 64;

impl RangeDeletes {
    /// The tables of those up to `ts`. Of the `old` ones, it keeps what it can.
    pub(super) fn write_changes(
        &self,
        keyspace: KeyspaceId,
        old: &[Arc<Table>],
        ts: Timestamp,
        tables: &Tables,
    ) -> Result<Vec<Arc<Table>>> {
        let is_whole = |table: &&Arc<Table>| {
            let (after, last) = (table.meta.min_ts.saturating_sub(1), table.meta.max_ts);
            self.count_between(after, last) as u64 == table.meta.versions
        };
        let mut kept: Vec<_> = old.iter().take_while(is_whole).cloned().collect();
        let end_of = |kept: &[Arc<Table>]| kept.last().map_or(0, |table| table.meta.max_ts);
        while let Some(last) = kept.last()
            && last.meta.versions <= (2 * self.count_between(end_of(&kept), ts)).max(FEW) as u64
        {
            kept.pop();
        }
        kept.extend(Self::write(keyspace, self.between(end_of(&kept), ts), tables)?);
        Ok(kept)
    }

    /// Writes these deletes, which are in commit order, as a table.
    pub(crate) fn write<'a>(
        keyspace: KeyspaceId,
        deletes: impl Iterator<Item = &'a Arc<RangeDelete>>,
        tables: &Tables,
    ) -> Result<Option<Arc<Table>>> {
        let mut deletes = deletes.peekable();
        if deletes.peek().is_none() {
            return Ok(None);
        }
        let mut table = TableWriter::create(tables, Role::RangeDeletes, keyspace)?;
        for (number, delete) in (0u64..).zip(deletes) {
            let mut value = Vec::new();
            value.put_range(&delete.range);
            table.add(Entry::new(&number.to_be_bytes(), delete.ts, Some(&value)))?;
        }
        table.finish()
    }

    /// Reads such a table, as far as it can be read.
    pub(crate) fn read_what_is_sound(
        table: &Table,
    ) -> Result<(Vec<Arc<RangeDelete>>, Vec<Damage>)> {
        let mut deletes = Vec::new();
        let damage = table.walk(|entry, _| {
            let range =
                Decoder(entry.value).range().map_err(|error| error.at(&table.file.path(), 0))?;
            deletes.push(Arc::new(RangeDelete { ts: entry.ts, range }));
            Ok(())
        })?;
        Ok((deletes, damage))
    }

    /// `tables` must be oldest first.
    pub(crate) fn read(tables: &[Arc<Table>]) -> Result<Self> {
        let mut all = Vec::new();
        for table in tables {
            let (deletes, damage) = Self::read_what_is_sound(table)?;
            damage.into_iter().next().map_or(Ok(()), |damage| Err(damage.cause))?;
            all.extend(deletes);
        }
        Ok(Self::new(all))
    }
}
