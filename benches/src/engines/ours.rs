//! mini-mvcc-lsm, with its defaults apart from the sizes that all engines share.

use std::path::Path;

use anyhow::Result;
use mini_mvcc_lsm::{Db, Durability, Error, Isolation, Options, Retention, Timestamp, WriteBatch};
use mvcc_lsm_benches::{Batch, Version};

use super::{BLOCK_BYTES, Engine, MEMTABLE_BYTES, Setup};

pub struct Ours {
    pub db: Db,
    pub isolation: Isolation,
}

impl Ours {
    pub fn new(db: Db) -> Self {
        Self { db, isolation: Isolation::default() }
    }

    pub fn options(setup: Setup) -> Options {
        Options::new()
            .cache_bytes(setup.cache_bytes)
            .memtable_bytes(MEMTABLE_BYTES)
            .block_bytes(BLOCK_BYTES)
            .durability(if setup.sync { Durability::Sync } else { Durability::Buffered })
            .retention(if setup.history { Retention::Forever } else { Retention::None })
    }

    fn commit(&self, rows: &Batch) -> Result<Timestamp> {
        let mut batch = WriteBatch::new();
        for (key, value) in rows.rows() {
            batch.put(key, value);
        }
        Ok(self.db.write(batch)?)
    }
}

impl Engine for Ours {
    type Moment<'a> = Timestamp;

    fn open(dir: &Path, setup: Setup) -> Result<Self> {
        Ok(Self::new(Self::options(setup).open(dir)?))
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.db.put(key, value)?;
        Ok(())
    }

    fn delete(&self, key: &[u8]) -> Result<()> {
        self.db.delete(key)?;
        Ok(())
    }

    fn add_one(&self, key: &[u8]) -> Result<bool> {
        self.db.add(key, 1)?;
        Ok(true)
    }

    fn write(&self, batch: &Batch) -> Result<()> {
        self.commit(batch).map(drop)
    }

    fn write_version(&self, batch: &Batch, _: Version) -> Result<Timestamp> {
        self.commit(batch)
    }

    fn get<T>(&self, key: &[u8], read: impl FnOnce(Option<&[u8]>) -> Result<T>) -> Result<T> {
        read(self.db.get(key)?.as_deref())
    }

    fn get_at(
        &self,
        key: &[u8],
        ts: &Timestamp,
        read: impl FnOnce(Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        read(self.db.get_at(key, *ts)?.as_deref())
    }

    fn scan(
        &self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut cursor = self.db.cursor(..);
        cursor.seek(start)?;
        while let Some((key, value)) = cursor.entry()
            && visit(key, value)?
        {
            cursor.next()?;
        }
        Ok(())
    }

    fn update(
        &self,
        keys: [&[u8]; 2],
        mut change: impl FnMut(usize, Option<&[u8]>, &mut Vec<u8>) -> Result<()>,
        buffer: &mut Vec<u8>,
    ) -> Result<bool> {
        let mut txn = self.db.begin_with(self.isolation);
        for (index, key) in keys.into_iter().enumerate() {
            change(index, txn.get(key)?.as_deref(), buffer)?;
            txn.put(key, &*buffer)?;
        }
        match txn.commit() {
            Ok(_) => Ok(true),
            Err(Error::Conflict { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn compact(&self) -> Result<()> {
        Ok(self.db.compact()?)
    }

    fn close(self) -> Result<()> {
        Ok(self.db.close()?)
    }
}
