//! What deadlines cost, and whether a cache of them stays small.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Bench;
use crate::engines::Setup;
use crate::findings::Findings;
use crate::steps;
use crate::system::{MIB, directory_bytes};
use crate::timing::{medians, repeat_up_to};

const HOUR: Duration = Duration::from_secs(3600);

pub fn run(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let (data, mut buffer) = (bench.data(bench.args.rows / 10), Vec::new());
    let mut rates = |lifetime: Option<Duration>| {
        bench.with_db(Setup::default(), |engine| {
            let (db, mut slots) = (&engine.db, data.shuffled(0));
            let puts = repeat_up_to(data.rows(), Duration::MAX, |_| {
                let slot = slots.next().unwrap_or(0);
                let (key, value) = (data.key(slot), data.value(slot, 0, &mut buffer));
                Ok(lifetime
                    .map_or_else(
                        || db.put(key, value),
                        |lifetime| db.put_expiring(key, value, lifetime),
                    )
                    .map(drop)?)
            })?;
            db.compact()?;
            steps::warm(engine, &data)?;
            let gets = steps::random_gets(engine, &data, bench.time_box(), 0)?;
            Ok([puts, gets, steps::full_scans(engine, &data, 0, bench.time_box())?]
                .map(|tally| tally.rate()))
        })
    };
    let ratios = medians::<3>(bench.args.rounds, || {
        let (plain, expiring) = (rates(None)?, rates(Some(HOUR))?);
        Ok(std::array::from_fn(|n| expiring[n] / plain[n]))
    })?;
    for (what, ratio) in ["put", "get", "scan"].into_iter().zip(ratios) {
        findings.note(format!("speed of a {what} with a deadline, against without"), ratio, "×");
    }
    cache(bench, findings)
}

/// New keys for as long as 100 measurements take, each living for a second.
fn cache(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let (data, mut buffer) = (bench.data(1 << 31), Vec::new());
    bench.with_db(Setup::default(), |engine| {
        let (db, mut slots, mut sizes) = (&engine.db, data.shuffled(0), Vec::new());
        for _ in 0..100 {
            repeat_up_to(u64::MAX, bench.time_box(), |_| {
                let slot = slots.next().unwrap_or(0);
                Ok(db
                    .put_expiring(
                        data.key(slot),
                        data.value(slot, 0, &mut buffer),
                        Duration::from_secs(1),
                    )
                    .map(drop)?)
            })?;
            sizes.push(directory_bytes(db.path())?);
        }
        findings.note(
            "rows written to a cache, with a second to live",
            db.stats().commits as f64 / 1e6,
            " million",
        );
        for (half, sizes) in ["first", "second"].into_iter().zip(sizes.chunks(50)) {
            findings.note(
                format!("its largest size in the {half} half"),
                sizes.iter().max().map_or(0.0, |&size| size as f64 / MIB),
                " MiB",
            );
        }
        let stopped = Instant::now();
        while db.stats().versions > 0 && stopped.elapsed().as_secs() < 60 {
            sleep(Duration::from_millis(50));
        }
        findings.note("time until it is empty, or a minute", stopped.elapsed().as_secs_f64(), " s");
        Ok(())
    })
}
