//! Commits made outside transactions.

use mini_mvcc_lsm::{Bytes, Durability, Error, Result, Timestamp, WriteBatch};

use super::keeping::read_at;
use super::oracle::Writes;
use super::run::Run;
use crate::support::at_millis;

pub fn put_or_delete(run: &mut Run) {
    let (key, value) = (run.draw.key(), run.draw.write());
    write(run, key, value);
}

pub fn write(run: &mut Run, key: Bytes, value: Option<Bytes>) {
    run.log.note(format!("at {} write {key:?} {value:?}", run.latest() + 1));
    let ts = match &value {
        Some(value) => run.db.put(&key, value),
        None => run.db.delete(&key),
    };
    run.committed(ts.unwrap(), Writes { points: [(key, value)].into(), ..Writes::default() });
}

pub fn delete_range(run: &mut Run) {
    let (range, mut writes) = (run.draw.narrow_range(), Writes::default());
    run.log.note(format!("at {} delete {range:?}", run.latest() + 1));
    let ts = run.db.delete_range(&range).unwrap();
    writes.delete_range(range);
    run.committed(ts, writes);
}

pub fn batch(run: &mut Run) {
    let (mut batch, mut writes) = (WriteBatch::new(), Writes::default());
    let most = if run.draw.one_in(15) { 60 } else { 8 };
    for _ in 0..run.draw.rng.usize(..most) {
        if run.draw.one_in(40) {
            let range = run.draw.narrow_range();
            batch.delete_range(&range);
            writes.delete_range(range);
            continue;
        }
        let (key, value) = (run.draw.key(), run.draw.write());
        match &value {
            Some(value) => batch.put(&key, value),
            None => batch.delete(&key),
        };
        writes.points.insert(key, value);
    }
    if run.draw.rng.bool() {
        batch.durability(Durability::Buffered);
    }
    let stamp = Stamp::draw(run, "batch", &writes);
    if let Some(time) = stamp.time {
        batch.time(at_millis(time));
    }
    let outcome = match stamp.ts {
        Some(ts) => run.db.write_at(batch, ts),
        None => run.db.write(batch),
    };
    stamp.record(run, outcome, writes);
}

pub fn ingest(run: &mut Run) {
    let (mut ingest, mut writes) = (run.db.begin_ingest().unwrap(), Writes::default());
    let range = run.draw.range();
    writes.points.extend((0..run.draw.rng.usize(..50)).map(|_| (run.draw.key(), run.draw.write())));
    writes.points.retain(|key, _| range.contains(key));
    for (key, value) in &writes.points {
        match value {
            Some(value) => ingest.put(key, value).unwrap(),
            None => ingest.delete(key).unwrap(),
        }
    }
    if let Some(first) = writes.points.keys().next().filter(|_| run.draw.one_in(10)) {
        assert_fails!(ingest.delete(first), Error::OutOfOrder { .. });
        assert_fails!(ingest.commit(), Error::OutOfOrder { .. });
        return;
    }
    let stamp = Stamp::draw(run, "ingest", &writes);
    if let Some(time) = stamp.time {
        ingest.time(at_millis(time));
    }
    let outcome = match stamp.ts {
        Some(ts) => ingest.commit_at(ts),
        None => ingest.commit(),
    };
    stamp.record(run, outcome, writes);
}

pub fn revert(run: &mut Run) {
    let (range, past) = (run.draw.range(), run.some_ts());
    run.log.note(format!("at {} revert {range:?} to {past}", run.latest() + 1));
    let Some(ts) = read_at(run, &[past], |db| db.revert(&range, past)) else { return };
    let points =
        run.oracle.diff(&range, run.latest(), past).into_iter().map(|(key, [_, then])| (key, then));
    let writes = Writes { points: points.collect(), ..Writes::default() };
    run.log.reach("revert changed rows", !writes.is_empty());
    run.committed(ts, writes);
}

/// The timestamp and the time that a caller may choose for a commit.
struct Stamp {
    ts: Option<Timestamp>,
    time: Option<u64>,
}

impl Stamp {
    fn draw(run: &mut Run, what: &str, writes: &Writes) -> Self {
        let ts =
            run.draw.one_in(6).then(|| (run.latest() + run.draw.rng.u64(..12)).saturating_sub(1));
        let time =
            run.draw.one_in(10).then(|| run.rig.clock.millis() + run.draw.rng.u64(..2000) - 1000);
        run.log.note(format!(
            "at {} {what} {:?} {:?}",
            ts.unwrap_or(run.latest() + 1),
            writes.ranges,
            writes.points.keys()
        ));
        Self { ts, time }
    }

    fn record(self, run: &mut Run, outcome: Result<Timestamp>, writes: Writes) {
        let ts = self.ts.unwrap_or(run.latest() + 1);
        if ts <= run.latest() {
            assert_fails!(outcome, Error::TimestampTaken { latest, .. } if latest == run.latest());
        } else {
            assert_eq!(outcome.unwrap(), ts);
            run.oracle.commit(ts, self.time.unwrap_or(run.rig.clock.millis()), writes);
        }
    }
}
