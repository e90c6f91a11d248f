//! What many versions, an old pin and range deletes cost.

use anyhow::Result;
use fastrand::Rng;
use mvcc_lsm_benches::Version;

use super::{Bench, in_each_place, keeping_history};
use crate::engines::{Engine, Setup};
use crate::findings::{Findings, Target};
use crate::steps;
use crate::system::MIB;
use crate::timing::{medians, repeat};

fn nanoseconds(bench: &Bench, op: impl FnMut(&mut Rng) -> Result<()>) -> Result<f64> {
    Ok(1e6 / repeat(bench.time_box(), 0, op)?.rate())
}

/// There are two baselines. One key read again and again stays in the processor's cache, which
/// 100,000 versions cannot; 100,000 keys of one version take as much memory as the versions do.
pub fn versions(bench: &Bench, findings: &mut Findings) -> Result<()> {
    const VERSIONS: Version = 100_000;
    let data = bench.data(VERSIONS.into());
    let (deep, single) = (data.rows() + 1, data.rows() / 2);
    bench.with_db(keeping_history(), |engine| {
        steps::load(engine, &data, 0)?;
        let (db, mut buffer) = (&engine.db, Vec::new());
        let first_ts = db.latest_ts() + 1;
        for version in 0..VERSIONS {
            db.put(data.key(deep), data.value(deep, version, &mut buffer))?;
        }
        let get_past = |slot, rng: &mut Rng| {
            let moment = rng.u32(..VERSIONS);
            let value = db.get_at(data.key(slot), first_ts + u64::from(moment))?;
            data.check(slot, Some(if slot == deep { moment } else { 0 }), value.as_deref())
        };
        in_each_place(db, |place| {
            let [many, one_key, any_key] = medians(bench.args.rounds, || {
                Ok([
                    nanoseconds(bench, |rng| get_past(deep, rng))?,
                    nanoseconds(bench, |rng| get_past(single, rng))?,
                    nanoseconds(bench, |rng| get_past(data.random(rng), rng))?,
                ])
            })?;
            let what = format!("past get among 100,000 versions, {place}");
            findings.note(&what, many, " ns");
            for (baseline, cost) in [("one key", one_key), ("random keys", any_key)] {
                let what = format!("{what}, against {baseline} of one version");
                findings.judge(what, many / cost, "×", Target::AtMost(3.0));
            }
            Ok(())
        })
    })
}

pub fn pin(bench: &Bench, findings: &mut Findings) -> Result<()> {
    const OVERWRITES: Version = 50;
    let data = bench.data(bench.args.rows / 20);
    let alone = bench.with_db(Setup::default(), |engine| {
        steps::load(engine, &data, OVERWRITES)?;
        engine.compact()?;
        Ok(engine.db.stats().disk_bytes as f64)
    })?;
    let pinned = bench.with_db(Setup::default(), |engine| {
        steps::load(engine, &data, 0)?;
        let ts = engine.db.latest_ts();
        engine.db.pin("old", ts)?;
        (1..=OVERWRITES).try_for_each(|version| steps::load(engine, &data, version).map(drop))?;
        engine.compact()?;
        steps::verify_all(engine, &data, OVERWRITES)?;
        for slot in data.sorted() {
            data.check(slot, Some(0), engine.db.get_at(data.key(slot), ts)?.as_deref())?;
        }
        Ok(engine.db.stats().disk_bytes as f64)
    })?;
    let what = "size with an old pin after 50 overwrites";
    findings.note(what, pinned / MIB, " MiB");
    findings.judge(
        format!("{what}, against the live data"),
        pinned / alone,
        "×",
        Target::AtMost(2.2),
    );
    Ok(())
}

/// Two databases with the same rows, of which one gets the range deletes. The gets are of rows that
/// survive, and history is kept so that compaction cannot drop the range deletes.
pub fn range_deletes(bench: &Bench, findings: &mut Findings) -> Result<()> {
    const DELETES: u64 = 10_000;
    const ROWS_A_DELETE: u64 = 2;
    let stride = (bench.args.rows / 10 / DELETES).max(2 * ROWS_A_DELETE);
    let data = bench.data(stride * DELETES);
    let survivor =
        |rng: &mut Rng| 2 * (stride * rng.u64(..DELETES) + rng.u64(ROWS_A_DELETE..stride));
    bench.with_db(keeping_history(), |plain| {
        bench.with_db(keeping_history(), |deleted| {
            for engine in [&*plain, &*deleted] {
                steps::load(engine, &data, 0)?;
                engine.compact()?;
            }
            for row in (0..DELETES).map(|n| n * stride) {
                deleted.db.delete_range(data.key(2 * row)..data.key(2 * (row + ROWS_A_DELETE)))?;
            }
            in_each_place(&deleted.db, |place| {
                steps::warm(plain, &data)?;
                for slot in data.sorted() {
                    let survives = slot / 2 % stride >= ROWS_A_DELETE;
                    steps::get(deleted, &data, slot, survives.then_some(0))?;
                }
                let cost = |engine| {
                    nanoseconds(bench, |rng| steps::get(engine, &data, survivor(rng), Some(0)))
                };
                let [before, after] =
                    medians(bench.args.rounds, || Ok([cost(&*plain)?, cost(&*deleted)?]))?;
                let what = format!("get after 10,000 range deletes, {place}");
                findings.note(&what, after, " ns");
                findings.judge(
                    format!("{what}, against none"),
                    after / before,
                    "×",
                    Target::AtMost(2.0),
                );
                Ok(())
            })
        })
    })
}
