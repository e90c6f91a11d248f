//! Reads over many versions: each of 500 commits writes all of 2,000 keys, and all of them are kept.

use anyhow::Result;
use mvcc_lsm_benches::{Batch, Dataset, Version};

use super::Order;
use crate::engines::{Engine, Setup};
use crate::steps;
use crate::timing::repeat;

const KEYS: u64 = 2000;
const VERSIONS: Version = 500;

pub fn run<E: Engine>(order: &Order) -> Result<()> {
    let data = Dataset::new(KEYS.min(order.settings.rows / 100), order.settings.keys);
    let limit = order.settings.time_box();
    let engine: E = order.open("db", Setup { history: true, ..Setup::default() })?;
    let mut batch = Batch::new(&data);
    let commit = |version: Version| {
        batch.refill(data.shuffled(version.into()), version);
        engine.write_version(&batch, version)
    };
    let moments = (0..VERSIONS).map(commit).collect::<Result<Vec<_>>>()?;
    engine.compact()?;

    let get_at = |slot, version: Version| {
        let check = |value: Option<&[u8]>| data.check(slot, Some(version), value);
        engine.get_at(&data.key(slot), &moments[version as usize], check)
    };
    // A block holds over 20 versions, so this brings all blocks into the cache.
    for slot in data.sorted() {
        (0..VERSIONS).step_by(20).try_for_each(|version| get_at(slot, version))?;
    }
    steps::verify_all(&engine, &data, VERSIONS - 1)?;

    order.measure("history-get", || {
        repeat(limit, 0, |rng| get_at(data.random(rng), rng.u32(..VERSIONS)))
    })?;
    order.measure("history-scan", || steps::full_scans(&engine, &data, VERSIONS - 1, limit))?;
    drop(moments);
    engine.close()
}
