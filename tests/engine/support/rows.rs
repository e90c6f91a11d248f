//! Rows to write, and rows read back in a form that is easy to compare.

use std::ops::Range;

use mini_mvcc_lsm::{Bytes, Db, Result, Timestamp, WriteBatch};

/// Keys that sort as their numbers do.
pub fn key(n: u32) -> String {
    format!("key{n:08}")
}

/// Bytes that do not compress, the same for the same seed.
pub fn noise(seed: u32, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed.into()).fill(&mut bytes);
    bytes
}

/// Writes 100 bytes of noise, different in each `round`, to each key. Returns the last timestamp.
#[track_caller]
pub fn fill(db: &Db, keys: Range<u32>, round: u32) -> Timestamp {
    for first in keys.clone().step_by(20) {
        let mut batch = WriteBatch::new();
        for n in first..keys.end.min(first + 20) {
            batch.put(key(n), noise(n ^ (round << 24), 100));
        }
        db.write(batch).unwrap();
    }
    db.latest_ts()
}

/// A value written as a decimal number. An absent one counts as 0.
pub fn number(value: Option<Bytes>) -> i64 {
    value.map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap())
}

/// Rows as `a=1 b=2`.
pub fn text(rows: impl Iterator<Item = Result<(Bytes, Bytes)>>) -> String {
    let row =
        |(key, value): (Bytes, Bytes)| format!("{}={}", key.escape_ascii(), value.escape_ascii());
    rows.map(Result::unwrap).map(row).collect::<Vec<_>>().join(" ")
}
