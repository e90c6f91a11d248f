//! Eight threads that raise one counter, on the engines that have a call for that.

use anyhow::{Context, Result, ensure};

use super::Order;
use crate::engines::{Engine, Setup};
use crate::timing::{in_parallel, repeat_up_to};

const KEY: &[u8] = b"counter";

pub fn run<E: Engine>(order: &Order) -> Result<()> {
    for (workload, sync, reads_counters) in
        [("add", false, false), ("add-read", false, true), ("add-sync", true, false)]
    {
        let engine: E = order.open(workload, Setup { sync, reads_counters, ..Setup::default() })?;
        if order.wants(workload) && engine.add_one(KEY)? {
            let read = || {
                engine.get(KEY, |text| {
                    Ok(str::from_utf8(text.context("the counter is gone")?)?.parse::<u64>()?)
                })
            };
            let raise = |n| {
                engine.add_one(KEY)?;
                ensure!(!reads_counters || read()? > n, "a read of the counter lags");
                Ok(())
            };
            let tally =
                in_parallel(8, |_| repeat_up_to(u64::MAX, order.settings.time_box(), raise))?;
            ensure!(read()? == tally.ops + 1, "adds were lost");
            order.report(workload, tally.rate())?;
        }
        engine.close()?;
    }
    Ok(())
}
