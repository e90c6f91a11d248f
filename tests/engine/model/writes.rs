//! Commits made outside transactions.

use mini_mvcc_lsm::{Bytes, Durability, Error, Result, Timestamp, WriteBatch};

use super::keeping::read_at;
use super::oracle::{DEFAULT, Id, Parts, Writes};
use super::run::Run;
use crate::support::at_millis;

pub fn put_or_delete(run: &mut Run) {
    let (id, key, value) = (run.some_space(), run.draw.key(), run.draw.write());
    write(run, id, key, value);
}

pub fn write(run: &mut Run, id: Id, key: Bytes, value: Option<Bytes>) {
    run.log.note(format!("at {} in {id} write {key:?} {value:?}", run.latest() + 1));
    let ts = match &value {
        Some(value) => aim!(id, run.db, run.spaces.handle(id), put(&key, value)),
        None => aim!(id, run.db, run.spaces.handle(id), delete(&key)),
    };
    run.committed(ts.unwrap(), [(id, Writes::point(key, value))].into());
}

pub fn delete_range(run: &mut Run) {
    let (id, range, mut writes) = (run.some_space(), run.draw.narrow_range(), Writes::default());
    run.log.note(format!("at {} in {id} delete {range:?}", run.latest() + 1));
    let ts = aim!(id, run.db, run.spaces.handle(id), delete_range(&range)).unwrap();
    writes.delete_range(range);
    run.committed(ts, [(id, writes)].into());
}

pub fn batch(run: &mut Run) {
    let (mut batch, mut parts, ids) = (WriteBatch::new(), Parts::new(), run.some_spaces());
    let most = if run.draw.one_in(15) { 60 } else { 8 };
    for _ in 0..run.draw.rng.usize(..most) {
        let id = *run.draw.rng.choice(&ids).unwrap();
        let (keyspace, writes) = (run.spaces.handle(id), parts.entry(id).or_default());
        let is_plain = id == DEFAULT && !run.draw.one_in(4);
        if run.draw.one_in(40) {
            let range = run.draw.narrow_range();
            if is_plain {
                batch.delete_range(&range);
            } else {
                batch.on(keyspace).delete_range(&range);
            }
            writes.delete_range(range);
            continue;
        }
        let (key, value) = (run.draw.key(), run.draw.write());
        match (&value, is_plain) {
            (Some(value), true) => _ = batch.put(&key, value),
            (Some(value), false) => _ = batch.on(keyspace).put(&key, value),
            (None, true) => _ = batch.delete(&key),
            (None, false) => _ = batch.on(keyspace).delete(&key),
        }
        writes.points.insert(key, value);
    }
    if run.draw.rng.bool() {
        batch.durability(Durability::Buffered);
    }
    let stamp = Stamp::draw(run, "batch", &parts);
    if let Some(time) = stamp.time {
        batch.time(at_millis(time));
    }
    let outcome = match stamp.ts {
        Some(ts) => run.db.write_at(batch, ts),
        None => run.db.write(batch),
    };
    stamp.record(run, outcome, parts);
}

pub fn ingest(run: &mut Run) {
    let (ranges, mut parts) = (run.some_ranges(), Parts::new());
    let home = ranges[0].0;
    let mut ingest = aim!(home, run.db, run.spaces.handle(home), begin_ingest()).unwrap();
    for _ in 0..run.draw.rng.usize(..50) {
        let ((id, range), key) = (run.draw.rng.choice(&ranges).unwrap(), run.draw.key());
        if range.contains(&key) {
            parts.entry(*id).or_default().points.insert(key, run.draw.write());
        }
    }
    // By key, so that it keeps changing between the keyspaces.
    let mut rows =
        Vec::from_iter(parts.iter().flat_map(|(&id, writes)| {
            writes.points.iter().map(move |(key, value)| (key, id, value))
        }));
    rows.sort();
    for &(key, id, value) in &rows {
        match (value, id == home) {
            (Some(value), true) => ingest.put(key, value),
            (Some(value), false) => ingest.on(run.spaces.handle(id)).put(key, value),
            (None, true) => ingest.delete(key),
            (None, false) => ingest.on(run.spaces.handle(id)).delete(key),
        }
        .unwrap();
    }
    if let Some(&(first, id, _)) = rows.first().filter(|_| run.draw.one_in(10)) {
        assert_fails!(ingest.on(run.spaces.handle(id)).delete(first), Error::OutOfOrder { .. });
        assert_fails!(ingest.commit(), Error::OutOfOrder { .. });
        return;
    }
    let stamp = Stamp::draw(run, "ingest", &parts);
    if let Some(time) = stamp.time {
        ingest.time(at_millis(time));
    }
    let outcome = match stamp.ts {
        Some(ts) => ingest.commit_at(ts),
        None => ingest.commit(),
    };
    stamp.record(run, outcome, parts);
}

pub fn revert(run: &mut Run) {
    let ranges = run.some_ranges();
    let ids = Vec::from_iter(ranges.iter().map(|(id, _)| *id));
    let past = run.some_ts(*ids.iter().max_by_key(|id| run.spaces[**id].keeping.ceiling).unwrap());
    run.log.note(format!("at {} revert to {past} {ranges:?}", run.latest() + 1));
    let Some(ts) = read_at(run, &ids, &[past], |run| match &ranges[..] {
        [(id, range)] => aim!(*id, run.db, run.spaces.handle(*id), revert(range, past)),
        _ => run.db.revert_in(run.spaces.select(&ranges), past),
    }) else {
        return;
    };
    let mut parts = Parts::new();
    for (id, range) in &ranges {
        for (key, [_, then]) in run.oracle.diff(*id, range, run.latest(), past) {
            parts.entry(*id).or_default().points.insert(key, then);
        }
    }
    run.log.reach("revert changed rows", !parts.is_empty());
    run.log.reach("revert changed several keyspaces", parts.len() > 1);
    run.committed(ts, parts);
}

/// The timestamp and the time that a caller may choose for a commit.
struct Stamp {
    ts: Option<Timestamp>,
    time: Option<u64>,
}

impl Stamp {
    fn draw(run: &mut Run, what: &str, parts: &Parts) -> Self {
        let ts =
            run.draw.one_in(6).then(|| (run.latest() + run.draw.rng.u64(..12)).saturating_sub(1));
        let time =
            run.draw.one_in(10).then(|| run.rig.clock.millis() + run.draw.rng.u64(..2000) - 1000);
        run.log.note(format!(
            "at {} {what} {:?}",
            ts.unwrap_or(run.latest() + 1),
            Vec::from_iter(parts.iter().map(|(id, writes)| (
                id,
                &writes.ranges,
                writes.points.keys()
            )))
        ));
        Self { ts, time }
    }

    fn record(self, run: &mut Run, outcome: Result<Timestamp>, parts: Parts) {
        let ts = self.ts.unwrap_or(run.latest() + 1);
        if ts <= run.latest() {
            assert_fails!(outcome, Error::TimestampTaken { latest, .. } if latest == run.latest());
        } else {
            assert_eq!(outcome.unwrap(), ts);
            run.oracle.commit(ts, self.time.unwrap_or(run.rig.clock.millis()), parts);
        }
    }
}
