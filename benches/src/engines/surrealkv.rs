//! SurrealKV, with its default compression. It reads and writes only through transactions, so each
//! call takes the lightest kind that will do. Its async commit is awaited from the calling thread.

use std::path::Path;

use anyhow::Result;
use mvcc_lsm_benches::{Batch, Version};
use surrealkv::{
    CompactRangeOptions, Durability, Error, LSMIterator, Mode, Transaction, Tree, TreeBuilder,
};
use tokio::runtime::Runtime;

use super::{BLOCK_BYTES, Engine, MEMTABLE_BYTES, Setup};

pub struct SurrealKv {
    tree: Tree,
    runtime: Runtime,
    durability: Durability,
}

impl SurrealKv {
    /// Gives `false` if the transaction has to be run again.
    fn commit(&self, mut txn: Transaction) -> Result<bool> {
        txn.set_durability(self.durability);
        match self.runtime.block_on(txn.commit()) {
            Ok(()) => Ok(true),
            Err(Error::TransactionWriteConflict | Error::TransactionRetry) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn write_blindly(&self, fill: impl Fn(&mut Transaction) -> Result<(), Error>) -> Result<()> {
        loop {
            let mut txn = self.tree.begin_with_mode(Mode::WriteOnly)?;
            fill(&mut txn)?;
            if self.commit(txn)? {
                return Ok(());
            }
        }
    }
}

impl Engine for SurrealKv {
    type Moment<'a> = u64;

    fn open(dir: &Path, setup: Setup) -> Result<Self> {
        let runtime = Runtime::new()?;
        let builder = TreeBuilder::new()
            .with_path(dir.to_owned())
            .with_block_cache_capacity(setup.cache_bytes as u64)
            .with_max_memtable_size(MEMTABLE_BYTES)
            .with_block_size(BLOCK_BYTES);
        // A retention of 0 keeps every version.
        let builder = if setup.history { builder.with_versioning(true, 0) } else { builder };
        let builder = if setup.separation { builder.with_enable_vlog(true) } else { builder };
        let tree = runtime.block_on(builder.build_async())?;
        let durability = if setup.sync { Durability::Immediate } else { Durability::Eventual };
        Ok(Self { tree, runtime, durability })
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write_blindly(|txn| txn.set(key, value))
    }

    fn delete(&self, key: &[u8]) -> Result<()> {
        self.write_blindly(|txn| txn.delete(key))
    }

    fn write(&self, batch: &Batch) -> Result<()> {
        self.write_blindly(|txn| batch.rows().try_for_each(|(key, value)| txn.set(key, value)))
    }

    fn write_version(&self, batch: &Batch, version: Version) -> Result<u64> {
        let ts = u64::from(version) + 1;
        self.write_blindly(|txn| batch.rows().try_for_each(|(k, v)| txn.set_at(k, v, ts)))?;
        Ok(ts)
    }

    fn get<T>(&self, key: &[u8], read: impl FnOnce(Option<&[u8]>) -> Result<T>) -> Result<T> {
        read(self.tree.begin_with_mode(Mode::ReadOnly)?.get(key)?.as_deref())
    }

    fn get_at(
        &self,
        key: &[u8],
        ts: &u64,
        read: impl FnOnce(Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        read(self.tree.begin_with_mode(Mode::ReadOnly)?.get_at(key, *ts)?.as_deref())
    }

    fn scan(
        &self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let txn = self.tree.begin_with_mode(Mode::ReadOnly)?;
        let mut rows = txn.scan(start..)?;
        let mut valid = rows.seek_first()?;
        while valid && visit(rows.key().user_key(), &rows.value_ref()?)? {
            valid = rows.next()?;
        }
        Ok(())
    }

    fn update(
        &self,
        keys: [&[u8]; 2],
        mut change: impl FnMut(usize, Option<&[u8]>, &mut Vec<u8>) -> Result<()>,
        buffer: &mut Vec<u8>,
    ) -> Result<bool> {
        let mut txn = self.tree.begin()?;
        for (index, key) in keys.into_iter().enumerate() {
            change(index, txn.get(key)?.as_deref(), buffer)?;
            txn.set(key, &buffer[..])?;
        }
        self.commit(txn)
    }

    fn compact(&self) -> Result<()> {
        let _context = self.runtime.enter();
        Ok(self.tree.compact_range(None, None, &CompactRangeOptions::default())?)
    }

    fn close(self) -> Result<()> {
        Ok(self.runtime.block_on(self.tree.close())?)
    }
}
