//! The steps that workloads are made of, for any engine. Every read is checked.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use mini_mvcc_lsm::Db;
use mvcc_lsm_benches::{Batch, Dataset, Slot, Version};

use crate::engines::Engine;
use crate::timing::{Tally, in_parallel, repeat, repeat_up_to, time};

/// Writes `slots` in batches.
pub fn write_batches(
    engine: &impl Engine,
    data: &Dataset,
    mut slots: impl Iterator<Item = Slot>,
    version: Version,
) -> Result<Tally> {
    let mut batch = Batch::new(data);
    let mut ops = 0;
    let ((), elapsed) = time(|| {
        while batch.refill(slots.by_ref().take(Batch::ROWS), version) {
            engine.write(&batch)?;
            ops += batch.rows().len() as u64;
        }
        Ok(())
    })?;
    Ok(Tally { ops, elapsed })
}

/// Writes every row at `version`, in batches and in random order.
pub fn load(engine: &impl Engine, data: &Dataset, version: Version) -> Result<Tally> {
    write_batches(engine, data, data.shuffled(version.into()), version)
}

/// Writes sorted rows straight into tables, which only this engine is asked to do.
pub fn ingest(
    db: &Db,
    data: &Dataset,
    mut rows: impl Iterator<Item = (Slot, Version)>,
) -> Result<()> {
    let (mut ingest, mut buffer) = (db.begin_ingest()?, Vec::new());
    rows.try_for_each(|(slot, version)| {
        ingest.put(data.key(slot), data.value(slot, version, &mut buffer))
    })?;
    ingest.commit()?;
    Ok(())
}

#[inline]
pub fn get(
    engine: &impl Engine,
    data: &Dataset,
    slot: Slot,
    expected: Option<Version>,
) -> Result<()> {
    engine.get(&data.key(slot), |value| data.check(slot, expected, value))
}

/// Gets rows of version 0, chosen uniformly.
pub fn random_gets(
    engine: &impl Engine,
    data: &Dataset,
    limit: Duration,
    seed: u64,
) -> Result<Tally> {
    repeat(limit, seed, |rng| get(engine, data, data.random(rng), Some(0)))
}

/// Brings every block into the cache, by a get for each KiB of rows. A scan might pass the cache by.
pub fn warm(engine: &impl Engine, data: &Dataset) -> Result<()> {
    let step = (1024 / data.row_bytes()).max(1) as usize;
    data.sorted().step_by(step).try_for_each(|slot| get(engine, data, slot, Some(0)))
}

/// Scans up to `limit` rows from `start`, which must be the `expected` ones, by their stamps.
#[inline]
pub fn scan(
    engine: &impl Engine,
    data: &Dataset,
    start: Slot,
    limit: u64,
    mut expected: impl Iterator<Item = (Slot, Version)>,
) -> Result<()> {
    let mut left = limit;
    engine.scan(&data.key(start), |key, value| {
        let Some((slot, version)) = expected.next() else { bail!("a scan gave an extra row") };
        data.check_stamp(slot, version, key, value)?;
        left -= 1;
        Ok(left > 0)
    })?;
    ensure!(left == 0 || expected.next().is_none(), "a scan ended early");
    Ok(())
}

/// Scans all rows again and again, and counts rows.
pub fn full_scans(
    engine: &impl Engine,
    data: &Dataset,
    version: Version,
    limit: Duration,
) -> Result<Tally> {
    let rows = || data.sorted().map(|slot| (slot, version));
    Ok(repeat(limit, 0, |_| scan(engine, data, 0, u64::MAX, rows()))?.times(data.rows()))
}

/// Checks, byte by byte, that the database holds the `expected` rows and nothing else.
pub fn verify(
    engine: &impl Engine,
    data: &Dataset,
    mut expected: impl Iterator<Item = (Slot, Version)>,
) -> Result<()> {
    engine.scan(&[0], |key, value| {
        let Some((slot, version)) = expected.next() else { bail!("there is an extra row") };
        data.check_row(slot, version, key, value).map(|()| true)
    })?;
    ensure!(expected.next().is_none(), "rows are missing at the end");
    Ok(())
}

/// Checks that the database holds every row at `version` and nothing else.
pub fn verify_all(engine: &impl Engine, data: &Dataset, version: Version) -> Result<()> {
    verify(engine, data, data.sorted().map(|slot| (slot, version)))
}

/// How many rows the transaction workload runs on.
pub const TRANSACTION_ROWS: u64 = 100_000;

/// On two threads, transactions that read two random rows and raise their versions. Counts commits;
/// a conflict is retried. Also gives the number of updates that are missing afterwards.
pub fn transactions(engine: &impl Engine, data: &Dataset, limit: Duration) -> Result<(Tally, u64)> {
    let tally = in_parallel(2, |thread| {
        let mut buffer = Vec::new();
        repeat(limit, thread, |rng| {
            let first = data.random(rng);
            let slots = [first, (first + 2 * rng.u64(1..data.rows())) % (2 * data.rows())];
            let keys = slots.map(|slot| data.key(slot));
            let raise = |index: usize, old: Option<&[u8]>, new: &mut Vec<u8>| {
                data.value(slots[index], data.version_of(slots[index], old)? + 1, new);
                Ok(())
            };
            while !engine.update([&keys[0], &keys[1]], raise, &mut buffer)? {}
            Ok(())
        })
    })?;
    let version = |slot| engine.get(&data.key(slot), |value| data.version_of(slot, value));
    let found = data.sorted().map(|slot| version(slot).map(u64::from)).sum::<Result<u64>>()?;
    ensure!(found <= 2 * tally.ops, "a transaction that failed left its writes behind");
    Ok((tally, 2 * tally.ops - found))
}

/// A queue that starts with `length` items. Each operation puts one at the tail, reads the first row and
/// deletes it.
pub fn queue(
    engine: &impl Engine,
    data: &Dataset,
    length: u64,
    (pops, limit): (u64, Duration),
) -> Result<Tally> {
    let mut buffer = Vec::new();
    let mut push =
        |item: u64| engine.put(&data.key(2 * item), data.value(2 * item, 0, &mut buffer));
    (0..length).try_for_each(&mut push)?;
    repeat_up_to(pops, limit, |item| {
        push(item + length)?;
        scan(engine, data, 0, 1, std::iter::once((2 * item, 0)))?;
        engine.delete(&data.key(2 * item))
    })
}
