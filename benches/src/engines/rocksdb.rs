//! RocksDB as an `OptimisticTransactionDB`, with LZ4, 10 Bloom bits, the hyper clock cache, the block
//! hash index, pinned gets and the raw iterator. Option objects are made once, not for each call.

use std::path::Path;

use anyhow::Result;
use mvcc_lsm_benches::{Batch, Version};
use rocksdb::{
    BlockBasedOptions, Cache, DBCompressionType, DataBlockIndexType, ErrorKind, MergeOperands,
    OptimisticTransactionDB, OptimisticTransactionOptions, Options, ReadOptions,
    SnapshotWithThreadMode, WriteBatchWithTransaction, WriteOptions,
};

use super::{BLOCK_BYTES, Engine, MEMTABLE_BYTES, Setup};

pub struct RocksDb {
    db: OptimisticTransactionDB,
    read: ReadOptions,
    write: WriteOptions,
    transaction: OptimisticTransactionOptions,
}

pub struct Moment<'a> {
    read: ReadOptions,
    /// `read` points to it.
    _snapshot: SnapshotWithThreadMode<'a, OptimisticTransactionDB>,
}

fn sum(_key: &[u8], stored: Option<&[u8]>, operands: &MergeOperands) -> Option<Vec<u8>> {
    let numbers = stored
        .into_iter()
        .chain(operands)
        .map(|text| str::from_utf8(text).ok()?.parse::<i64>().ok());
    Some(numbers.sum::<Option<i64>>()?.to_string().into_bytes())
}

impl Engine for RocksDb {
    type Moment<'a> = Moment<'a>;

    fn open(dir: &Path, setup: Setup) -> Result<Self> {
        let mut table = BlockBasedOptions::default();
        table.set_block_size(BLOCK_BYTES);
        table.set_bloom_filter(10.0, false);
        let cache = Cache::new_hyper_clock_cache(setup.cache_bytes, BLOCK_BYTES);
        table.set_block_cache(&cache);
        table.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);

        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_write_buffer_size(MEMTABLE_BYTES);
        options.set_compression_type(DBCompressionType::Lz4);
        options.set_block_based_table_factory(&table);
        options.set_merge_operator_associative("sum", sum);
        if setup.reads_counters {
            // Otherwise each read adds up every operand in the memtable.
            options.set_max_successive_merges(16);
        }
        if setup.separation {
            options.set_enable_blob_files(true);
            options.set_min_blob_size(BLOCK_BYTES as u64);
            options.set_enable_blob_gc(true);
            options.set_blob_cache(&cache);
        }

        let mut write = WriteOptions::default();
        write.set_sync(setup.sync);
        Ok(Self {
            db: OptimisticTransactionDB::open(&options, dir)?,
            read: ReadOptions::default(),
            write,
            transaction: OptimisticTransactionOptions::default(),
        })
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.db.put_opt(key, value, &self.write)?)
    }

    fn delete(&self, key: &[u8]) -> Result<()> {
        Ok(self.db.delete_opt(key, &self.write)?)
    }

    fn add_one(&self, key: &[u8]) -> Result<bool> {
        self.db.merge_opt(key, b"1", &self.write)?;
        Ok(true)
    }

    fn write(&self, rows: &Batch) -> Result<()> {
        let mut batch = WriteBatchWithTransaction::<true>::default();
        rows.rows().for_each(|(key, value)| batch.put(key, value));
        Ok(self.db.write_opt(batch, &self.write)?)
    }

    fn write_version(&self, batch: &Batch, _: Version) -> Result<Moment<'_>> {
        self.write(batch)?;
        let (snapshot, mut read) = (self.db.snapshot(), ReadOptions::default());
        read.set_snapshot(&snapshot);
        Ok(Moment { read, _snapshot: snapshot })
    }

    fn get<T>(&self, key: &[u8], read: impl FnOnce(Option<&[u8]>) -> Result<T>) -> Result<T> {
        read(self.db.get_pinned_opt(key, &self.read)?.as_deref())
    }

    fn get_at(
        &self,
        key: &[u8],
        moment: &Moment<'_>,
        read: impl FnOnce(Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        read(self.db.get_pinned_opt(key, &moment.read)?.as_deref())
    }

    fn scan(
        &self,
        start: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut rows = self.db.raw_iterator();
        rows.seek(start);
        while let Some((key, value)) = rows.item()
            && visit(key, value)?
        {
            rows.next();
        }
        Ok(rows.status()?)
    }

    fn update(
        &self,
        keys: [&[u8]; 2],
        mut change: impl FnMut(usize, Option<&[u8]>, &mut Vec<u8>) -> Result<()>,
        buffer: &mut Vec<u8>,
    ) -> Result<bool> {
        let txn = self.db.transaction_opt(&self.write, &self.transaction);
        for (index, key) in keys.into_iter().enumerate() {
            change(
                index,
                txn.get_pinned_for_update_opt(key, true, &self.read)?.as_deref(),
                buffer,
            )?;
            txn.put(key, &*buffer)?;
        }
        match txn.commit() {
            Ok(()) => Ok(true),
            Err(error) if matches!(error.kind(), ErrorKind::Busy | ErrorKind::TryAgain) => {
                Ok(false)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn compact(&self) -> Result<()> {
        self.db.flush()?;
        self.db.compact_range(None::<&[u8]>, None::<&[u8]>);
        Ok(())
    }

    fn close(self) -> Result<()> {
        Ok(self.db.flush_wal(true)?)
    }
}
