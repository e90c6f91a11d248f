//! What kept history costs a read of the latest state, and a write.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use mvcc_lsm_benches::{Dataset, Version};

use super::Bench;
use crate::engines::ours::Ours;
use crate::engines::{Engine, Setup};
use crate::findings::{Findings, Target};
use crate::steps;
use crate::system::Written;
use crate::timing::{medians, repeat};

const SETUP: Setup = Setup { cache_bytes: 64 << 20, ..Setup::DEFAULT };
const PAUSE: Duration = Duration::from_secs(4);

fn write_versions(engine: &Ours, data: &Dataset, versions: Version) -> Result<()> {
    (0..versions).try_for_each(|version| steps::load(engine, data, version).map(drop))
}

/// The baseline is compacted throughout.
pub fn reads(bench: &Bench, findings: &mut Findings) -> Result<()> {
    for (keys, versions) in [(bench.args.rows / 10, 20), (bench.args.rows / 500, 500)] {
        let (data, last) = (bench.data(keys), versions - 1);
        let costs = |engine: &Ours| {
            let gets = repeat(bench.time_box(), 0, |rng| {
                steps::get(engine, &data, data.random(rng), Some(last))
            })?;
            anyhow::Ok(
                [gets, steps::full_scans(engine, &data, last, bench.time_box())?]
                    .map(|tally| 1.0 / tally.rate()),
            )
        };
        bench.with_db(SETUP, |plain| {
            bench.with_db(Setup { history: true, ..SETUP }, |kept| {
                steps::load(plain, &data, last)?;
                plain.compact()?;
                write_versions(kept, &data, versions)?;
                sleep(PAUSE);
                for state in ["left to the background", "compacted"] {
                    let ratios = medians::<2>(bench.args.rounds, || {
                        let (plain, kept) = (costs(plain)?, costs(kept)?);
                        Ok(std::array::from_fn(|n| kept[n] / plain[n]))
                    })?;
                    for (read, ratio) in ["get", "scan"].into_iter().zip(ratios) {
                        let what = format!("time of a {read}, {keys} keys of {versions} versions, {state}, against no history");
                        findings.judge(what, ratio, "×", Target::AtMost(1.5));
                    }
                    kept.compact()?;
                }
                Ok(())
            })
        })?;
    }
    Ok(())
}

pub fn writes(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let data = bench.data(bench.args.rows / 10);
    let mut amplification = |versions: Version| {
        let before = Written::now()?;
        bench.with_db(Setup { history: true, ..SETUP }, |engine| {
            write_versions(engine, &data, versions)?;
            Ok(engine.db.settle()?)
        })?;
        let ratio = Written::now()?.since(before) as f64
            / (u64::from(versions) * data.rows() * data.row_bytes()) as f64;
        findings.note(format!("bytes written a user byte, {versions} versions kept"), ratio, "×");
        anyhow::Ok(ratio)
    };
    let growth = amplification(200)? / amplification(20)?;
    findings.judge("the first against the second", growth, "×", Target::AtMost(1.5));
    Ok(())
}
