//! The batch load, and the workloads that share the database it leaves once that is compacted.

use std::time::Duration;

use anyhow::Result;
use mvcc_lsm_benches::Dataset;

use super::{Order, latency, writes, ycsb};
use crate::engines::{Engine, Setup};
use crate::steps;
use crate::system::{copy_directory, peak_memory};
use crate::timing::{Tally, in_parallel, repeat};

pub fn run<E: Engine>(order: &Order) -> Result<()> {
    let (data, limit) = (order.settings.data(), order.settings.time_box());
    let engine: E = order.open("db", Setup::default())?;
    order.report("batch", steps::load(&engine, &data, 0)?.rate())?;
    if order.workloads == ["batch"] {
        steps::verify_all(&engine, &data, 0)?;
        return engine.close();
    }
    engine.compact()?;
    steps::warm(&engine, &data)?;
    steps::verify_all(&engine, &data, 0)?;
    warm_reads(order, &engine, &data)?;
    order.report("memory", peak_memory()?)?;
    engine.close()?;

    if order.wants_family("cold") {
        let engine: E = order.open("db", Setup { cache_bytes: 8 << 20, ..Setup::default() })?;
        steps::random_gets(&engine, &data, limit / 3, 1)?;
        order.measure("cold-get", || steps::random_gets(&engine, &data, limit, 0))?;
        order.measure("cold-seek", || seeks(&engine, &data, 10, limit))?;
        order.measure("cold-scan", || steps::full_scans(&engine, &data, 0, limit))?;
        engine.close()?;
    }
    order.measure("sync-loaded", || {
        copy_directory(&order.dir.join("db"), &order.dir.join("synced"))?;
        let engine: E = order.open("synced", Setup { sync: true, ..Setup::default() })?;
        let tally = writes::puts(&engine, &data, 0, 1, limit)?;
        engine.close().map(|()| tally)
    })?;

    let with_warm = |name, run: fn(&Order, &E) -> Result<()>| {
        let engine: E = order.open(name, Setup::default())?;
        steps::warm(&engine, &data)?;
        run(order, &engine)?;
        engine.close()
    };
    if order.wants_family("latency") {
        copy_directory(&order.dir.join("db"), &order.dir.join("copy"))?;
        with_warm("copy", latency::run)?;
    }
    if order.wants_family("ycsb") {
        with_warm("db", ycsb::run)?;
    }
    Ok(())
}

fn warm_reads(order: &Order, engine: &impl Engine, data: &Dataset) -> Result<()> {
    let limit = order.settings.time_box();
    // The memory figure covers all of these, whichever of them are reported.
    let measure = |workload, run: &dyn Fn() -> Result<Tally>| {
        let needed = order.wants(workload) || order.wants("memory");
        if needed { order.report(workload, run()?.rate()) } else { Ok(()) }
    };
    measure("get", &|| steps::random_gets(engine, data, limit, 0))?;
    measure("get-threads", &|| in_parallel(2, |n| steps::random_gets(engine, data, limit, n + 1)))?;
    measure("get-absent", &|| {
        repeat(limit, 3, |rng| steps::get(engine, data, 2 * rng.u64(1..data.rows()) - 1, None))
    })?;
    measure("scan", &|| steps::full_scans(engine, data, 0, limit))?;
    measure("seek", &|| seeks(engine, data, 100, limit))
}

fn seeks(engine: &impl Engine, data: &Dataset, rows: u64, limit: Duration) -> Result<Tally> {
    repeat(limit, 4, |rng| {
        let first = rng.u64(..=data.rows() - rows);
        steps::scan(engine, data, 2 * first, rows, (first..).map(|row| (2 * row, 0)))
    })
}
