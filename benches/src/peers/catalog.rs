//! The rows of the comparison: what each is called, which job measures it, and its target.

use serde::{Deserialize, Serialize};

/// Workloads that share a process and a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Job {
    Put,
    PutThreads,
    Queue,
    Memory,
    Loaded,
    Transactions,
    Sync,
    Churn,
    History,
    Memtable,
    LargeValues,
    Apart4K,
    Apart64K,
    Apart1M,
    Counter,
}

/// What this engine's figure is held against.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Goal {
    /// At least this many times the highest of the peers.
    Faster(f64),
    /// At most the lowest of the peers.
    Lowest,
    /// At most RocksDB's.
    WithinRocksDb,
    /// At most fjall's.
    WithinFjall,
}

#[derive(Debug)]
pub struct Workload {
    pub name: &'static str,
    pub job: Job,
    pub goal: Goal,
    pub label: &'static str,
}

const fn row(name: &'static str, job: Job, goal: Goal, label: &'static str) -> Workload {
    Workload { name, job, goal, label }
}

use Goal::{Faster, Lowest, WithinFjall, WithinRocksDb};

#[rustfmt::skip]
pub const WORKLOADS: &[Workload] = &[
    row("put", Job::Put, Faster(3.0), "put: one row a commit"),
    row("put-threads", Job::PutThreads, Faster(3.0), "put, 8 threads"),
    row("batch", Job::Loaded, Faster(2.0), "batch: 1,000 rows a commit"),
    row("get", Job::Loaded, Faster(3.0), "get: compacted, cache warm"),
    row("get-threads", Job::Loaded, Faster(1.5), "get, 2 threads"),
    row("get-absent", Job::Loaded, Faster(1.2), "get of an absent key"),
    row("scan", Job::Loaded, Faster(3.5), "full scan, rows"),
    row("seek", Job::Loaded, Faster(1.5), "seek and read 100 rows"),
    row("txn", Job::Transactions, Faster(3.0), "transaction: read 2, write 2; 2 threads"),
    row("sync-1", Job::Sync, Faster(1.0), "sync put, 1 thread"),
    row("sync-loaded", Job::Loaded, Faster(1.0), "sync put, 1 thread, on a loaded database"),
    row("sync-16", Job::Sync, Faster(1.2), "sync put, 16 threads"),
    row("churn", Job::Churn, Faster(2.0), "churn: write all rows 3 times, compact"),
    row("history-get", Job::History, Faster(1.2), "get at a past timestamp, 500 versions"),
    row("history-scan", Job::History, Faster(2.0), "scan over 500 versions a key, rows"),
    row("churn-bytes", Job::Churn, WithinRocksDb, "bytes written a user byte in churn"),
    row("memory", Job::Loaded, WithinRocksDb, "peak memory of load and reads, MiB"),
    row("churn-memory", Job::Churn, WithinRocksDb, "peak memory of churn, MiB"),
    row("all-memory", Job::Memory, WithinFjall, "peak memory over puts, batches, reads and churn, MiB"),
    row("ycsb-a", Job::Loaded, Faster(1.0), "YCSB A: 50% reads, 50% updates"),
    row("ycsb-b", Job::Loaded, Faster(1.0), "YCSB B: 95% reads, 5% updates"),
    row("ycsb-c", Job::Loaded, Faster(1.0), "YCSB C: reads"),
    row("ycsb-d", Job::Loaded, Faster(1.0), "YCSB D: 95% recent reads, 5% inserts"),
    row("ycsb-e", Job::Loaded, Faster(1.0), "YCSB E: 95% scans, 5% inserts"),
    row("ycsb-f", Job::Loaded, Faster(1.0), "YCSB F: 50% reads, 50% read-modify-write"),
    row("get-memtable", Job::Memtable, Faster(1.0), "get from the memtable"),
    row("cold-get", Job::Loaded, Faster(1.8), "get, 8 MiB cache"),
    row("cold-seek", Job::Loaded, Faster(1.8), "seek and read 10 rows, 8 MiB cache"),
    row("cold-scan", Job::Loaded, Faster(2.0), "full scan, 8 MiB cache, rows"),
    row("queue", Job::Queue, Faster(30.0), "queue of 1,000: put, read the first row, delete it"),
    row("4k-put", Job::LargeValues, Faster(1.0), "put, 4 KiB values"),
    row("4k-get", Job::LargeValues, Faster(1.0), "get, 4 KiB values"),
    row("large-4k-put", Job::Apart4K, Faster(1.0), "put, 4 KiB values that do not compress"),
    row("large-4k-get", Job::Apart4K, Faster(1.0), "get of those 4 KiB values"),
    row("large-4k-bytes", Job::Apart4K, Lowest, "bytes written a user byte, 4 KiB values"),
    row("large-64k-put", Job::Apart64K, Faster(1.5), "put, 64 KiB values that do not compress"),
    row("large-64k-get", Job::Apart64K, Faster(1.2), "get of those 64 KiB values"),
    row("large-64k-bytes", Job::Apart64K, Lowest, "bytes written a user byte, 64 KiB values"),
    row("large-1m-put", Job::Apart1M, Faster(1.0), "put, 1 MiB values that do not compress"),
    row("large-1m-get", Job::Apart1M, Faster(1.0), "get of those 1 MiB values"),
    row("large-1m-bytes", Job::Apart1M, Lowest, "bytes written a user byte, 1 MiB values"),
    row("add", Job::Counter, Faster(1.0), "add to one counter, 8 threads"),
    row("add-read", Job::Counter, Faster(1.0), "add to one counter and read it, 8 threads"),
    row("add-sync", Job::Counter, Faster(1.0), "sync add to one counter, 8 threads"),
    row("latency-reads", Job::Loaded, Faster(1.0), "sustained load: reads"),
    row("latency-read-p50", Job::Loaded, Lowest, "sustained load: read p50, µs"),
    row("latency-read-p99", Job::Loaded, Lowest, "sustained load: read p99, µs"),
    row("latency-read-p99.9", Job::Loaded, Lowest, "sustained load: read p99.9, µs"),
    row("latency-writes", Job::Loaded, Faster(1.0), "sustained load: writes"),
    row("latency-write-p50", Job::Loaded, Lowest, "sustained load: write p50, µs"),
    row("latency-write-p99", Job::Loaded, Lowest, "sustained load: write p99, µs"),
    row("latency-write-p99.9", Job::Loaded, Lowest, "sustained load: write p99.9, µs"),
];

/// Names that stand for every workload that begins with them and a hyphen.
const FAMILIES: [&str; 9] =
    ["cold", "large", "add", "sync", "churn", "history", "ycsb", "4k", "latency"];

/// Every name that [`select`] knows.
pub fn names() -> impl Iterator<Item = &'static str> {
    let families = FAMILIES.into_iter().filter(|&name| WORKLOADS.iter().all(|w| w.name != name));
    WORKLOADS.iter().map(|workload| workload.name).chain(families)
}

/// The workloads that `names` stand for, or all of them for no name.
pub fn select(names: &[String]) -> Vec<&'static Workload> {
    let is_named = |workload: &&Workload| {
        let family = workload.name.split('-').next().filter(|first| FAMILIES.contains(first));
        names.is_empty()
            || names.iter().any(|name| name == workload.name || Some(&**name) == family)
    };
    WORKLOADS.iter().filter(is_named).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_family_selects_its_members_and_a_workload_only_itself() {
        let selected = super::select(&["get".into(), "sync".into()]);
        let names: Vec<_> = selected.iter().map(|workload| workload.name).collect();
        assert_eq!(names, ["get", "sync-1", "sync-loaded", "sync-16"]);
    }
}
