//! The cost of isolation levels, and two ways to share a hot key.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};
use mini_mvcc_lsm::{Bytes, Db, Isolation, Timestamp, TransactionOptions};

use super::Bench;
use crate::engines::Setup;
use crate::findings::{Findings, Target};
use crate::steps;
use crate::timing::{in_parallel, medians, repeat_up_to};

pub fn isolation(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let data = bench.data(steps::TRANSACTION_ROWS.min(bench.args.rows));
    let rate = |isolation| {
        bench.with_db(Setup::default(), |engine| {
            engine.isolation = isolation;
            steps::load(engine, &data, 0)?;
            let (tally, lost) = steps::transactions(engine, &data, bench.time_box())?;
            let may_lose = isolation == Isolation::ReadCommitted;
            ensure!(lost == 0 || may_lose, "{isolation:?} lost {lost} updates");
            Ok(tally.rate())
        })
    };
    let [committed, snapshot, serializable] = medians(bench.args.rounds, || {
        use Isolation::{ReadCommitted, Serializable, Snapshot};
        Ok([rate(ReadCommitted)?, rate(Snapshot)?, rate(Serializable)?])
    })?;
    findings.note("transactions, read committed", committed, " k/s");
    findings.note("transactions, snapshot", snapshot, " k/s");
    findings.note("transactions, serializable", serializable, " k/s");
    let cost = snapshot / serializable;
    findings.judge("time of serializable against snapshot", cost, "×", Target::AtMost(1.25));
    Ok(())
}

pub fn hot_key(bench: &Bench, findings: &mut Findings) -> Result<()> {
    for (sync, threads) in [(false, 2), (false, 8), (true, 8)] {
        let [retries, retry_runs, locks, lock_runs] = medians(bench.args.rounds, || {
            let (retries, retry_runs) = count_up(bench, sync, threads, false)?;
            let (locks, lock_runs) = count_up(bench, sync, threads, true)?;
            Ok([retries, retry_runs, locks, lock_runs])
        })?;
        let case =
            format!("hot key, {threads} threads, {}", if sync { "sync" } else { "buffered" });
        findings.note(format!("{case}: retries"), retries, " k/s");
        findings.note(format!("{case}: retries, attempts a commit"), retry_runs, "");
        findings.note(format!("{case}: locks"), locks, " k/s");
        findings.note(format!("{case}: locks, attempts a commit"), lock_runs, "");
    }
    Ok(())
}

pub fn add(bench: &Bench, findings: &mut Findings) -> Result<()> {
    for (sync, durability) in [(false, "buffered"), (true, "sync")] {
        let rate = |write: fn(&Db) -> mini_mvcc_lsm::Result<Timestamp>| {
            bench.with_db(Setup { sync, ..Setup::default() }, |engine| {
                let run = |_| {
                    repeat_up_to(u64::MAX, bench.time_box(), |_| Ok(write(&engine.db).map(drop)?))
                };
                Ok(in_parallel(8, run)?.rate())
            })
        };
        let [puts, adds] = medians(bench.args.rounds, || {
            Ok([
                rate(|db| db.put("counter", "123456"))?,
                rate(|db| db.add("counter", 1).map(|(_, ts)| ts))?,
            ])
        })?;
        findings.note(format!("`add` to one key, 8 threads, {durability}"), adds, " k/s");
        findings.judge(
            format!("speed of that against puts, {durability}"),
            adds / puts,
            "×",
            Target::AtLeast(0.667),
        );
    }
    Ok(())
}

/// Raises one counter from every thread. Gives the rate of commits, and the attempts that each took.
fn count_up(bench: &Bench, sync: bool, threads: u64, lock: bool) -> Result<(f64, f64)> {
    const KEY: &str = "counter";
    let count = |value: Option<Bytes>| {
        anyhow::Ok(u64::from_le_bytes(value.context("the counter is gone")?[..].try_into()?))
    };
    let isolation = if lock { Isolation::ReadCommitted } else { Isolation::Snapshot };
    let options = TransactionOptions::new(isolation).max_retries(u32::MAX);
    bench.with_db(Setup { sync, ..Setup::default() }, |engine| {
        let (db, all_attempts) = (&engine.db, AtomicU64::new(0));
        db.put(KEY, 0u64.to_le_bytes())?;
        let tally = in_parallel(threads, |_| {
            let mut attempts = 0;
            let tally = repeat_up_to(u64::MAX, bench.time_box(), |_| {
                db.transact(options.clone(), |txn| {
                    attempts += 1;
                    let old = if lock { txn.get_for_update(KEY) } else { txn.get(KEY) };
                    Ok(txn.put(KEY, (count(old?)? + 1).to_le_bytes())?)
                })
            });
            all_attempts.fetch_add(attempts, Ordering::Relaxed);
            tally
        })?;
        let total = count(db.get(KEY)?)?;
        ensure!(total == tally.ops, "{} commits counted to {total}", tally.ops);
        Ok((tally.rate(), all_attempts.into_inner() as f64 / total as f64))
    })
}
