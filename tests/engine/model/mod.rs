//! Random operations on the engine, checked against a plain history in memory.
//!
//! A read must be right or refused, and refused only where retention, pins and readers allow it.
//!
//! - `MODEL_SEED=n` replays the run that a failure names. Without background threads it is exact.
//! - `MODEL_SECONDS=n` runs fresh seeds for that long in each configuration.

/// Makes a call on `$plain` for the default keyspace, and on `$aimed` for any other.
macro_rules! aim {
    ($id:expr, $plain:expr, $aimed:expr, $($call:tt)+) => {
        if $id == $crate::model::oracle::DEFAULT { $plain.$($call)+ } else { $aimed.$($call)+ }
    };
}

/// Makes an edit on a batch or a transaction, and does the rest to what that returns.
macro_rules! edit {
    ($target:expr, $key:expr, $edit:expr $(, $($then:tt)+)?) => {
        match $edit {
            Edit::Put(value, None) => _ = $target.put($key, value)$(.$($then)+)?,
            Edit::Put(value, Some(expiry)) => _ = $target.put_expiring($key, value, *expiry)$(.$($then)+)?,
            Edit::Delete => _ = $target.delete($key)$(.$($then)+)?,
            Edit::Add(amount, None) => _ = $target.add($key, *amount)$(.$($then)+)?,
            Edit::Add(amount, Some(expiry)) => _ = $target.add_expiring($key, *amount, *expiry)$(.$($then)+)?,
            Edit::Append(bytes) => _ = $target.append($key, bytes)$(.$($then)+)?,
        }
    };
}

mod conflicts;
mod copies;
mod draw;
mod duels;
mod edits;
mod expiry;
mod feeds;
mod keeping;
mod keyspaces;
mod locks;
mod log;
mod oracle;
mod past;
mod readers;
mod run;
mod scans;
mod state;
mod time;
mod txns;
mod upkeep;
mod writes;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use mini_mvcc_lsm::{Retention, Strategy};

const SEEDS: u64 = 2;
/// More are run, up to this many, while a milestone is missing. Threads make that a matter of luck.
const MOST_SEEDS: u64 = 8;
const STEPS: usize = 3200;

/// What each configuration's runs must have come across, so that they cannot go hollow unnoticed.
const MILESTONES: &[&str] = &[
    "three runs of tables",
    "versions dropped",
    "value file written",
    "read refused",
    "held read below the oldest timestamp",
    "write conflict",
    "read conflict",
    "serializable commit past other commits",
    "savepoint rolled back",
    "history gap",
    "log listed a message",
    "feed delivered a range delete",
    "feed spilled",
    "follower refreshed",
    "revert changed rows",
    "revert changed several keyspaces",
    "transaction wrote several keyspaces",
    "conflict outside the default keyspace",
    "conflict on what a cursor moved over",
    "lock refused",
    "lock granted on a key that is locked in another keyspace",
    "transaction retried",
    "name used again",
    "drop refused",
    "feed delivered a drop",
    "snapshot lacks a keyspace",
    "add to text",
    "add overflowed",
    "update committed past a write of its key",
    "transaction read its own update",
    "transaction failed by an add",
];

/// The same, for the configurations with deadlines.
const EXPIRY_MILESTONES: &[&str] = &[
    "get found a value expired",
    "expired value stayed away under a clock that stepped back",
    "past read saw a value that has expired since",
    "update started again after expiry",
    "diff listed an expiry",
    "conflict by expiry",
    "re-dating deleted a value",
];

#[derive(Clone, Copy, Debug)]
struct Config {
    memtable_bytes: usize,
    table_bytes: usize,
    block_bytes: usize,
    cache_bytes: usize,
    /// The size from which values lie in value files, if not the default.
    large_value_bytes: Option<usize>,
    threads: bool,
    /// Runs stray from these two at times, and come back.
    strategy: Strategy,
    retention: Retention,
    /// Keys end in up to this many bytes of a four-letter alphabet.
    key_depth: usize,
    /// The percentage of calls that go to the default keyspace before the rest are shared out.
    default_share: u32,
    /// The percentage of puts and adds that give a deadline.
    deadline_share: u32,
    /// Runs stray from this too. Never with threads, whose commits would come between any two calls.
    expiry_commits: bool,
}

const BASE: Config = Config {
    memtable_bytes: 1024,
    table_bytes: 512,
    block_bytes: 64,
    cache_bytes: 64 << 10,
    large_value_bytes: None,
    threads: false,
    strategy: Strategy::Leveled,
    retention: Retention::None,
    key_depth: 4,
    default_share: 30,
    deadline_share: 30,
    expiry_commits: true,
};

fn check(config: Config, more_milestones: &[&str]) {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    if let Some(seed) = setting("MODEL_SEED") {
        run::run(config, seed, STEPS);
        return;
    }
    let mut missed = BTreeSet::from_iter(MILESTONES.iter().chain(more_milestones).copied());
    missed.extend(EXPIRY_MILESTONES.iter().filter(|_| config.deadline_share > 0));
    for seed in 0..MOST_SEEDS {
        if seed < SEEDS || !missed.is_empty() {
            missed = &missed - &run::run(config, seed, STEPS);
        }
    }
    if let Some(seconds) = setting("MODEL_SECONDS") {
        let (start, mut runs) = (Instant::now(), 0);
        while start.elapsed() < Duration::from_secs(seconds) {
            missed = &missed - &run::run(config, fastrand::u64(..), STEPS);
            runs += 1;
        }
        println!("{runs} fresh seeds of {STEPS} steps");
    }
    assert!(missed.is_empty(), "the runs never came across {missed:?}");
}

#[test]
fn leveled_without_history() {
    check(
        Config { memtable_bytes: 512, large_value_bytes: Some(40), default_share: 50, ..BASE },
        &["three levels", "recovered from a kill", "idle commit"],
    );
}

#[test]
fn leveled_with_all_history() {
    let deep = Config { memtable_bytes: 256, default_share: 70, ..BASE };
    check(Config { retention: Retention::Forever, ..deep }, &["four levels"]);
}

#[test]
fn leveled_with_one_version_a_block_and_no_cache() {
    let retention = Retention::Timestamps(60);
    check(
        Config {
            retention,
            table_bytes: 200,
            block_bytes: 1,
            cache_bytes: 0,
            key_depth: 2,
            deadline_share: 60,
            ..BASE
        },
        &["three levels"],
    );
}

#[test]
fn leveled_with_threads_and_aged_history() {
    check(
        Config {
            threads: true,
            expiry_commits: false,
            retention: Retention::Age(Duration::from_secs(20)),
            large_value_bytes: Some(90),
            ..BASE
        },
        &["three levels"],
    );
}

#[test]
fn tiered_with_aged_history() {
    let retention = Retention::Age(Duration::from_secs(5));
    check(
        Config {
            strategy: Strategy::Tiered,
            retention,
            key_depth: 3,
            large_value_bytes: Some(1),
            ..BASE
        },
        &["recovered from a kill"],
    );
}

#[test]
fn tiered_with_threads_and_large_blocks() {
    let sizes = Config {
        memtable_bytes: 4096,
        table_bytes: 4096,
        block_bytes: 1024,
        deadline_share: 0,
        ..BASE
    };
    check(
        Config {
            threads: true,
            expiry_commits: false,
            strategy: Strategy::Tiered,
            retention: Retention::Timestamps(200),
            ..sizes
        },
        &[],
    );
}
