//! The things that a call's cost may depend on, each with its set-up and with what its jobs need.

use std::ops::Range;

use anyhow::Result;
use mini_mvcc_lsm::{Db, Isolation, LockMode, Options, Retention};

use crate::calls::{CALLS, Call, Run, Step, call, drain, once, repeated, used};
use crate::fixture::{BASE_ROWS, Fixture, HOT, VALUE, batch, key, keys, puts};

pub struct Axis {
    pub name: &'static str,
    pub usual: u64,
    pub options: fn() -> Options,
    /// Runs once, on a database that is then closed and copied for each call.
    pub store: Step,
    /// Runs on each copy, for what a restart would not keep as it is.
    pub set_up: Step,
    /// Calls that make sense along this axis only.
    own: &'static [Call],
    /// Lists of the calls whose job is linear. All others need constant or logarithmic time.
    pub linear: &'static [&'static str],
}

impl Axis {
    pub fn calls(&self) -> impl Iterator<Item = &Call> {
        let is_threads = self.own.iter().any(|call| matches!(call.run, Run::Threads(_)));
        self.own.iter().chain(if is_threads { &[] } else { CALLS })
    }
}

const PLAIN: Axis = Axis {
    name: "",
    usual: 2000,
    options: Options::new,
    store: |_| Ok(()),
    set_up: |_| Ok(()),
    own: &[],
    linear: &[],
};

const SET_UP: Call = call("set-up", Run::SetUp);

/// These go through all that is stored.
const WHOLE: &str = "scan-all reclaim compact gc_before space verify salvage";
/// These go through all that is in the memtable.
const UNFLUSHED: &str = "set-up flush settle checkpoint open-read-only close";
/// Range deletes are held in memory, so opening reads them all.
const RANGES: &str = "open open-read-only checkpoint";

pub const AXES: &[Axis] = &[
    Axis {
        name: "rows",
        usual: 10_000,
        store: |f| {
            f.db.write(puts(BASE_ROWS..f.n))?;
            used(f.db.compact()?)
        },
        linear: &[WHOLE],
        ..PLAIN
    },
    Axis {
        name: "unflushed-rows",
        set_up: |f| f.each(|f, i| f.db.put(key(BASE_ROWS + i), VALUE)),
        own: &[SET_UP],
        linear: &[WHOLE, UNFLUSHED],
        ..PLAIN
    },
    Axis {
        name: "versions",
        usual: 5000,
        store: |f| {
            overwrite(f)?;
            used(f.db.compact()?)
        },
        set_up: look_halfway_back,
        own: &[repeated("history-all", |f| drain(f.db.history(key(HOT))))],
        linear: &[WHOLE, "history-all"],
        ..PLAIN
    },
    Axis {
        name: "unflushed-versions",
        set_up: |f| overwrite(f).and_then(|()| look_halfway_back(f)),
        own: &[SET_UP],
        linear: &[WHOLE, UNFLUSHED],
        ..PLAIN
    },
    Axis {
        name: "deletes",
        usual: 5000,
        store: |f| {
            f.db.write(puts(HOT..HOT + f.n))?;
            f.db.write(batch(HOT..HOT + f.n, |batch, i| batch.delete(key(i))))?;
            used(f.db.compact()?)
        },
        linear: &[WHOLE, "snapshot_at"],
        ..PLAIN
    },
    Axis {
        name: "range-deletes",
        store: |f| {
            f.each(|f, i| f.db.delete_range(apart(i)))?;
            used(f.db.flush()?)
        },
        own: &[
            once("flush-range", |f| used(f.db.flush()?))
                .after(|f| used(f.db.delete_range(apart(0))?)),
            once("commit-ranges", |f| used(f.commit()?)).after(|f| {
                let first = f.unused(2 * f.n);
                f.each(|f, i| f.txn().delete_range(apart(first + 2 * i)))?;
                used(f.db.write(batch(0..f.n, |batch, i| {
                    batch.delete_range(apart(first + 2 * i + 1))
                }))?)
            }),
        ],
        linear: &[WHOLE, RANGES, "commit-ranges"],
        ..PLAIN
    },
    Axis {
        name: "nested-range-deletes",
        set_up: |f| f.each(|f, i| f.db.delete_range(keys(HOT..BASE_ROWS + i))),
        own: &[SET_UP],
        // Each of them touches the row that `diff` and `revert` are asked about.
        linear: &[WHOLE, UNFLUSHED, RANGES, "diff revert"],
        ..PLAIN
    },
    Axis {
        name: "repeated-range-deletes",
        set_up: |f| delete_twice(f, apart, apart),
        own: &[SET_UP],
        linear: &[WHOLE, UNFLUSHED, RANGES],
        ..PLAIN
    },
    Axis {
        name: "staggered-range-deletes",
        set_up: |f| {
            let overlapping = |i| keys(BASE_ROWS + 2 * i..BASE_ROWS + 2 * i + 100);
            delete_twice(f, overlapping, |i| keys(BASE_ROWS + 2 * i + 1..BASE_ROWS + 2 * i + 4))
        },
        own: &[SET_UP],
        linear: &[WHOLE, UNFLUSHED, RANGES],
        ..PLAIN
    },
    Axis {
        name: "batch-size",
        set_up: |f| used(f.db.write(puts(BASE_ROWS..BASE_ROWS + f.n))?),
        own: &[
            SET_UP,
            once("write-with-ranges", |f| {
                used(f.db.write(batch(0..f.n, |batch, i| {
                    batch.put(key(i), VALUE).delete_range(..key(i))
                }))?)
            }),
            once("begin_ingest", |f| {
                let mut ingest = f.db.begin_ingest()?;
                (0..f.n).try_for_each(|i| ingest.put(key(i), VALUE))?;
                used(ingest.commit()?)
            }),
            once("revert-all", |f| used(f.db.revert(.., f.past)?)),
        ],
        linear: &[WHOLE, UNFLUSHED, "write-with-ranges begin_ingest revert-all"],
        ..PLAIN
    },
    Axis {
        name: "batches",
        usual: 5,
        set_up: |f| f.each(|f, i| f.db.write(puts((i + 1) * BASE_ROWS..(i + 2) * BASE_ROWS))),
        own: &[SET_UP],
        linear: &[WHOLE, UNFLUSHED],
        ..PLAIN
    },
    Axis {
        name: "tables",
        usual: 10,
        options: || Options::new().table_bytes(1),
        store: |f| {
            // A table ends with its first block, which one such value fills.
            let rows = (BASE_ROWS..BASE_ROWS + 2 * f.n).map(|i| (key(i), [0; 4096]));
            f.db.ingest(rows)?;
            used(f.db.compact()?)
        },
        linear: &[WHOLE, "checkpoint open open-read-only"],
        ..PLAIN
    },
    Axis {
        name: "keyspaces",
        usual: 30,
        store: |f| {
            f.each(|f, i| f.db.keyspace(i.to_string())?.put(key(HOT), VALUE))?;
            used(f.db.flush()?)
        },
        own: &[
            repeated("keyspace", |f| used(f.db.keyspace("7")?.put(key(HOT), VALUE)?)),
            repeated("keyspaces", |f| used(f.db.keyspaces())),
            once("create-keyspace", |f| used(f.db.keyspace("new")?)),
            once("drop_keyspace", |f| used(f.db.drop_keyspace("7")?)),
        ],
        // A resume looks for every file.
        linear: &[WHOLE, "keyspaces stats checkpoint open open-read-only resume"],
        ..PLAIN
    },
    Axis {
        name: "pins",
        usual: 100,
        store: |f| {
            f.each(|f, i| f.db.pin(format!("pin-{i:09}"), f.db.put(key(HOT), i.to_be_bytes())?))?;
            forget_history(f)
        },
        set_up: |f| {
            f.past = f.n + 1;
            Ok(())
        },
        linear: &[WHOLE, "pins checkpoint open open-read-only"],
        ..PLAIN
    },
    Axis {
        name: "readers",
        usual: 1000,
        set_up: |f| {
            f.each(|f, _| {
                f.past = f.db.put(key(0), VALUE)?;
                f.snapshots.push(f.db.snapshot());
                Ok(())
            })?;
            forget_history(f)
        },
        own: &[SET_UP],
        // A job that drops versions has to know every reader.
        linear: &[WHOLE, "set-up flush settle close"],
        ..PLAIN
    },
    Axis {
        name: "savepoints",
        usual: 1000,
        set_up: |f| {
            f.each(|f, i| {
                f.txn().savepoint();
                f.txn().put(key(i), VALUE)?;
                f.txn().delete_range(apart(1 << 20 | i))
            })
        },
        own: &[SET_UP],
        linear: &["set-up commit"],
        ..PLAIN
    },
    Axis {
        name: "value-size",
        usual: 100_000,
        options: || Options::new().cache_bytes(0),
        store: |f| {
            let value: Vec<_> =
                std::iter::repeat_with(|| fastrand::u8(..)).take(f.n as usize).collect();
            f.db.put(key(HOT + 1), value)?;
            used(f.db.compact()?)
        },
        // These return or check the large value. The others are about its neighbour.
        linear: &["get_many scan scan-all cursor txn-scan verify salvage"],
        ..PLAIN
    },
    Axis {
        name: "waiting-threads",
        usual: 20,
        own: &[
            call("put", Run::Threads(|db, i| used(db.put(key(i), VALUE)?))),
            call("sync", Run::Threads(|db, i| used((db.put(key(i), VALUE)?, db.sync()?)))),
            call("lock", Run::Threads(lock_own_row_then_shared)),
            call(
                "compare_and_swap",
                Run::Threads(|db, _| {
                    used(db.compare_and_swap(key(HOT), Some(&VALUE), Some(&VALUE))?)
                }),
            ),
            call(
                "transact",
                Run::Threads(|db, _| {
                    db.transact(Isolation::Snapshot, |txn| used(txn.put(key(HOT), VALUE)?))
                }),
            ),
        ],
        ..PLAIN
    },
];

fn overwrite(f: &mut Fixture) -> Result<()> {
    f.each(|f, i| f.db.put(key(HOT), i.to_be_bytes()))
}

fn look_halfway_back(f: &mut Fixture) -> Result<()> {
    f.past = f.db.latest_ts() / 2;
    Ok(())
}

/// Raises the oldest timestamp past all that pins and readers hold.
fn forget_history(f: &mut Fixture) -> Result<()> {
    f.db.set_retention(Retention::None)?;
    f.db.put(key(0), VALUE)?;
    used(f.db.flush()?)
}

/// Ranges that touch neither each other nor the base rows.
fn apart(i: u64) -> Range<[u8; 9]> {
    keys(BASE_ROWS + 2 * i..BASE_ROWS + 2 * i + 1)
}

/// Two batches of range deletes, with no history to keep them for. A snapshot from before them keeps
/// rows beneath them alive.
fn delete_twice(
    f: &mut Fixture,
    first: fn(u64) -> Range<[u8; 9]>,
    second: fn(u64) -> Range<[u8; 9]>,
) -> Result<()> {
    f.past = f.db.ingest([(key(BASE_ROWS), VALUE), (key(BASE_ROWS + 2 * f.n), VALUE)])?;
    f.snapshots.push(f.db.snapshot());
    f.db.set_retention(Retention::None)?;
    for range in [first, second] {
        f.db.write(batch(0..f.n, |batch, i| batch.delete_range(range(i))))?;
    }
    Ok(())
}

fn lock_own_row_then_shared(db: &Db, thread: u64) -> Result<()> {
    let mut txn = db.begin_with(Isolation::ReadCommitted);
    txn.lock(key(BASE_ROWS + thread), LockMode::Exclusive)?;
    txn.lock(key(HOT), LockMode::Exclusive)?;
    txn.put(key(HOT), VALUE)?;
    // Lets the others queue up, however few cores there are.
    std::thread::yield_now();
    used(txn.commit()?)
}
