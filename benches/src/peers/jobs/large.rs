//! Large values that do not compress: every row is put twice, and then read.

use std::time::Duration;

use anyhow::{Result, ensure};
use mvcc_lsm_benches::{Dataset, Noise, Shuffle};

use super::Order;
use crate::engines::{Engine, Setup};
use crate::system::Written;
use crate::timing::{repeat, repeat_up_to};

/// The usual 2 million rows make this 1 GiB.
const BYTES_A_ROW: u64 = 537;

pub fn run<E: Engine>(order: &Order, name: &str, value_bytes: usize) -> Result<()> {
    let rows = (order.settings.rows * BYTES_A_ROW / value_bytes as u64).max(2);
    let (data, mut noise) = (Dataset::new(rows, order.settings.keys), Noise::new(value_bytes));
    let before = Written::now()?;
    let engine: E = order.open("db", Setup { separation: true, ..Setup::default() })?;
    let passes = [0, 1].map(|pass| Shuffle::new(rows, pass));
    let puts = repeat_up_to(2 * rows, Duration::MAX, |n| {
        let (pass, slot) = (n / rows, 2 * passes[(n / rows) as usize].at(n % rows));
        noise.lend(slot, pass, |value| engine.put(&data.key(slot), value))
    })?;
    order.report(&format!("{name}-put"), puts.rate())?;

    let get = |slot| {
        engine.get(&data.key(slot), |value| {
            ensure!(
                value.is_some_and(|value| noise.is(slot, 1, value)),
                "slot {slot} has a wrong value"
            );
            Ok(())
        })
    };
    // This warms the caches, and lets the background finish what the puts have started.
    data.shuffled(2).try_for_each(get)?;
    order.measure(&format!("{name}-get"), || {
        repeat(order.settings.time_box(), 0, |rng| get(data.random(rng)))
    })?;
    engine.close()?;
    let written = Written::now()?.since(before) as f64;
    order.report(&format!("{name}-bytes"), written / (2 * rows * value_bytes as u64) as f64)
}
