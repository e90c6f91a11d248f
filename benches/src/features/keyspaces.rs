//! What keyspaces cost: a thousand of them, a commit across ten, and a drop.

use std::time::Duration;

use anyhow::{Result, ensure};
use mini_mvcc_lsm::{Db, Durability, Keyspace, Options, WriteBatch};

use super::Bench;
use crate::findings::{Findings, Target};
use crate::system::{directory_bytes, open_descriptors, peak_memory, scratch};
use crate::timing::{Tally, medians, time};

const MANY: u64 = 1000;
const MOST_DESCRIPTORS: f64 = 256.0;

pub fn run(bench: &Bench, findings: &mut Findings) -> Result<()> {
    many(bench, findings)?;
    idle(bench, findings)?;
    across_ten(bench, findings)?;
    dropping(bench, findings)
}

fn with_keyspaces<T>(
    bench: &Bench,
    count: u64,
    work: impl FnOnce(&Db, &[Keyspace]) -> Result<T>,
) -> Result<T> {
    let dir = scratch(bench.dir)?;
    let db = Options::new().durability(Durability::Buffered).open(dir.path())?;
    let keyspaces =
        (0..count).map(|n| db.keyspace(n.to_string())).collect::<Result<Vec<_>, _>>()?;
    let outcome = work(&db, &keyspaces)?;
    db.close()?;
    Ok(outcome)
}

/// Puts rows with scattered keys and values that do not compress, to each keyspace in turn.
fn put_rows(keyspaces: &[Keyspace], rows: std::ops::Range<u64>) -> Result<()> {
    let (mut rng, mut value) = (fastrand::Rng::with_seed(rows.start), [0; 100]);
    for (_, keyspace) in rows.zip(keyspaces.iter().cycle()) {
        rng.fill(&mut value);
        keyspace.put(rng.u128(..).to_be_bytes(), value)?;
    }
    Ok(())
}

/// The peak is that of the process, so the second figure includes the first.
fn many(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let rows = bench.args.rows;
    let load = |count| {
        with_keyspaces(bench, count, |_, keyspaces| {
            let mut descriptors = 0;
            let ((), elapsed) = time(|| {
                (0..100).try_for_each(|part| {
                    descriptors = descriptors.max(open_descriptors()?);
                    put_rows(keyspaces, part * rows / 100..(part + 1) * rows / 100)
                })
            })?;
            let mut found = 0;
            for keyspace in keyspaces {
                found += keyspace.keys(..).try_fold(0, |count, key| key.map(|_| count + 1))?;
                descriptors = descriptors.max(open_descriptors()?);
            }
            ensure!(found == rows, "{found} of {rows} rows were found");
            Ok((Tally { ops: rows, elapsed }.rate(), peak_memory()?, descriptors))
        })
    };
    let (one, all) = (load(1)?, load(MANY)?);
    findings.note("puts into one keyspace", one.0, " k/s");
    findings.note("puts into 1,000 keyspaces in turn", all.0, " k/s");
    findings.note("peak memory with one keyspace", one.1, " MiB");
    // The default cache, and three times the default memtable.
    findings.judge("peak memory with 1,000 keyspaces", all.1, " MiB", Target::AtMost(448.0));
    findings.judge(
        "descriptors with 1,000 keyspaces",
        all.2 as f64,
        "",
        Target::AtMost(MOST_DESCRIPTORS),
    );
    Ok(())
}

fn idle(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let rows = bench.args.rows / 2;
    let seconds = |count| {
        with_keyspaces(bench, count, |db, keyspaces| {
            put_rows(keyspaces, 0..count)?;
            db.flush()?;
            let default = [db.keyspace("default")?];
            Ok(time(|| put_rows(&default, 0..rows))?.1.as_secs_f64())
        })
    };
    let [alone, beside] = medians(bench.args.rounds, || Ok([seconds(0)?, seconds(MANY)?]))?;
    let what = "time of a put beside 1,000 idle keyspaces, against none";
    findings.judge(what, beside / alone, "×", Target::AtMost(1.05));
    Ok(())
}

fn across_ten(bench: &Bench, findings: &mut Findings) -> Result<()> {
    const COMMITS: u64 = 1000;
    let cost = |count| {
        with_keyspaces(bench, count, |db, keyspaces| {
            let ((), elapsed) = time(|| {
                (0..COMMITS).try_for_each(|commit| {
                    let mut batch = WriteBatch::new();
                    for (row, keyspace) in
                        (10 * commit..10 * commit + 10).zip(keyspaces.iter().cycle())
                    {
                        batch.on(keyspace).put(row.to_be_bytes(), [0; 100]);
                    }
                    batch.durability(Durability::Sync);
                    Ok(db.write(batch).map(drop)?)
                })
            })?;
            Ok([elapsed.as_secs_f64(), db.stats().wal_syncs as f64 / COMMITS as f64])
        })
    };
    let [one, ten, syncs] = medians(bench.args.rounds, || {
        let ([one, _], [ten, syncs]) = (cost(1)?, cost(10)?);
        Ok([one, ten, syncs])
    })?;
    findings.judge("syncs for a commit across 10 keyspaces", syncs, "", Target::AtMost(1.0));
    findings.note("time of that commit, against its 10 rows in one keyspace", ten / one, "×");
    Ok(())
}

fn dropping(bench: &Bench, findings: &mut Findings) -> Result<()> {
    let cost = |rows| {
        with_keyspaces(bench, 1, |db, keyspaces| {
            put_rows(keyspaces, 0..rows)?;
            // Otherwise the drop's sync would be that of all the buffered rows.
            db.sync()?;
            let (_, dropping) = time(|| Ok(db.drop_keyspace(keyspaces[0].name())?))?;
            let ((), freeing) = time(|| wait_for_space(db))?;
            Ok([dropping.as_secs_f64(), freeing.as_secs_f64()])
        })
    };
    let [small, large, freeing] = medians(bench.args.rounds, || {
        let ([small, _], [large, freeing]) =
            (cost(bench.args.rows / 1000)?, cost(bench.args.rows)?);
        Ok([small, large, freeing])
    })?;
    findings.note("a drop of a thousandth of the rows", small * 1e3, " ms");
    findings.note("a drop of all the rows", large * 1e3, " ms");
    findings.note("until their space is back", freeing, " s");
    Ok(())
}

fn wait_for_space(db: &Db) -> Result<()> {
    for _ in 0..6000 {
        if directory_bytes(db.path())? < 1 << 20 {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    anyhow::bail!("the space of a dropped keyspace has not come back in a minute")
}
