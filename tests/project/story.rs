//! The commits that every fixture holds. Stored files depend on this, so it must never change.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mini_mvcc_lsm::{Db, Timestamp, WriteBatch};

pub const COMMITS: u64 = 120;
/// This commit has puts and deletes only, and goes through `ingest`.
const INGESTED: u64 = 50;

pub type State = BTreeMap<Vec<u8>, Vec<u8>>;

enum Write {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    DeleteRange(Vec<u8>, Vec<u8>),
}

/// Commits count from 1. Their timestamps leave a gap now and then.
pub fn ts(commit: u64) -> Timestamp {
    commit + commit / 10 * 3
}

pub fn time(commit: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(1_700_000_000_000 + commit / 2 * 1500)
}

/// Binary keys, some of which are prefixes of others, and the empty key.
fn key(n: u64) -> Vec<u8> {
    let stem = format!("key/{:03}", n % 600 / 3).into_bytes();
    match n % 600 {
        0 => Vec::new(),
        n => [&stem[..], [&b""[..], b"\0", b"\xff"][(n % 3) as usize]].concat(),
    }
}

pub fn keys() -> impl Iterator<Item = Vec<u8>> {
    (0..600).map(key)
}

fn writes(commit: u64) -> Vec<Write> {
    let range = commit
        .is_multiple_of(17)
        .then(|| Write::DeleteRange(key(commit * 3), key(commit * 3 + 20)));
    let points = (0..8).map(|i| match (commit * 37 + i * 71, (commit + i) % 9) {
        (n, 0) => Write::Delete(key(n)),
        (n, len) => {
            Write::Put(key(n), format!("{commit}.{i};").repeat(len as usize - 1).into_bytes())
        }
    });
    range.into_iter().chain(points).collect()
}

pub fn commit(db: &Db, commit: u64) -> mini_mvcc_lsm::Result<Timestamp> {
    if commit == INGESTED {
        let mut rows = BTreeMap::new();
        for write in writes(commit) {
            match write {
                Write::Put(key, value) => rows.insert(key, Some(value)),
                Write::Delete(key) | Write::DeleteRange(key, _) => rows.insert(key, None),
            };
        }
        let mut ingest = db.begin_ingest()?;
        for (key, value) in rows {
            match value {
                Some(value) => ingest.put(key, value)?,
                None => ingest.delete(key)?,
            }
        }
        ingest.time(time(commit));
        return ingest.commit_at(ts(commit));
    }
    let mut batch = WriteBatch::new();
    for write in writes(commit) {
        match write {
            Write::Put(key, value) => batch.put(key, value),
            Write::Delete(key) => batch.delete(key),
            Write::DeleteRange(start, end) => batch.delete_range(start..end),
        };
    }
    batch.time(time(commit));
    db.write_at(batch, ts(commit))
}

/// The last commit at or below a timestamp, or 0.
pub fn commit_at(timestamp: Timestamp) -> u64 {
    (0..=COMMITS).rfind(|&commit| ts(commit) <= timestamp).unwrap_or(0)
}

pub fn state_after(last: u64) -> State {
    let mut state = State::new();
    for write in (1..=last).flat_map(writes) {
        match write {
            Write::Put(key, value) => _ = state.insert(key, value),
            Write::Delete(key) => _ = state.remove(&key),
            Write::DeleteRange(start, end) => state.retain(|key, _| *key < start || *key >= end),
        }
    }
    state
}
