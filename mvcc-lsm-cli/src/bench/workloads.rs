//! What `bench` measures. Every read is checked.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use mini_mvcc_lsm::{Db, Durability, Isolation, Options, Retention, WriteBatch};

use crate::failure::{Failure, Result};
use crate::interrupt;

pub struct Workload {
    pub name: &'static str,
    pub description: &'static str,
    /// Not timed.
    pub prepare: fn(&mut Bench) -> Result<Db>,
    /// Returns the number of operations.
    pub run: fn(&Bench, &Db) -> Result<u64>,
}

#[rustfmt::skip]
pub const WORKLOADS: [Workload; 12] = [
    Workload { name: "put", description: "one row a commit", prepare: Bench::empty, run: |bench, db| bench.load(db, 1) },
    Workload { name: "ingest", description: "sorted rows, one commit", prepare: Bench::empty, run: Bench::ingest },
    Workload { name: "batch", description: "1,000 rows a commit", prepare: Bench::empty, run: |bench, db| bench.load(db, 1000) },
    Workload { name: "get", description: "compacted, cache warm", prepare: Bench::warm, run: |bench, db| bench.get(db, 1) },
    Workload { name: "get-2", description: "the same, 2 threads", prepare: Bench::current, run: |bench, db| bench.get(db, 2) },
    Workload { name: "get-absent", description: "a key that is not there", prepare: Bench::current, run: Bench::get_absent },
    Workload { name: "scan", description: "rows of a full scan", prepare: Bench::current, run: Bench::scan },
    Workload { name: "seek", description: "seek and read 100 rows", prepare: Bench::current, run: Bench::seek },
    Workload { name: "transaction", description: "read 2, write 2, 2 threads", prepare: Bench::current, run: Bench::transact },
    Workload { name: "get-past", description: "one of a key's 100 versions", prepare: Bench::versioned, run: Bench::get_past },
    Workload { name: "sync-put", description: "waits for the disk", prepare: Bench::empty, run: |bench, db| bench.sync_put(db, 1) },
    Workload { name: "sync-put-16", description: "the same, 16 threads", prepare: Bench::empty, run: |bench, db| bench.sync_put(db, 16) },
];

const VERSIONS: u32 = 100;
/// Disks differ too much for a fixed number of syncs.
const LONGEST_SYNC_RUN: Duration = Duration::from_secs(2);

pub struct Bench {
    directory: PathBuf,
    rows: u32,
    db: Option<Db>,
}

impl Bench {
    pub fn new(parent: &Path, rows: u32) -> Self {
        Self { directory: parent.join("db"), rows, db: None }
    }

    pub fn discard(&mut self) -> Result {
        let Some(db) = self.db.take() else { return Ok(()) };
        db.close()?;
        std::fs::remove_dir_all(&self.directory)
            .map_err(|cause| Failure::file("remove", &self.directory, &cause))
    }

    fn empty(&mut self) -> Result<Db> {
        self.discard()?;
        self.current()
    }

    /// The database as the workload before left it.
    fn current(&mut self) -> Result<Db> {
        let options = Options::new().cache_bytes(512 << 20).durability(Durability::Buffered);
        let db = self.db.take().map_or_else(|| options.open(&self.directory), Ok)?;
        Ok(self.db.insert(db).clone())
    }

    fn warm(&mut self) -> Result<Db> {
        let db = self.current()?;
        db.compact()?;
        self.get(&db, 1).map(|_| db)
    }

    /// Commit `n` sets every key to `value(n)`.
    fn versioned(&mut self) -> Result<Db> {
        let db = self.empty()?;
        db.set_retention(Retention::Forever)?;
        for version in 1..=VERSIONS {
            let mut batch = WriteBatch::new();
            (0..self.rows / VERSIONS).for_each(|row| _ = batch.put(key(row), value(version)));
            db.write(batch)?;
        }
        db.compact()?;
        self.get_past(&db).map(|_| db)
    }

    fn load(&self, db: &Db, rows_a_commit: u32) -> Result<u64> {
        for first in (0..self.rows).step_by(rows_a_commit as usize) {
            interrupt::check()?;
            let mut batch = WriteBatch::new();
            for index in first..first.saturating_add(rows_a_commit).min(self.rows) {
                // A prime above any number of rows visits each row once, in scattered order.
                let row =
                    (u128::from(index) * 11_400_714_819_323_198_549 % u128::from(self.rows)) as u32;
                batch.put(key(row), value(row));
            }
            db.write(batch)?;
        }
        Ok(self.rows.into())
    }

    fn ingest(&self, db: &Db) -> Result<u64> {
        db.ingest((0..self.rows).map(|row| (key(row), value(row))))?;
        Ok(self.rows.into())
    }

    fn get(&self, db: &Db, threads: u32) -> Result<u64> {
        repeat(threads, self.rows, |random| {
            let row = random.u32(..self.rows);
            confirm(db.get(key(row))?.is_some_and(|found| *found == value(row)))
        })
    }

    fn get_absent(&self, db: &Db) -> Result<u64> {
        repeat(1, self.rows, |random| {
            let mut absent = key(random.u32(..self.rows));
            absent[15] += 1;
            confirm(db.get(absent)?.is_none())
        })
    }

    fn get_past(&self, db: &Db) -> Result<u64> {
        repeat(1, self.rows, |random| {
            let version = random.u32(1..=VERSIONS);
            let found = db.get_at(key(random.u32(..self.rows / VERSIONS)), version.into())?;
            confirm(found.is_some_and(|found| *found == value(version)))
        })
    }

    fn scan(&self, db: &Db) -> Result<u64> {
        read_rows(db, 0, self.rows).map(|_| self.rows.into())
    }

    fn seek(&self, db: &Db) -> Result<u64> {
        repeat(1, self.rows / 20, |random| read_rows(db, random.u32(..=self.rows - 100), 100))
    }

    fn transact(&self, db: &Db) -> Result<u64> {
        repeat(2, self.rows / 5, |random| {
            let [a, b] = [(); 2].map(|()| key(random.u32(..self.rows.min(100_000))));
            confirm(db.transact(Isolation::Snapshot, |txn| {
                let (Some(of_a), Some(of_b)) = (txn.get(a)?, txn.get(b)?) else { return Ok(false) };
                txn.put(a, of_b).and_then(|()| txn.put(b, of_a)).map(|()| true)
            })?)
        })
    }

    fn sync_put(&self, db: &Db, threads: u32) -> Result<u64> {
        let start = Instant::now();
        repeat(threads, self.rows / 5, |random| {
            let (row, mut batch) = (random.u32(..self.rows), WriteBatch::new());
            batch.durability(Durability::Sync).put(key(row), value(row));
            db.write(batch)?;
            Ok(start.elapsed() < LONGEST_SYNC_RUN)
        })
    }
}

fn read_rows(db: &Db, first: u32, count: u32) -> Result<bool> {
    let mut cursor = db.cursor(..);
    cursor.seek(key(first))?;
    for row in first..first + count {
        confirm(
            cursor
                .entry()
                .is_some_and(|(_, value)| value.len() == 100 && value[..4] == row.to_le_bytes()),
        )?;
        cursor.next()?;
    }
    Ok(true)
}

/// Runs `step` about `times` times over all threads, or until it returns false, and counts the runs.
fn repeat(
    threads: u32,
    times: u32,
    step: impl Fn(&mut fastrand::Rng) -> Result<bool> + Sync,
) -> Result<u64> {
    let work = || {
        let (mut random, mut done) = (fastrand::Rng::new(), 1);
        while step(&mut random)? && done < u64::from(times / threads) {
            interrupt::check()?;
            done += 1;
        }
        Ok(done)
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .sum()
    })
}

fn confirm(is_right: bool) -> Result<bool> {
    if is_right { Ok(true) } else { Err(Failure::other("failed", "a read gave a wrong answer")) }
}

/// Sixteen digits. They are even numbers, so absent keys lie between them.
fn key(row: u32) -> [u8; 16] {
    let (mut key, mut rest) = ([b'0'; 16], u64::from(row) * 2);
    for digit in key.iter_mut().rev() {
        *digit += (rest % 10) as u8;
        rest /= 10;
    }
    key
}

/// The row's number and random bytes, twice, so that it compresses by half.
fn value(row: u32) -> [u8; 100] {
    let mut value = [0; 100];
    fastrand::Rng::with_seed(row.into()).fill(&mut value[..50]);
    value[..4].copy_from_slice(&row.to_le_bytes());
    value.copy_within(..50, 50);
    value
}
