//! How the manifest lists tables and value files.
//!
//! A long run is listed in a table of its own, its *listing*, which is written again only when the run
//! changes. So the manifest stays small, and a flush costs the same however many tables there are.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use super::{HISTORY_LEVEL, KeyspaceRecord, LAST_LEVEL, Manifest, Run, Slot};
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::keyspace::KeyspaceId;
use crate::fs::{FileKind, FileName};
use crate::table::{Role, Table, TableMeta, TableWriter, Tables};
use crate::util::codec::{Decoded, Decoder, Encode, ensure, skip_unknown};
use crate::value::{Uses, ValueFile};

pub(super) const TABLE: u64 = 8;
pub(super) const VALUE_FILE: u64 = 20;

/// A run with more tables and value files than this gets a listing.
const MOST_LISTED: usize = 48;

impl Manifest {
    pub(super) fn encode_commit_tables(&self, out: &mut Vec<u8>) {
        self.commit_tables().for_each(|table| encode_table(out, Slot::level(0), table));
    }

    /// Those that no listing has. They come after all tables.
    pub(super) fn encode_value_files(&self, out: &mut Vec<u8>) {
        let runs = self.keyspaces.iter().flat_map(|(_, record)| record.levels.all_runs());
        let values: Uses =
            runs.filter(|run| run.listing.is_none()).map(|run| &run.values).collect();
        values.files().for_each(|file| encode_value_file(out, file));
    }

    /// Gives each long run a listing that has none.
    pub(crate) fn write_listings(&mut self, tables: &Tables) -> Result<()> {
        let needs_one = |run: &&Run| {
            run.listing.is_none() && run.tables().len() + run.values.len() > MOST_LISTED
        };
        let runs = self.keyspaces.iter().flat_map(|(id, record)| {
            record.levels.all_runs().iter().filter(needs_one).map(move |run| (id, run.clone()))
        });
        for (id, run) in runs.collect::<Vec<_>>() {
            let listing = write_listing(id, &run, tables)?;
            self.keyspaces.edit(id, |record| record.levels.set_listing(run.slot, listing));
        }
        Ok(())
    }
}

pub(super) fn encode_tables(out: &mut Vec<u8>, record: &KeyspaceRecord) {
    for run in record.levels.all_runs() {
        run.as_listed().iter().for_each(|table| encode_table(out, run.slot, table));
    }
    record.range_deletes.iter().for_each(|table| encode_table(out, Slot::level(0), table));
}

fn write_listing(keyspace: KeyspaceId, run: &Run, tables: &Tables) -> Result<Option<Arc<Table>>> {
    let (mut listing, mut serials) =
        (TableWriter::create(tables, Role::Listing, keyspace)?, 0u64..);
    let mut add = |encode: &dyn Fn(&mut Vec<u8>)| {
        let mut field = Vec::new();
        encode(&mut field);
        listing.add(Entry::new(&serials.next().unwrap_or_default().to_be_bytes(), 1, Some(&field)))
    };
    run.tables().iter().try_for_each(|table| add(&|out| encode_table(out, run.slot, table)))?;
    run.values.files().try_for_each(|file| add(&|out| encode_value_file(out, file)))?;
    listing.finish()
}

fn encode_table(out: &mut Vec<u8>, slot: Slot, table: &Table) {
    out.put_field(TABLE, |out| {
        [table.file.name.number, slot.level.into(), slot.rank.0]
            .into_iter()
            .for_each(|n| out.put_varint(n));
        table.meta.encode(out);
    });
}

fn encode_value_file(out: &mut Vec<u8>, file: &ValueFile) {
    out.put_field(VALUE_FILE, |out| {
        [file.number(), file.len()].into_iter().for_each(|n| out.put_varint(n));
        out.put_u64(file.id());
    });
}

/// Reads the fields that name files. Tables that the previous manifest has too are shared with it, along
/// with what they have cached.
pub(super) struct Parser<'a> {
    tables: &'a Tables,
    known: HashMap<FileName, &'a Arc<Table>>,
    known_runs: HashMap<FileName, &'a Run>,
}

impl<'a> Parser<'a> {
    pub(super) fn new(tables: &'a Tables) -> Self {
        Self { tables, known: HashMap::new(), known_runs: HashMap::new() }
    }

    /// Takes in what the previous manifest has of a keyspace.
    pub(super) fn learn(&mut self, record: &'a KeyspaceRecord) {
        self.learn_tables(record.tables());
        let runs = record.levels.all_runs().iter();
        self.known_runs.extend(runs.filter_map(|run| Some((run.listing.as_ref()?.file.name, run))));
    }

    pub(super) fn learn_tables(&mut self, tables: impl Iterator<Item = &'a Arc<Table>>) {
        self.known.extend(tables.map(|table| (table.file.name, table)));
    }

    pub(super) fn table(&self, mut field: Decoder<'_>) -> Decoded<(Slot, Arc<Table>)> {
        let name = FileName { number: field.varint()?, kind: FileKind::Table };
        let (level, rank, meta) =
            (field.varint()?, Reverse(field.varint()?), TableMeta::decode(field)?);
        let is_in_stack = level == 0 || level <= LAST_LEVEL.into() && rank.0 == 0;
        let is_placed = match meta.role {
            Role::History => level == HISTORY_LEVEL.into(),
            Role::Listing => level == HISTORY_LEVEL.into() || is_in_stack,
            _ => is_in_stack,
        };
        ensure(is_placed, "a table is on no level")?;
        let table = match self.known.get(&name) {
            Some(&table) if table.meta == meta => table.clone(),
            _ => Table::new(self.tables.dir.adopt(name), meta, self.tables),
        };
        Ok((Slot { level: level as u8, rank }, table))
    }

    /// The tables that hold it must have come before.
    pub(super) fn value_file(&self, mut field: Decoder<'_>) -> Decoded<()> {
        let (file, len) = (self.tables.values.get(field.varint()?), field.varint()?);
        ensure(len < 1 << 48, "a value file is too long")?;
        file.extend(len, true);
        file.set_id(field.u64()?);
        Ok(())
    }

    pub(super) fn listed_run(&self, slot: Slot, listing: Arc<Table>) -> Result<Run> {
        let is_same = |run: &&&Run| {
            run.slot == slot
                && run.listing.as_ref().is_some_and(|known| Arc::ptr_eq(known, &listing))
        };
        if let Some(&run) = self.known_runs.get(&listing.file.name).filter(is_same) {
            return Ok(run.clone());
        }
        let mut tables = Vec::new();
        let mut parse = |entry: Entry<'_>| match Decoder(entry.value).field()? {
            Some((TABLE, field)) => {
                let (place, table) = self.table(field)?;
                let is_its_own = place == slot
                    && table.meta.keyspace == listing.meta.keyspace
                    && matches!(table.meta.role, Role::Data | Role::History);
                ensure(is_its_own, "a listing has a table of another run")
                    .map(|()| tables.push(table))
            }
            Some((VALUE_FILE, field)) => self.value_file(field),
            other => skip_unknown(other.map_or(0, |(tag, _)| tag)),
        };
        let damage = listing
            .walk(|entry, _| parse(entry).map_err(|error| error.at(&listing.file.path(), 0)))?;
        damage.into_iter().next().map_or(Ok(()), |damage| Err(damage.cause))?;
        Ok(Run { listing: Some(listing), ..Run::new(slot, tables) })
    }
}
