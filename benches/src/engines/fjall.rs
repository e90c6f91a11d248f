//! fjall, with its default compression. Only transactions go through its transaction layer.

use std::path::Path;

use anyhow::Result;
use fjall::config::BlockSizePolicy;
use fjall::{
    Keyspace, KeyspaceCreateOptions, OptimisticTxDatabase, PersistMode, Readable, Snapshot,
};
use mvcc_lsm_benches::{Batch, Version};

use super::{BLOCK_BYTES, Engine, MEMTABLE_BYTES, Setup};

pub struct Fjall {
    rows: Keyspace,
    db: OptimisticTxDatabase,
    persist: PersistMode,
}

impl Fjall {
    fn commit<'a>(&self, rows: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])>) -> Result<()> {
        let mut batch = fjall::OwnedWriteBatch::with_capacity(self.db.inner().clone(), rows.len());
        rows.for_each(|(key, value)| batch.insert(&self.rows, key, value));
        Ok(batch.durability(Some(self.persist)).commit()?)
    }
}

impl Engine for Fjall {
    type Moment<'a> = Snapshot;

    fn open(dir: &Path, setup: Setup) -> Result<Self> {
        let db = OptimisticTxDatabase::builder(dir).cache_size(setup.cache_bytes as u64).open()?;
        let rows = db.keyspace("rows", || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(MEMTABLE_BYTES as u64)
                .data_block_size_policy(BlockSizePolicy::all(BLOCK_BYTES as u32))
                .with_kv_separation(setup.separation.then(fjall::KvSeparationOptions::default))
        })?;
        let persist = if setup.sync { PersistMode::SyncData } else { PersistMode::Buffer };
        Ok(Self { rows: rows.inner().clone(), db, persist })
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        match self.persist {
            PersistMode::Buffer => Ok(self.rows.insert(key, value)?),
            _ => self.commit(std::iter::once((key, value))),
        }
    }

    fn delete(&self, key: &[u8]) -> Result<()> {
        Ok(self.rows.remove(key)?)
    }

    fn write(&self, batch: &Batch) -> Result<()> {
        self.commit(batch.rows())
    }

    fn write_version(&self, batch: &Batch, _: Version) -> Result<Snapshot> {
        self.write(batch)?;
        Ok(self.db.read_tx())
    }

    fn get<T>(&self, key: &[u8], read: impl FnOnce(Option<&[u8]>) -> Result<T>) -> Result<T> {
        read(self.rows.get(key)?.as_deref())
    }

    fn get_at(
        &self,
        key: &[u8],
        snapshot: &Snapshot,
        read: impl FnOnce(Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        read(snapshot.get(&self.rows, key)?.as_deref())
    }

    fn scan(
        &self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        for row in self.rows.range(start..) {
            let (key, value) = row.into_inner()?;
            if !visit(&key, &value)? {
                break;
            }
        }
        Ok(())
    }

    fn update(
        &self,
        keys: [&[u8]; 2],
        mut change: impl FnMut(usize, Option<&[u8]>, &mut Vec<u8>) -> Result<()>,
        buffer: &mut Vec<u8>,
    ) -> Result<bool> {
        let mut txn = self.db.write_tx()?.durability(Some(self.persist));
        for (index, key) in keys.into_iter().enumerate() {
            change(index, txn.get(&self.rows, key)?.as_deref(), buffer)?;
            txn.insert(&self.rows, key, &buffer[..]);
        }
        Ok(txn.commit()?.is_ok())
    }

    fn compact(&self) -> Result<()> {
        self.rows.rotate_memtable_and_wait()?;
        Ok(self.rows.major_compact()?)
    }

    fn close(self) -> Result<()> {
        Ok(self.db.persist(PersistMode::SyncAll)?)
    }
}
