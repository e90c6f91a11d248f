//! What a short run does before it closes, in place of a long-lived process's background work.
//!
//! Looking for garbage reads a few blocks of every table, so a plain write seldom pays for it.

use mini_mvcc_lsm::{Db, Result, Retention, Stats, Timestamp};

use crate::expiry_hold::ExpiryHold;
use crate::text::DEFAULT_KEYSPACE;

/// How many tables a commit pays to have sampled, on average, while range deletes are stored.
const TABLES_PER_COMMIT: u64 = 4;

#[derive(Default)]
pub struct Housekeeping {
    expects_garbage: bool,
    chose_timestamps: bool,
    start_ts: Timestamp,
    start_table_bytes: u64,
}

impl Housekeeping {
    pub fn note_start(&mut self, db: &Db) {
        let stats = db.stats();
        (self.start_ts, self.start_table_bytes) = (stats.latest_ts, table_bytes(&stats));
    }

    pub fn expect_garbage(&mut self) {
        self.expects_garbage = true;
    }

    pub fn note_chosen_timestamps(&mut self) {
        self.chose_timestamps = true;
    }

    pub fn run(&self, db: &Db) -> Result<()> {
        let _hold = self.chose_timestamps.then(|| ExpiryHold::new(db));
        db.settle()?;
        if self.expects_garbage || history_expires(db) && self.may_find_garbage(&db.stats()) {
            db.reclaim()?;
        }
        Ok(())
    }

    fn may_find_garbage(&self, stats: &Stats) -> bool {
        let wrote_tables = stats.flushes > 0 || table_bytes(stats) != self.start_table_bytes;
        // A range delete that hides little stays stored, so this can hold for every run.
        let may_have_expired = stats.keyspaces.iter().any(|keyspace| {
            // The horizon is known for the default keyspace alone.
            let can_expire = match keyspace.name.as_str() {
                DEFAULT_KEYSPACE => stats.horizon > stats.oldest_ts,
                _ => keyspace.retention != Retention::Forever,
            };
            keyspace.range_deletes > 0 && can_expire
        });
        let tables = stats.levels.iter().map(|level| level.tables).sum();
        wrote_tables || may_have_expired && is_sampling_due(self.start_ts, stats.latest_ts, tables)
    }
}

/// Whether any keyspace gives up history as it ages.
pub fn history_expires(db: &Db) -> bool {
    db.keyspaces().iter().any(|keyspace| keyspace.retention() != Retention::Forever)
}

fn table_bytes(stats: &Stats) -> u64 {
    stats.disk_bytes - stats.wal_bytes
}

/// Whether it falls to the run that went from `start` to `end` to sample the tables.
fn is_sampling_due(start: Timestamp, end: Timestamp, tables: u64) -> bool {
    let period = tables.div_ceil(TABLES_PER_COMMIT).max(1);
    start / period != end / period
}

#[cfg(test)]
mod tests {
    use super::is_sampling_due;

    #[test]
    fn the_more_tables_there_are_the_fewer_runs_sample_them() {
        let samplings =
            |tables| (0..1000).filter(|&ts| is_sampling_due(ts, ts + 1, tables)).count();
        assert_eq!([0, 4, 40, 400].map(samplings), [1000, 1000, 100, 10]);
        assert!(is_sampling_due(1, 1001, 400));
    }
}
