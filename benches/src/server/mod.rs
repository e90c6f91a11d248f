//! The replicated server and etcd, as processes on loopback, driven by one client.

mod client;
#[allow(dead_code, unused_imports)]
#[path = "../../../mvcc-lsm-server/src/etcd/mod.rs"]
mod etcd;
mod member;
pub mod size;
pub mod speed;
mod watchers;
mod workloads;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// All clients share one thread, which leaves the most to the servers.
pub fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// Tries until it succeeds, or fails with the last error.
async fn retry<T>(patience: Duration, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    loop {
        match attempt().await {
            Err(_) if start.elapsed() < patience => {
                tokio::time::sleep(Duration::from_millis(20)).await
            }
            outcome => return outcome.with_context(|| format!("still failing after {patience:?}")),
        }
    }
}
