//! Criterion benches of the hot paths, through the public API.

#![allow(missing_docs, clippy::unwrap_used, reason = "a bench has no callers and fails by panic")]

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use fastrand::Rng;
use mini_mvcc_lsm::{Db, Durability, Isolation, Options, Retention, Timestamp, WriteBatch};
use mvcc_lsm_benches::{Batch, Dataset, KeyShape, Slot, Version};
use tempfile::TempDir;

const ROWS: u64 = 100_000;

/// A database whose rows are all in the memtable.
struct Fixture {
    db: Db,
    data: Dataset,
    _dir: TempDir,
}

impl Fixture {
    fn new(retention: Retention) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let options = Options::new().durability(Durability::Buffered).retention(retention);
        let data = Dataset::new(ROWS, KeyShape::Decimal);
        let fixture = Self { db: options.open(dir.path()).unwrap(), data, _dir: dir };
        fixture.write(data.shuffled(0), 0);
        fixture
    }

    fn write(&self, slots: impl Iterator<Item = Slot>, version: Version) -> Timestamp {
        let (mut batch, mut buffer) = (WriteBatch::new(), Vec::new());
        for slot in slots {
            batch.put(self.data.key(slot), self.data.value(slot, version, &mut buffer));
        }
        self.db.write(batch).unwrap()
    }
}

fn writes(c: &mut Criterion) {
    let (mut group, mut rng) = (c.benchmark_group("write"), Rng::with_seed(0));
    let mut buffer = Vec::new();

    let Fixture { db, data, _dir } = Fixture::new(Retention::None);
    group.throughput(Throughput::Elements(1)).bench_function("put", |b| {
        b.iter(|| {
            let slot = data.random(&mut rng);
            db.put(data.key(slot), data.value(slot, 1, &mut buffer)).unwrap()
        });
    });
    db.close().unwrap();

    let fixture = Fixture::new(Retention::None);
    group.throughput(Throughput::Elements(Batch::ROWS as u64)).bench_function("batch", |b| {
        b.iter(|| fixture.write((0..Batch::ROWS).map(|_| data.random(&mut rng)), 1));
    });
}

fn transactions(c: &mut Criterion) {
    let (mut group, mut rng) = (c.benchmark_group("transaction"), Rng::with_seed(0));
    let mut buffer = Vec::new();
    for isolation in [Isolation::ReadCommitted, Isolation::Snapshot, Isolation::Serializable] {
        let Fixture { db, data, .. } = &Fixture::new(Retention::None);
        group.bench_function(format!("{isolation:?}"), |b| {
            b.iter(|| {
                let mut txn = db.begin_with(isolation);
                for slot in [data.random(&mut rng), data.random(&mut rng)] {
                    let key = data.key(slot);
                    let old = data.version_of(slot, txn.get(key).unwrap().as_deref()).unwrap();
                    txn.put(key, data.value(slot, old + 1, &mut buffer)).unwrap();
                }
                txn.commit().unwrap()
            });
        });
    }
}

fn reads(c: &mut Criterion) {
    let fixture = Fixture::new(Retention::None);
    reads_from(c, "memtable", &fixture);
    fixture.db.compact().unwrap();
    reads_from(c, "tables", &fixture);
}

fn reads_from(c: &mut Criterion, place: &str, Fixture { db, data, .. }: &Fixture) {
    let (mut group, mut rng) = (c.benchmark_group(place), Rng::with_seed(0));
    let get =
        |slot, expected| data.check(slot, expected, db.get(data.key(slot)).unwrap().as_deref());
    let walk = |start: Slot, rows: u64| {
        let mut cursor = db.cursor(..);
        cursor.seek(data.key(start)).unwrap();
        for slot in (start..start + 2 * rows).step_by(2) {
            let (key, value) = cursor.entry().unwrap();
            data.check_stamp(slot, 0, key, value).unwrap();
            cursor.next().unwrap();
        }
    };
    let count = |rows: &mut dyn Iterator<Item = mini_mvcc_lsm::Result<_>>| {
        assert_eq!(rows.map(|row| black_box(row.unwrap())).fold(0, |n, _| n + 1), ROWS);
    };

    group.throughput(Throughput::Elements(1));
    group.bench_function("get", |b| b.iter(|| get(data.random(&mut rng), Some(0)).unwrap()));
    group
        .bench_function("get absent", |b| b.iter(|| get(data.random(&mut rng) + 1, None).unwrap()));
    group.bench_function("seek and read 100", |b| b.iter(|| walk(2 * rng.u64(..ROWS - 100), 100)));
    group.throughput(Throughput::Elements(ROWS)).sample_size(20);
    group.bench_function("cursor", |b| b.iter(|| walk(0, ROWS)));
    group.bench_function("scan", |b| b.iter(|| count(&mut db.scan(..))));
    group.bench_function("scan backwards", |b| b.iter(|| count(&mut db.scan(..).rev())));
}

fn history(c: &mut Criterion) {
    const KEYS: u64 = 1000;
    let fixture = Fixture::new(Retention::Forever);
    let Fixture { db, data, .. } = &fixture;
    let mut commits = vec![db.latest_ts()];
    commits
        .extend((1..100).map(|version| fixture.write(data.sorted().take(KEYS as usize), version)));
    db.compact().unwrap();

    let (mut group, mut rng) = (c.benchmark_group("history"), Rng::with_seed(0));
    group.bench_function("snapshot", |b| b.iter(|| db.snapshot()));
    group.bench_function("get at a past timestamp", |b| {
        b.iter(|| {
            let (slot, version) = (2 * rng.u64(..KEYS), rng.u32(..100));
            let value = db.get_at(data.key(slot), commits[version as usize]).unwrap();
            data.check(slot, Some(version), value.as_deref()).unwrap();
        });
    });
    group.bench_function("diff of one commit", |b| {
        let diff = || db.diff(.., commits[98], commits[99]).unwrap().map(Result::unwrap);
        b.iter(|| assert_eq!(diff().fold(0, |n, _| n + 1), KEYS));
    });
}

criterion_group!(benches, writes, transactions, reads, history);
criterion_main!(benches);
