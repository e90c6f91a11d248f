//! Invariants under many threads, while flushes and compactions run.

use std::collections::BTreeMap;
use std::sync::Barrier;
use std::thread;

use mini_mvcc_lsm::{
    Bytes, Db, Error, Isolation, Result, Timestamp, Transaction, TransactionOptions,
};

use super::LEVELS;
use crate::support::{during, key, number, open, tiny};

fn persistent(level: Isolation) -> TransactionOptions {
    TransactionOptions::new(level).max_retries(u32::MAX)
}

#[test]
fn counter_incremented_with_retries_loses_no_update() -> Result<()> {
    let (_rig, db) = open(tiny());
    let increment = |txn: &mut Transaction| txn.put("n", (number(txn.get("n")?) + 1).to_string());
    let work =
        |_| (0..250).for_each(|_| db.transact(persistent(Isolation::Snapshot), increment).unwrap());
    during(8, work, || db.compact().unwrap());
    assert_eq!(number(db.get("n")?), 2000);
    Ok(())
}

#[test]
fn bank_transfers_keep_their_total_in_every_snapshot() -> Result<()> {
    let (rig, db) = open(tiny());
    db.ingest((0..20).map(|n| (key(n), "100")))?;
    let transfer = |thread: u32| {
        let (mut rng, level) =
            (fastrand::Rng::with_seed(thread.into()), LEVELS[thread as usize % 3]);
        for _ in 0..300 {
            let amount = rng.i64(1..50);
            let moves = [(key(rng.u32(..20)), -amount), (key(rng.u32(..20)), amount)];
            let apply = |txn: &mut Transaction| {
                moves.iter().try_for_each(|(account, amount)| {
                    let locks = level == Isolation::ReadCommitted;
                    let balance =
                        number(if locks { txn.get_for_update(account) } else { txn.get(account) }?);
                    txn.put(account, (balance + amount).to_string())
                })
            };
            db.transact(persistent(level), apply).unwrap();
        }
    };
    let total = |db: &Db| db.scan(..).map(|row| number(Some(row.unwrap().1))).sum::<i64>();
    during(6, transfer, || {
        let snapshot = db.snapshot();
        assert_eq!(total(&db), 2000);
        db.compact().unwrap();
        assert_eq!((0..20).map(|n| number(snapshot.get(key(n)).unwrap())).sum::<i64>(), 2000);
    });
    assert_eq!(db.latest_ts(), 1801);
    assert_eq!(total(&rig.reopen(db)), 2000);
    Ok(())
}

/// What a transaction did. Its reads all came before its write.
#[derive(Debug)]
struct Record {
    got: (String, Option<Bytes>),
    scanned: (std::ops::Range<String>, bool, Vec<(Bytes, Bytes)>),
    wrote: (String, Option<Bytes>),
}

/// How many rows a scan is consumed for, at most.
const ROWS: usize = 3;

fn record(txn: &mut Transaction, rng: &mut fastrand::Rng) -> Result<Record> {
    let (wanted, start, backwards) = (key(rng.u32(..16)), rng.u32(..16), rng.bool());
    let range = key(start)..key(start + rng.u32(..8));
    let scan = txn.scan(range.clone());
    let rows: Result<_> =
        if backwards { scan.rev().take(ROWS).collect() } else { scan.take(ROWS).collect() };
    let got = (wanted.clone(), txn.get(wanted)?);
    let wrote =
        (key(rng.u32(..16)), (rng.u32(..3) > 0).then(|| Bytes::from(rng.u64(..).to_string())));
    match &wrote.1 {
        Some(value) => txn.put(&wrote.0, value)?,
        None => txn.delete(&wrote.0)?,
    }
    Ok(Record { got, scanned: (range, backwards, rows?), wrote })
}

/// Runs random transactions, replays those that committed one at a time, and counts the ones that
/// then read something else.
fn misreads_on_replay(level: Isolation) -> usize {
    const THREADS: u32 = 4;
    let (_rig, db) = open(tiny());
    let barrier = Barrier::new(THREADS as usize);
    let work = |thread: u32| {
        let mut rng = fastrand::Rng::with_seed(thread.into());
        let mut outcomes = Vec::new();
        for round in 0..500 {
            let mut txn = db.begin_with(level);
            let record = record(&mut txn, &mut rng);
            // Some overlap is certain, however the threads are scheduled.
            if round % 5 == 0 {
                barrier.wait();
            }
            thread::yield_now();
            outcomes.push(record.and_then(|record| Ok((txn.commit()?, record))));
        }
        outcomes.retain(|outcome| !matches!(outcome, Err(Error::Conflict { .. })));
        outcomes
    };
    let outcomes = during(THREADS, work, || db.compact().unwrap());
    let committed: BTreeMap<Timestamp, Record> =
        outcomes.into_iter().flatten().map(Result::unwrap).collect();
    assert!(committed.len() >= 500 && db.stats().conflicts > 0);

    let mut state: BTreeMap<String, Bytes> = BTreeMap::new();
    let mut misreads = 0;
    for Record { got, scanned: (range, backwards, seen), wrote } in committed.into_values() {
        let mut rows = Vec::from_iter(
            state.range(range).map(|(key, value)| (Bytes::from(key.clone()), value.clone())),
        );
        if backwards {
            rows.reverse();
        }
        rows.truncate(ROWS);
        misreads += usize::from(rows != seen || state.get(&got.0) != got.1.as_ref());
        match wrote.1 {
            Some(value) => state.insert(wrote.0, value),
            None => state.remove(&wrote.0),
        };
    }
    assert!(
        db.scan(..)
            .map(Result::unwrap)
            .eq(state.into_iter().map(|(key, value)| (key.into(), value)))
    );
    misreads
}

#[test]
fn serializable_transactions_replayed_in_timestamp_order_read_the_same() {
    assert_eq!(misreads_on_replay(Isolation::Serializable), 0);
}

#[test]
fn the_replay_catches_snapshot_isolation() {
    assert!(misreads_on_replay(Isolation::Snapshot) > 0);
}
