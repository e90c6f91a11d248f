//! Latency under sustained load: one thread overwrites rows and another gets them, both as fast as
//! they can. A faster engine therefore carries more load, so the rates are reported too.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use mvcc_lsm_benches::{Shuffle, Version};

use super::Order;
use crate::engines::Engine;
use crate::timing::{Tally, join, repeat, repeat_up_to};

struct Latencies(Histogram<u64>);

impl Latencies {
    fn new() -> Result<Self> {
        Ok(Self(Histogram::new(3)?))
    }

    fn time<T>(&mut self, op: impl FnOnce() -> Result<T>) -> Result<T> {
        let start = Instant::now();
        let outcome = op()?;
        self.0.record(start.elapsed().as_nanos() as u64)?;
        Ok(outcome)
    }

    fn report(&self, order: &Order, kind: &str, tally: Tally) -> Result<()> {
        order.report(&format!("latency-{kind}s"), tally.rate())?;
        [50.0, 99.0, 99.9].into_iter().try_for_each(|percentile| {
            let micros = self.0.value_at_percentile(percentile) as f64 / 1e3;
            order.report(&format!("latency-{kind}-p{percentile}"), micros)
        })
    }
}

pub fn run<E: Engine>(order: &Order, engine: &E) -> Result<()> {
    let (data, limit) = (order.settings.data(), order.settings.sustained_time());
    let (rows, shuffle) = (data.rows(), Shuffle::new(data.rows(), 1));
    // The writer goes round the rows in one order, so its count tells the version of each.
    let puts_done = AtomicU64::new(0);
    let version_after = |puts: u64, position: u64| ((puts + rows - 1 - position) / rows) as Version;
    let (mut reads, mut writes) = (Latencies::new()?, Latencies::new()?);

    let write = || {
        let mut buffer = Vec::new();
        repeat_up_to(u64::MAX, limit, |n| {
            let slot = 2 * shuffle.at(n % rows);
            let (key, value) =
                (data.key(slot), data.value(slot, (n / rows + 1) as Version, &mut buffer));
            writes.time(|| engine.put(&key, value))?;
            puts_done.store(n + 1, Ordering::Release);
            Ok(())
        })
    };
    let read = |rng: &mut fastrand::Rng| {
        let position = rng.u64(..rows);
        let slot = 2 * shuffle.at(position);
        let key = data.key(slot);
        let oldest = version_after(puts_done.load(Ordering::Acquire), position);
        let found = reads.time(|| engine.get(&key, |value| data.version_of(slot, value)))?;
        let newest = || version_after(puts_done.load(Ordering::Acquire) + 1, position);
        ensure!(
            found == oldest || (oldest..=newest()).contains(&found),
            "slot {slot} has version {found} while {oldest} is the latest"
        );
        Ok(())
    };
    let (read_tally, write_tally) = std::thread::scope(|scope| {
        let writer = scope.spawn(write);
        (repeat(limit, 0, read), join(writer))
    });
    reads.report(order, "read", read_tally?)?;
    writes.report(order, "write", write_tally?)
}
