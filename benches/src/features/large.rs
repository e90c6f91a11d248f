//! What large values cost: their small neighbours, memory and disk, and where separating them pays.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use mini_mvcc_lsm::{Isolation, Options};
use mvcc_lsm_benches::{Dataset, Noise};

use super::Bench;
use crate::engines::ours::Ours;
use crate::engines::{Engine, Setup};
use crate::findings::{Findings, Target};
use crate::steps;
use crate::system::{MIB, Written, directory_bytes, peak_memory, reset_peak_memory, scratch};
use crate::timing::{medians, repeat, time};

const PAUSE: Duration = Duration::from_secs(5);

/// Two databases with the same small rows. One also has a value of 256 KiB after every 200th of them.
pub fn neighbours(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let (data, mut noise) = (bench.data(bench.args.rows / 10), Noise::new(256 << 10));
    let setup = Setup { cache_bytes: 8 << 20, ..Setup::default() };
    bench.with_db(setup, |alone| {
        bench.with_db(setup, |mixed| {
            for slot in data.sorted().step_by(200) {
                noise.lend(slot, 0, |value| mixed.put(&data.key(slot + 1), value))?;
            }
            let costs = |engine: &Ours| {
                let ((), rewrite) =
                    time(|| steps::load(engine, &data, 0).and_then(|_| engine.compact()))?;
                let gets = steps::random_gets(engine, &data, bench.time_box(), 0)?;
                let scans = repeat(bench.time_box(), 0, |rng| {
                    let first = 400 * rng.u64(..data.rows() / 200) + 2;
                    steps::scan(
                        engine,
                        &data,
                        first,
                        199,
                        (first..).step_by(2).map(|slot| (slot, 0)),
                    )
                })?;
                anyhow::Ok([rewrite.as_secs_f64(), 1.0 / gets.rate(), 1.0 / scans.rate()])
            };
            let ratios = medians::<3>(bench.args.rounds, || {
                let (alone, mixed) = (costs(alone)?, costs(mixed)?);
                Ok(std::array::from_fn(|n| mixed[n] / alone[n]))
            })?;
            for (what, ratio) in
                ["rewriting and compacting", "a get of", "a scan of"].into_iter().zip(ratios)
            {
                findings.judge(
                    format!("time of {what} small rows among large values, against alone"),
                    ratio,
                    "×",
                    Target::AtMost(1.1),
                );
            }
            Ok(())
        })
    })
}

/// The caller's own copy of the value counts too.
pub fn memory(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let setup = Setup { cache_bytes: 8 << 20, ..Setup::default() };
    for (mebibytes, compresses) in [(100, false), (256, false), (256, true)] {
        let before = reset_peak_memory()?;
        let mut value = vec![7; mebibytes << 20];
        for piece in value.chunks_mut(4096) {
            fastrand::fill(&mut piece[..if compresses { 2048 } else { 4096 }]);
        }
        bench.with_db(setup, |engine| {
            let db = &engine.db;
            for n in 0..6 {
                db.put([n % 4], &value)?;
            }
            db.transact(Isolation::Snapshot, |txn| txn.put([4], &value))?;
            db.ingest([([5], &value)])?;
            db.compact()?;
            ensure!(
                db.scan(..).filter(|row| row.as_ref().is_ok_and(|row| row.1 == value)).count() == 6,
                "values are wrong"
            );
            Ok(())
        })?;
        let what = format!(
            "peak memory with values of {mebibytes} MiB{}, against one value",
            if compresses { " that compress" } else { "" }
        );
        // The cache and the memtables are next to empty, and are allowed a tenth of a value.
        findings.judge(
            what,
            (peak_memory()? - before) / mebibytes as f64,
            "×",
            Target::AtMost(3.1),
        );
    }
    Ok(())
}

pub fn space(bench: &Bench, findings: &mut Findings) -> Result<()> {
    const VALUE_BYTES: usize = 64 << 10;
    let (data, mut noise) = (bench.data(bench.args.rows / 250), Noise::new(VALUE_BYTES));
    for percent in [30, 100, 300] {
        let ratio = bench.with_db(Setup::default(), |engine| {
            let mut rng = fastrand::Rng::with_seed(0);
            let overwrites = (0..data.rows() * percent / 100).map(|_| data.random(&mut rng));
            for slot in data.shuffled(0).chain(overwrites) {
                noise.lend(slot, 0, |value| engine.put(&data.key(slot), value))?;
            }
            sleep(PAUSE);
            Ok(directory_bytes(engine.db.path())? as f64
                / (data.rows() as f64 * VALUE_BYTES as f64))
        })?;
        let what = format!(
            "disk against live data, {PAUSE:?} after random overwrites of {percent}% of the rows"
        );
        findings.judge(what, ratio, "×", Target::AtMost(1.5));
    }
    Ok(())
}

/// The same loads with every value in a value file, and with every value in the tables.
pub fn threshold(bench: &Bench, findings: &mut Findings) -> Result<()> {
    for value_bytes in [1 << 10, 2 << 10, 4 << 10, 8 << 10, 16 << 10, 32 << 10] {
        let data =
            bench.data(bench.args.rows * 200 / value_bytes as u64).with_value_bytes(value_bytes);
        let options = Ours::options(Setup { cache_bytes: 64 << 20, ..Setup::default() });
        let ratios = medians::<4>(bench.args.rounds, || {
            let apart = load_and_read(bench, options.clone().large_value_bytes(1), &data)?;
            let inline =
                load_and_read(bench, options.clone().large_value_bytes(usize::MAX), &data)?;
            Ok(std::array::from_fn(|n| apart[n] / inline[n]))
        })?;
        for (what, ratio) in ["speed of puts", "bytes written", "speed of gets", "speed of a scan"]
            .into_iter()
            .zip(ratios)
        {
            findings.note(
                format!("{} KiB values apart against in tables: {what}", value_bytes >> 10),
                ratio,
                "×",
            );
        }
    }
    Ok(())
}

/// The rate of putting each row twice and settling, the MiB written for that, and the rates of gets and scans.
fn load_and_read(bench: &Bench, options: Options, data: &Dataset) -> Result<[f64; 4]> {
    let (dir, before, mut buffer) = (scratch(bench.dir)?, Written::now()?, Vec::new());
    let engine = Ours::new(options.open(dir.path())?);
    let ((), elapsed) = time(|| {
        let mut slots = data.shuffled(0).chain(data.shuffled(1));
        slots.try_for_each(|slot| engine.put(&data.key(slot), data.value(slot, 0, &mut buffer)))?;
        engine.db.settle()?;
        Ok(engine.db.reclaim()?)
    })?;
    let written = Written::now()?.since(before) as f64 / MIB;
    let gets = steps::random_gets(&engine, data, bench.time_box(), 0)?;
    let scans = steps::full_scans(&engine, data, 0, bench.time_box())?;
    engine.close().map(|()| [1.0 / elapsed.as_secs_f64(), written, gets.rate(), scans.rate()])
}
