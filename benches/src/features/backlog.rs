//! Whether queues, feeds and flushes cost the same however much has come before.

use std::time::Duration;

use anyhow::{Result, ensure};
use mini_mvcc_lsm::{Db, Timestamp};

use super::{Bench, keeping_history};
use crate::engines::Setup;
use crate::engines::ours::Ours;
use crate::findings::{Findings, Target};
use crate::steps;
use crate::system::{Written, scratch};
use crate::timing::{medians, time};

const PAGE: usize = 1000;

pub fn queue(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let data = bench.data(1 << 31);
    for (setup, history) in [(Setup::default(), "no history"), (keeping_history(), "history kept")]
    {
        let microseconds = |pops| {
            bench.with_db(setup, |engine| {
                Ok(1e3 / steps::queue(engine, &data, 10, (pops, Duration::MAX))?.rate())
            })
        };
        let costs = medians(bench.args.rounds, || {
            Ok([microseconds(1500)?, microseconds(15_000)?, microseconds(500_000)?])
        })?;
        for (pops, cost) in ["1,500", "15,000", "500,000"].into_iter().zip(costs) {
            findings.note(
                format!("a push and a pop, queue of 10, mean of {pops}, {history}"),
                cost,
                " µs",
            );
        }
    }
    Ok(())
}

pub fn feeds(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let (data, mut buffer) = (bench.data(bench.args.rows), Vec::new());
    bench.with_db(keeping_history(), |engine| {
        let db = &engine.db;
        let (mut feed, mut reading, mut slots) =
            (db.changes(.., 0)?, Duration::ZERO, data.shuffled(0));
        let followed = data.rows() / 20;
        for slot in slots.by_ref().take(followed as usize) {
            let ts = db.put(data.key(slot), data.value(slot, 0, &mut buffer))?;
            let (change, elapsed) =
                time(|| Ok(feed.wait(Duration::ZERO).and_then(|_| feed.next().transpose())?))?;
            ensure!(change.is_some_and(|change| change.ts == ts), "a feed missed a commit");
            reading += elapsed;
        }
        drop(feed);
        let each = reading.as_secs_f64() * 1e6 / followed as f64;
        findings.judge("a feed that reads after every commit", each, " µs", Target::AtMost(5.0));

        slots.try_for_each(|slot| {
            db.put(data.key(slot), data.value(slot, 0, &mut buffer)).map(drop)
        })?;
        for state in ["as written", "compacted"] {
            let seconds = |changes| anyhow::Ok(time(|| read_page(db, 0, changes))?.1.as_secs_f64());
            let [first, all] = medians(bench.args.rounds, || {
                Ok([seconds(PAGE)?, seconds(data.rows() as usize)?])
            })?;
            findings.note(format!("all changes, {state}"), all, " s");
            findings.judge(
                format!("the first 1,000 against all, {state}"),
                100.0 * first / all,
                "%",
                Target::AtMost(10.0),
            );
            db.compact()?;
        }
        for pages in
            [data.rows() / 10 / PAGE as u64, data.rows() / PAGE as u64].map(|pages| pages.max(1))
        {
            let (_, elapsed) =
                time(|| (0..pages).try_fold(0, |since, _| read_page(db, since, PAGE)))?;
            findings.note(
                format!("a page of 1,000 from a new feed, mean of {pages}"),
                elapsed.as_secs_f64() * 1e3 / pages as f64,
                " ms",
            );
        }
        Ok(())
    })
}

/// Each commit is one change. Returns where the next page starts.
fn read_page(db: &Db, since: Timestamp, changes: usize) -> Result<Timestamp> {
    let last = db.changes(.., since)?.take(changes).try_fold(since, |last, change| {
        ensure!(change?.ts == last + 1, "a feed missed a commit");
        Ok(last + 1)
    })?;
    ensure!(last == since + changes as u64, "a feed ended early");
    Ok(last)
}

/// The bytes include the flushed row, its commit time and the new log.
pub fn flushes(bench: &Bench, findings: &mut Findings) -> Result<()> {
    const FLUSHES: u32 = 7;
    let with_tables = |tables: u32| {
        let dir = scratch(bench.dir)?;
        let options = Ours::options(Setup::default()).manual_background();
        let db = options.clone().table_bytes(1).block_bytes(1).open(dir.path())?;
        db.ingest((0..tables).map(|n| (n.to_be_bytes(), "")))?;
        ensure!(db.stats().levels[0].tables == u64::from(tables), "there are not {tables} tables");
        db.close()?;
        anyhow::Ok((options.open(dir.path())?, dir))
    };
    let (few, many) = (with_tables(100)?, with_tables(10_000)?);
    let cost = |db: &Db| {
        db.put("key", "value")?;
        let before = Written::now()?;
        let ((), elapsed) = time(|| Ok(db.flush()?))?;
        anyhow::Ok((elapsed.as_secs_f64() * 1e3, Written::now()?.since(before) as f64 / 1024.0))
    };
    let [few_ms, many_ms, few_kib, many_kib] = medians(FLUSHES, || {
        let (few, many) = (cost(&few.0)?, cost(&many.0)?);
        Ok([few.0, many.0, few.1, many.1])
    })?;
    findings.note("a flush of one row beside 10,000 tables", many_ms, " ms");
    findings.judge("its time against 100 tables", many_ms / few_ms, "×", Target::AtMost(1.5));
    findings.judge("its bytes against 100 tables", many_kib / few_kib, "×", Target::AtMost(1.1));
    Ok(())
}
