//! The public calls, each as a small job whose size does not depend on any axis, unless it is about
//! the whole database.

use std::hint::black_box;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use mini_mvcc_lsm::{Db, Isolation, LockMode};

use crate::fixture::{Fixture, HOT, VALUE, key, keys, puts};

pub type Step = fn(&mut Fixture) -> Result<()>;

pub struct Call {
    pub name: &'static str,
    /// Runs first, and is not measured.
    pub prepare: Step,
    pub run: Run,
}

#[derive(Clone, Copy)]
pub enum Run {
    /// Leaves the database much as it was, and so is repeated on one.
    Repeated(Step),
    /// Needs a new database each time.
    Once(Step),
    /// Runs on as many threads as the axis says. Each is given its number.
    Threads(fn(&Db, u64) -> Result<()>),
    /// The axis's own set-up of an open database.
    SetUp,
}

pub const fn call(name: &'static str, run: Run) -> Call {
    Call { name, prepare: |_| Ok(()), run }
}

pub const fn repeated(name: &'static str, step: Step) -> Call {
    call(name, Run::Repeated(step))
}

pub const fn once(name: &'static str, step: Step) -> Call {
    call(name, Run::Once(step))
}

impl Call {
    pub const fn after(self, prepare: Step) -> Self {
        Self { prepare, ..self }
    }
}

/// Keeps the compiler from dropping the work that led to a result.
pub fn used<T>(result: T) -> Result<()> {
    black_box(result);
    Ok(())
}

pub fn drain<T>(mut items: impl Iterator<Item = mini_mvcc_lsm::Result<T>>) -> Result<()> {
    items.try_for_each(|item| used(item?))
}

fn put(f: &mut Fixture) -> Result<()> {
    let row = f.unused(1);
    used(f.db.put(key(row), VALUE)?)
}

/// Only a long log is flushed on closing, and both sizes must do the same job.
fn lengthen_log(f: &mut Fixture) -> Result<()> {
    let first = f.unused(3000);
    used(f.db.write(puts(first..first + 3000))?)
}

fn open_follower(f: &mut Fixture) -> Result<()> {
    used(f.follower.insert(f.options.clone().read_only(true).open(f.db.path())?))
}

fn refresh(f: &mut Fixture) -> Result<()> {
    put(f)?;
    let latest = f.follower.as_ref().context("no follower is open")?.refresh()?;
    ensure!(latest == f.db.latest_ts(), "the follower is behind");
    Ok(())
}

pub const CALLS: &[Call] = &[
    // Reads.
    repeated("get", |f| used(f.db.get(key(HOT))?)),
    repeated("get_at", |f| used(f.db.get_at(key(HOT), f.past)?)),
    repeated("scan", |f| drain(f.db.scan(key(HOT)..).take(10))),
    repeated("scan-back", |f| drain(f.db.scan(..=key(HOT)).rev().take(10))),
    repeated("scan_prefix", |f| drain(f.db.scan_prefix(key(HOT)))),
    repeated("keys", |f| drain(f.db.keys(key(HOT)..).take(10))),
    repeated("get_many", |f| used(f.db.get_many((HOT..HOT + 10).map(key))?)),
    repeated("scan-all", |f| drain(f.db.scan(..))),
    repeated("cursor", |f| {
        let mut cursor = f.db.cursor(..);
        cursor.seek(key(HOT))?;
        cursor.next()?;
        cursor.prev()?;
        cursor.seek_first()?;
        cursor.seek_last()?;
        used(cursor.entry())
    }),
    repeated("snapshot", |f| used(f.db.snapshot().get(key(HOT))?)),
    repeated("snapshot_at", |f| drain(f.db.snapshot_at(f.past)?.scan(key(HOT)..).take(10))),
    repeated("latest_ts", |f| {
        used((f.db.latest_ts(), f.db.durable_ts(), f.db.oldest_ts(), f.db.retention(), f.db.path()))
    }),
    repeated("watermark", |f| used(f.db.watermark())),
    repeated("stats", |f| used(f.db.stats())),
    // Writes.
    repeated("put", put),
    repeated("delete", |f| used(f.db.delete(key(HOT))?)),
    repeated("delete_range", |f| used(f.db.delete_range(keys(HOT..HOT + 10))?)),
    repeated("write", |f| used(f.db.write(puts(HOT..HOT + 10))?)),
    repeated("write_at", |f| used(f.db.write_at(puts(HOT..HOT + 10), f.db.latest_ts() + 2)?)),
    repeated("compare_and_swap", |f| used(f.db.compare_and_swap(key(HOT), None, None)?)),
    repeated("sync", |f| used(f.db.sync()?)).after(put),
    repeated("ingest", |f| used(f.db.ingest([(key(HOT), VALUE)])?)).after(|f| used(f.db.flush()?)),
    // Transactions.
    repeated("begin", |f| used(f.db.begin())),
    repeated("transact", |f| {
        f.db.transact(Isolation::Serializable, |txn| {
            drain(txn.scan(keys(HOT..HOT + 1)))?;
            // Another commit in between, or there would be no conflict to look for.
            f.db.put("other", VALUE)?;
            used(txn.put("own", VALUE)?)
        })
    }),
    repeated("txn-get", |f| used(f.txn().get(key(HOT))?)),
    repeated("txn-scan", |f| drain(f.txn().scan(key(HOT)..).take(10))),
    repeated("txn-put", |f| used(f.txn().put(key(HOT), VALUE)?)),
    repeated("txn-delete", |f| used(f.txn().delete(key(HOT))?)),
    repeated("txn-delete_range", |f| used(f.txn().delete_range(keys(HOT..HOT + 10))?)),
    repeated("lock", |f| used(f.txn().lock(key(HOT), LockMode::Shared)?)),
    repeated("get_for_update", |f| used(f.txn().get_for_update(key(HOT))?)),
    repeated("savepoint", |f| {
        let txn = f.txn();
        let savepoint = txn.savepoint();
        txn.put(key(HOT), VALUE)?;
        txn.rollback_to(savepoint)?;
        used(txn.release(savepoint)?)
    }),
    once("commit", |f| used(f.commit()?)).after(|f| used(f.txn().put(key(HOT), VALUE)?)),
    // History.
    repeated("history", |f| drain(f.db.history(key(HOT)).take(2))),
    repeated("diff", |f| drain(f.db.diff(keys(HOT..HOT + 1), f.past, f.db.latest_ts())?)),
    repeated("diff-past", |f| drain(f.db.diff(keys(HOT..HOT + 1), f.past, f.past + 1)?)).after(put),
    repeated("diff-recent", |f| drain(f.db.diff(.., f.db.latest_ts() - 1, f.db.latest_ts())?))
        .after(put),
    repeated("changes", |f| drain(f.db.changes(keys(HOT..HOT + 1), f.db.oldest_ts())?.take(1))),
    repeated("log", |f| drain(f.db.log(..)?.take(1))).after(|f| (0..8).try_for_each(|_| put(f))),
    repeated("changes-wait", |f| {
        let mut feed = f.db.changes(.., f.db.latest_ts())?;
        put(f)?;
        ensure!(feed.wait(Duration::ZERO)?, "the feed missed a commit");
        drain(feed)
    }),
    repeated("revert", |f| used(f.db.revert(keys(HOT..HOT + 1), f.past)?)),
    repeated("ts_at", |f| used(f.db.ts_at(SystemTime::now())?)),
    repeated("time_of", |f| used(f.db.time_of(f.past)?)),
    repeated("pin", |f| {
        f.db.pin("brief", f.db.latest_ts())?;
        used(f.db.unpin("brief")?)
    }),
    repeated("pins", |f| used(f.db.pins())),
    repeated("set_retention", |f| used(f.db.set_retention(f.db.retention())?)),
    // Upkeep.
    once("flush", |f| used(f.db.flush()?)).after(put),
    once("settle", |f| used(f.db.settle()?)).after(lengthen_log),
    once("reclaim", |f| used(f.db.reclaim()?)),
    once("compact", |f| used(f.db.compact()?)),
    once("gc_before", |f| used(f.db.gc_before(f.db.latest_ts())?)),
    repeated("resume", |f| used(f.db.resume()?)),
    repeated("space", |f| used(f.db.space()?)),
    repeated("verify", |f| used(f.db.verify()?)),
    repeated("checkpoint", |f| {
        let target = f.unused_path();
        used(f.db.checkpoint(target)?)
    }),
    repeated("salvage", |f| {
        let target = f.unused_path();
        used(f.options.salvage(f.db.path(), target)?)
    })
    .after(|f| used(f.db.close()?)),
    repeated("open-read-only", open_follower),
    repeated("refresh", refresh).after(open_follower),
    repeated("refresh-manifest", |f| {
        f.db.set_retention(f.db.retention())?;
        refresh(f)
    })
    .after(open_follower),
    once("close", |f| used(f.db.close()?)).after(lengthen_log),
    repeated("open", |f| used(f.options.open(f.db.path())?)).after(|f| used(f.db.close()?)),
];
