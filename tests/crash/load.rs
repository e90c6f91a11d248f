//! A load for several threads that can be checked without knowing how they interleaved.
//!
//! Each writer numbers its commits and stores the number, and its rows follow from the number. So a
//! state is made of whole commits if each writer's rows fit its count, and none is missing if the
//! counts add up to the timestamp.

use std::thread;
use std::time::Duration;

use mini_mvcc_lsm::{Db, Durability, Options, Result, Retention, Timestamp, WriteBatch};

use crate::harness::{Outcome, Rows, ensure, join, rows_of};

pub const WRITERS: usize = 3;
const SLOTS: u64 = 16;
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

/// How many commits of each writer there are.
pub type Counts = [u64; WRITERS];

/// Sizes at which a few dozen commits cause flushes and compactions, and some values are large.
pub fn tiny(options: Options) -> Options {
    options
        .memtable_bytes(2000)
        .table_bytes(1000)
        .block_bytes(256)
        .large_value_bytes(40)
        .cache_bytes(64 << 10)
        .initial_retention(Retention::Timestamps(20))
}

fn slot(writer: usize, number: u64) -> String {
    format!("{writer}/slot{:02}", number % SLOTS)
}

fn counter(writer: usize) -> String {
    format!("{writer}/count")
}

fn puts(writer: usize, number: u64) -> [(String, String); 2] {
    let value = format!("{number},").repeat(number as usize % 23);
    [(counter(writer), number.to_string()), (slot(writer, number), value)]
}

fn deleted_range(writer: usize, number: u64) -> Option<std::ops::Range<String>> {
    number.is_multiple_of(10).then(|| slot(writer, 4)..slot(writer, 9))
}

pub fn commit(db: &Db, writer: usize, number: u64, durability: Durability) -> Result<Timestamp> {
    if number % 50 == 25 {
        return db.ingest(puts(writer, number));
    }
    let mut batch = WriteBatch::new();
    if let Some(range) = deleted_range(writer, number) {
        batch.delete_range(range);
    }
    // The same rows come about in each of these ways.
    let [(counter, count), (slot, value)] = puts(writer, number);
    let (head, tail) = value.split_at(value.len() / 2);
    match number % 3 {
        0 => batch.put(counter, count).put(slot, &value),
        1 => batch.add(counter, 1).put(&slot, head).append(slot, tail),
        _ => batch.put(counter, count).put_expiring(slot, &value, CENTURY),
    };
    batch.durability(durability);
    db.write(batch)
}

/// Runs `write` on a thread for each writer, with the number of its next commit.
pub fn on_each_writer<T: Send>(db: &Db, write: impl Fn(usize, u64) -> T + Sync) -> Outcome<Vec<T>> {
    let (counts, write) = (check_latest(db, Counts::default())?, &write);
    Ok(thread::scope(|scope| {
        let spawn = |writer| scope.spawn(move || write(writer, counts[writer] + 1));
        (0..WRITERS).map(spawn).collect::<Vec<_>>().into_iter().map(join).collect()
    }))
}

/// Checks that `rows` are made of whole commits, and of `promised` at the least.
pub fn check_rows(rows: &Rows, promised: Counts) -> Outcome<Counts> {
    let (mut counts, mut expected) = (Counts::default(), Rows::new());
    for (writer, count) in counts.iter_mut().enumerate() {
        *count = rows.get(&counter(writer)).map_or(Ok(0), |count| count.parse())?;
        // Earlier commits are all overwritten.
        for number in count.saturating_sub(SLOTS) + 1..=*count {
            if let Some(range) = deleted_range(writer, number) {
                expected.retain(|key, _| !range.contains(key));
            }
            expected.extend(puts(writer, number));
        }
    }
    ensure!(*rows == expected, "read {rows:?}, not {expected:?}");
    let is_kept = counts.iter().zip(promised).all(|(&count, promised)| count >= promised);
    ensure!(is_kept, "found {counts:?} commits, but {promised:?} were acknowledged");
    Ok(counts)
}

pub fn check_latest(db: &Db, promised: Counts) -> Outcome<Counts> {
    check_rows(&rows_of(db.scan(..))?, promised)
}

/// Also checks the recent and the pinned states, and that each timestamp is one commit. That holds
/// as long as no commit has failed.
pub fn check_history(db: &Db, promised: Counts) -> Outcome<Counts> {
    let latest = db.latest_ts();
    let recent = latest.saturating_sub(20).max(db.oldest_ts())..=latest;
    for ts in recent.chain(db.pins().iter().map(|pin| pin.ts)) {
        let counts = check_rows(&rows_of(db.snapshot_at(ts)?.scan(..))?, Counts::default())?;
        ensure!(counts.iter().sum::<u64>() == ts, "at {ts} there are {counts:?} commits");
    }
    check_latest(db, promised)
}
