//! One commit of an import: a batch while it is small, and an ingest from then on.

use std::time::Duration;

use mini_mvcc_lsm::{Db, Durability, Error, Expiry, Ingest, Keyspace, Timestamp, WriteBatch};

use super::record::Record;
use super::spool::{RangeDelete, Stamp};
use crate::failure::Result;

/// A commit that outgrows this is written straight into tables.
const LARGEST_BATCH_BYTES: usize = 4 << 20;

pub struct Commit<'a> {
    db: &'a Db,
    keyspaces: &'a [Keyspace],
    ranges: Vec<RangeDelete>,
    /// For the values that have no deadline of their own.
    ttl: Option<Duration>,
    message: &'a str,
    pending: Vec<Record>,
    pending_bytes: usize,
    ingest: Option<Ingest>,
}

impl<'a> Commit<'a> {
    pub fn new(
        db: &'a Db,
        keyspaces: &'a [Keyspace],
        ranges: Vec<RangeDelete>,
        ttl: Option<Duration>,
        message: &'a str,
    ) -> Self {
        Self {
            db,
            keyspaces,
            ranges,
            ttl,
            message,
            pending: Vec::new(),
            pending_bytes: 0,
            ingest: None,
        }
    }

    /// Records come keyspace by keyspace, with rising keys in each.
    pub fn add(&mut self, record: Record) -> Result<(), Error> {
        self.pending_bytes +=
            record.key.len() + record.value.as_ref().map_or(0, Vec::len) + size_of::<Record>();
        self.pending.push(record);
        if self.ingest.is_none()
            && self.pending_bytes > LARGEST_BATCH_BYTES
            && self.ranges.is_empty()
        {
            self.ingest = Some(self.db.begin_ingest()?);
        }
        let Some(ingest) = &mut self.ingest else { return Ok(()) };
        self.pending.drain(..).try_for_each(|record| {
            let mut ingest = ingest.on(&self.keyspaces[record.keyspace]);
            match (expiry(&record, self.ttl), record.value) {
                (Some(expiry), Some(value)) => ingest.put_expiring(record.key, value, expiry),
                (None, Some(value)) => ingest.put(record.key, value),
                (_, None) => ingest.delete(record.key),
            }
        })
    }

    pub fn is_empty(&self) -> bool {
        self.pending_bytes == 0 && self.ranges.iter().all(|(_, range)| range.is_empty())
    }

    pub fn finish(self, Stamp { ts, time, .. }: Stamp) -> Result<Timestamp> {
        if let Some(mut ingest) = self.ingest {
            ingest.message(self.message);
            if let Some(time) = time {
                ingest.time(time);
            }
            return Ok(if let Some(ts) = ts { ingest.commit_at(ts) } else { ingest.commit() }?);
        }
        let mut batch = WriteBatch::new();
        batch.durability(Durability::Buffered).message(self.message);
        if let Some(time) = time {
            batch.time(time);
        }
        for (keyspace, range) in self.ranges {
            batch.on(&self.keyspaces[keyspace]).delete_range(range);
        }
        for record in self.pending {
            let mut batch = batch.on(&self.keyspaces[record.keyspace]);
            match (expiry(&record, self.ttl), record.value) {
                (Some(expiry), Some(value)) => batch.put_expiring(record.key, value, expiry),
                (None, Some(value)) => batch.put(record.key, value),
                (_, None) => batch.delete(record.key),
            };
        }
        Ok(if let Some(ts) = ts { self.db.write_at(batch, ts) } else { self.db.write(batch) }?)
    }
}

fn expiry(record: &Record, ttl: Option<Duration>) -> Option<Expiry> {
    record.expires.map(Expiry::At).or(ttl.map(Expiry::After))
}
