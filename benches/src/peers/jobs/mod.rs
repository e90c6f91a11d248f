//! The child's side of the comparison: one job on one engine, reported as lines of JSON.

mod counter;
mod history;
mod large;
mod latency;
mod loaded;
mod writes;
mod ycsb;

use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::catalog::Job;
use super::results::{EngineName, Sample, Settings};
use crate::engines::{self, Engine, Setup};
use crate::output::print;
use crate::timing::Tally;

/// What the parent asks of a child.
#[derive(Debug, Serialize, Deserialize)]
pub struct Order {
    pub(super) engine: EngineName,
    pub(super) job: Job,
    pub(super) workloads: Vec<String>,
    pub(super) settings: Settings,
    /// An empty directory, which the parent removes.
    pub(super) dir: PathBuf,
}

impl Order {
    fn open<E: Engine>(&self, name: &str, setup: Setup) -> Result<E> {
        E::open(&self.dir.join(name), setup)
    }

    fn wants(&self, workload: &str) -> bool {
        self.workloads.iter().any(|name| name == workload)
    }

    fn wants_family(&self, prefix: &str) -> bool {
        self.workloads.iter().any(|name| name.starts_with(prefix))
    }

    /// Runs a workload if it is wanted, and reports its rate.
    fn measure(&self, workload: &str, run: impl FnOnce() -> Result<Tally>) -> Result<()> {
        if self.wants(workload) { self.report(workload, run()?.rate()) } else { Ok(()) }
    }

    fn report(&self, workload: &str, value: f64) -> Result<()> {
        self.report_marked(workload, value, false)
    }

    fn report_marked(&self, workload: &str, value: f64, cut_short: bool) -> Result<()> {
        if !self.wants(workload) {
            return Ok(());
        }
        let sample =
            Sample { engine: self.engine, workload: workload.to_owned(), value, cut_short };
        print(&serde_json::to_string(&sample)?)
    }
}

pub fn run(order: &str) -> Result<()> {
    let order: Order = serde_json::from_str(order)?;
    match order.engine {
        EngineName::Ours => run_on::<engines::ours::Ours>(&order),
        #[cfg(feature = "rocksdb")]
        EngineName::RocksDb => run_on::<engines::rocksdb::RocksDb>(&order),
        #[cfg(feature = "fjall")]
        EngineName::Fjall => run_on::<engines::fjall::Fjall>(&order),
        #[cfg(feature = "surrealkv")]
        EngineName::SurrealKv => run_on::<engines::surrealkv::SurrealKv>(&order),
        #[cfg(not(all(feature = "rocksdb", feature = "fjall", feature = "surrealkv")))]
        engine => anyhow::bail!("{} is not built in", engine.title()),
    }
}

fn run_on<E: Engine>(order: &Order) -> Result<()> {
    match order.job {
        Job::Put => writes::put::<E>(order),
        Job::PutThreads => writes::put_from_threads::<E>(order),
        Job::Queue => writes::queue::<E>(order),
        Job::Memory => writes::memory::<E>(order),
        Job::Loaded => loaded::run::<E>(order),
        Job::Transactions => writes::transactions::<E>(order),
        Job::Sync => writes::sync_puts::<E>(order),
        Job::Churn => writes::churn::<E>(order),
        Job::History => history::run::<E>(order),
        Job::Memtable => writes::memtable_gets::<E>(order),
        Job::LargeValues => writes::large_values::<E>(order),
        Job::Apart4K => large::run::<E>(order, "large-4k", 4 << 10),
        Job::Apart64K => large::run::<E>(order, "large-64k", 64 << 10),
        Job::Apart1M => large::run::<E>(order, "large-1m", 1 << 20),
        Job::Counter => counter::run::<E>(order),
    }
}
