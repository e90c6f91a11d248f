//! An open database with the things that a call needs, and the rows in it.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mini_mvcc_lsm::{
    Db, Durability, Isolation, Options, Retention, Snapshot, Timestamp, Transaction, WriteBatch,
};
use mvcc_lsm_benches::system::scratch;
use tempfile::TempDir;

/// Every database starts with this many rows, in one commit.
pub const BASE_ROWS: u64 = 1000;
/// The row that calls read, and that axes pile versions and deletes on.
pub const HOT: u64 = 500;
pub const VALUE: [u8; 50] = [b'v'; 50];

pub fn key(number: u64) -> [u8; 9] {
    let mut key = [b'k'; 9];
    key[1..].copy_from_slice(&number.to_be_bytes());
    key
}

pub fn keys(numbers: Range<u64>) -> Range<[u8; 9]> {
    key(numbers.start)..key(numbers.end)
}

pub fn puts(numbers: Range<u64>) -> WriteBatch {
    batch(numbers, |batch, number| batch.put(key(number), VALUE))
}

pub fn batch(
    numbers: Range<u64>,
    add: impl Fn(&mut WriteBatch, u64) -> &mut WriteBatch,
) -> WriteBatch {
    let mut batch = WriteBatch::new();
    numbers.for_each(|number| _ = add(&mut batch, number));
    batch
}

pub struct Fixture {
    pub db: Db,
    pub options: Options,
    /// The size along the axis.
    pub n: u64,
    /// A readable timestamp for calls that read the past. At first, that of the base rows.
    pub past: Timestamp,
    pub snapshots: Vec<Snapshot>,
    /// A read-only handle.
    pub follower: Option<Db>,
    txn: Option<Transaction>,
    counter: u64,
    dir: TempDir,
}

impl Fixture {
    /// A new database with the base rows, which keeps all history.
    pub fn create(parent: &Path, options: Options, n: u64) -> Result<Self> {
        let options =
            options.durability(Durability::Buffered).initial_retention(Retention::Forever);
        let fixture = Self::open(scratch(parent)?, options, n)?;
        fixture.db.ingest((0..BASE_ROWS).map(|number| (key(number), VALUE)))?;
        Ok(fixture)
    }

    /// Opens a copy of this database, which must be closed.
    pub fn copy(&self, parent: &Path) -> Result<Self> {
        let dir = scratch(parent)?;
        let target = dir.path().join("db");
        fs::create_dir(&target)?;
        for entry in fs::read_dir(self.db.path())? {
            let entry = entry?;
            let (from, to) = (entry.path(), target.join(entry.file_name()));
            if from.extension().is_some_and(|extension| extension == "sst") {
                fs::hard_link(from, to)?;
            } else {
                fs::copy(from, to)?;
            }
        }
        Self::open(dir, self.options.clone(), self.n)
    }

    fn open(dir: TempDir, options: Options, n: u64) -> Result<Self> {
        let db = options.open(dir.path().join("db"))?;
        let (snapshots, follower, txn) = Default::default();
        Ok(Self { db, options, n, past: 1, snapshots, follower, txn, counter: 0, dir })
    }

    /// A serializable transaction, which stays open from its first use until [`commit`](Self::commit).
    pub fn txn(&mut self) -> &mut Transaction {
        self.txn.get_or_insert_with(|| self.db.begin_with(Isolation::Serializable))
    }

    pub fn commit(&mut self) -> Result<Timestamp> {
        Ok(self.txn.take().context("no transaction is open")?.commit()?)
    }

    /// The first of `count` rows that nothing has used, above those of every axis.
    pub fn unused(&mut self, count: u64) -> u64 {
        self.counter += count;
        (1 << 40) + self.counter - count
    }

    pub fn unused_path(&mut self) -> PathBuf {
        let name = self.unused(1).to_string();
        self.dir.path().join(name)
    }

    /// Calls `step` with each number below `n`.
    pub fn each<T>(
        &mut self,
        step: impl Fn(&mut Self, u64) -> mini_mvcc_lsm::Result<T>,
    ) -> Result<()> {
        Ok((0..self.n).try_for_each(|number| step(self, number).map(drop))?)
    }
}
