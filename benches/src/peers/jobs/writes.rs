//! The jobs that start from an empty database of their own.

use std::time::Duration;

use anyhow::{Result, ensure};
use mvcc_lsm_benches::{Dataset, Shuffle};

use super::Order;
use crate::engines::{Engine, Setup};
use crate::steps;
use crate::system::{Written, peak_memory};
use crate::timing::{Tally, in_parallel, repeat_up_to, time};

/// About half of what fits into a memtable, so that no engine flushes.
const MEMTABLE_USER_BYTES: u64 = 200_000 * 116;

pub fn put<E: Engine>(order: &Order) -> Result<()> {
    let engine: E = order.open("db", Setup::default())?;
    put_all(order, "put", &engine, &order.settings.data())?;
    engine.close()
}

pub fn put_from_threads<E: Engine>(order: &Order) -> Result<()> {
    let (data, limit) =
        (order.settings.data(), Duration::from_secs_f64(order.settings.put_seconds));
    let engine: E = order.open("db", Setup::default())?;
    let tally = in_parallel(8, |thread| puts(&engine, &data, thread, 8, limit))?;
    steps::get(&engine, &data, data.shuffled(0).next().unwrap_or(0), Some(0))?;
    order.report_marked("put-threads", tally.rate(), tally.ops < data.rows() / 8 * 8)?;
    engine.close()
}

pub fn queue<E: Engine>(order: &Order) -> Result<()> {
    let (data, engine) =
        (Dataset::new(1 << 31, order.settings.keys), order.open::<E>("db", Setup::default())?);
    order.measure("queue", || {
        steps::queue(&engine, &data, 1000, (u64::MAX, order.settings.time_box()))
    })?;
    engine.close()
}

/// Puts, batches, reads and churn, one after another in one process and one database.
pub fn memory<E: Engine>(order: &Order) -> Result<()> {
    let (data, limit) = (order.settings.data(), order.settings.time_box());
    let engine: E = order.open("db", Setup::default())?;
    puts(&engine, &data, 0, 1, Duration::from_secs_f64(order.settings.put_seconds))?;
    steps::load(&engine, &data, 0)?;
    engine.compact()?;
    steps::warm(&engine, &data)?;
    steps::random_gets(&engine, &data, limit, 0)?;
    steps::full_scans(&engine, &data, 0, limit)?;
    (1..=2).try_for_each(|version| steps::load(&engine, &data, version).map(drop))?;
    engine.compact()?;
    order.report("all-memory", peak_memory()?)?;
    engine.close()
}

pub fn large_values<E: Engine>(order: &Order) -> Result<()> {
    // About as many bytes as the other workloads have.
    let data = Dataset::new(order.settings.rows / 32, order.settings.keys).with_value_bytes(4096);
    let engine: E = order.open("db", Setup::default())?;
    let written = put_all(order, "4k-put", &engine, &data)?;
    order.measure("4k-get", || {
        steps::write_batches(&engine, &data, data.shuffled(0).skip(written as usize), 0)?;
        engine.compact()?;
        steps::warm(&engine, &data)?;
        steps::random_gets(&engine, &data, order.settings.time_box(), 0)
    })?;
    engine.close()
}

pub fn sync_puts<E: Engine>(order: &Order) -> Result<()> {
    let (data, limit) = (order.settings.data(), order.settings.time_box());
    for (workload, threads) in [("sync-1", 1), ("sync-16", 16)] {
        order.measure(workload, || {
            let engine: E = order.open(workload, Setup { sync: true, ..Setup::default() })?;
            let tally =
                in_parallel(threads, |thread| puts(&engine, &data, thread, threads, limit))?;
            let mut stored = 0;
            engine.scan(&[0], |_, _| {
                stored += 1;
                Ok(true)
            })?;
            ensure!(stored == tally.ops, "{} puts left {stored} rows", tally.ops);
            engine.close().map(|()| tally)
        })?;
    }
    Ok(())
}

pub fn churn<E: Engine>(order: &Order) -> Result<()> {
    const PASSES: u32 = 3;
    let data = order.settings.data();
    let before = Written::now()?;
    let engine: E = order.open("db", Setup::default())?;
    let ((), elapsed) = time(|| {
        (0..PASSES).try_for_each(|version| steps::load(&engine, &data, version).map(drop))?;
        engine.compact()
    })?;
    let (written, memory) = (Written::now()?.since(before), peak_memory()?);
    steps::verify_all(&engine, &data, PASSES - 1)?;

    let ops = u64::from(PASSES) * data.rows();
    order.report("churn", Tally { ops, elapsed }.rate())?;
    order.report("churn-bytes", written as f64 / (ops * data.row_bytes()) as f64)?;
    order.report("churn-memory", memory)?;
    engine.close()
}

pub fn transactions<E: Engine>(order: &Order) -> Result<()> {
    let data = Dataset::new(steps::TRANSACTION_ROWS.min(order.settings.rows), order.settings.keys);
    let engine: E = order.open("db", Setup::default())?;
    steps::load(&engine, &data, 0)?;
    let (tally, lost) = steps::transactions(&engine, &data, order.settings.time_box())?;
    ensure!(lost == 0, "{lost} updates were lost");
    order.report("txn", tally.rate())?;
    engine.close()
}

pub fn memtable_gets<E: Engine>(order: &Order) -> Result<()> {
    let rows = order.settings.rows.min(MEMTABLE_USER_BYTES / order.settings.data().row_bytes());
    let data = Dataset::new(rows, order.settings.keys);
    let engine: E = order.open("db", Setup::default())?;
    steps::load(&engine, &data, 0)?;
    order.measure("get-memtable", || {
        steps::random_gets(&engine, &data, order.settings.time_box(), 0)
    })?;
    engine.close()
}

/// Puts every row, reads a sample back, and gives how many were put before the time ran out.
fn put_all(order: &Order, workload: &str, engine: &impl Engine, data: &Dataset) -> Result<u64> {
    let tally = puts(engine, data, 0, 1, Duration::from_secs_f64(order.settings.put_seconds))?;
    let mut sample = data.shuffled(0).take(tally.ops as usize).step_by(100);
    sample.try_for_each(|slot| steps::get(engine, data, slot, Some(0)))?;
    order.report_marked(workload, tally.rate(), tally.ops < data.rows())?;
    Ok(tally.ops)
}

/// Puts one thread's share of the rows, one a commit, in random order.
pub(super) fn puts(
    engine: &impl Engine,
    data: &Dataset,
    thread: u64,
    threads: u64,
    limit: Duration,
) -> Result<Tally> {
    let (shuffle, mut buffer) = (Shuffle::new(data.rows(), 0), Vec::new());
    repeat_up_to(data.rows() / threads, limit, |n| {
        let slot = 2 * shuffle.at(n * threads + thread);
        engine.put(&data.key(slot), data.value(slot, 0, &mut buffer))
    })
}
