//! Commits made outside transactions.

use mini_mvcc_lsm::{Bytes, Durability, Error, Result, Timestamp, WriteBatch};

use super::edits::{Draft, Edit, Edits, Failure, Failures, resolve};
use super::keeping::read_at;
use super::log::draw_message;
use super::oracle::{DEFAULT, Id, Parts};
use super::run::Run;
use super::time::Millis;
use crate::support::at_millis;

pub fn edit_one(run: &mut Run) {
    let (id, (key, edit)) = (run.some_space(), run.draw.edit(run.present()));
    write(run, id, key, edit);
}

pub fn put_or_delete(run: &mut Run, id: Id, key: Bytes) {
    let edit = run.draw.put_or_delete(&key, run.present());
    write(run, id, key, edit);
}

pub fn write(run: &mut Run, id: Id, key: Bytes, edit: Edit) {
    run.log.note(format!("at {} in {id} write {key:?} {edit:?}", run.latest() + 1));
    let (db, keyspace, mut sum) = (&run.db, run.spaces.handle(id), None);
    let note_sum = |(number, ts): (i64, Timestamp)| {
        sum = Some(number.to_string());
        ts
    };
    let outcome = match &edit {
        Edit::Put(value, None) => aim!(id, db, keyspace, put(&key, value)),
        Edit::Put(value, Some(expiry)) => {
            aim!(id, db, keyspace, put_expiring(&key, value, *expiry))
        }
        Edit::Delete => aim!(id, db, keyspace, delete(&key)),
        Edit::Add(amount, None) => aim!(id, db, keyspace, add(&key, *amount)).map(note_sum),
        Edit::Add(amount, Some(expiry)) => {
            aim!(id, db, keyspace, add_expiring(&key, *amount, *expiry)).map(note_sum)
        }
        Edit::Append(bytes) => aim!(id, db, keyspace, append(&key, bytes)),
    };
    let has_expired = run.oracle.latest().seen_at(id, run.present()).hides(&key);
    run.log.reach("update started again after expiry", edit.is_update() && has_expired);
    Stamp::default().record(run, outcome, &[(id, Edits::point(key.clone(), edit))].into());
    if let Some(sum) = sum {
        assert_eq!(sum, run.oracle.latest().writes(id).points[&key].as_ref().unwrap().bytes);
    }
}

pub fn delete_range(run: &mut Run) {
    let (id, range, mut edits) = (run.some_space(), run.draw.narrow_range(), Edits::default());
    run.log.note(format!("at {} in {id} delete {range:?}", run.latest() + 1));
    let outcome = aim!(id, run.db, run.spaces.handle(id), delete_range(&range));
    edits.delete_range(range);
    Stamp::default().record(run, outcome, &[(id, edits)].into());
}

pub fn batch(run: &mut Run) {
    let (mut batch, mut draft, ids) = (WriteBatch::new(), Draft::new(), run.some_spaces());
    let most = if run.draw.one_in(15) { 60 } else { 8 };
    for _ in 0..run.draw.rng.usize(..most) {
        let id = *run.draw.rng.choice(&ids).unwrap();
        let (keyspace, edits) = (run.spaces.handle(id), draft.entry(id).or_default());
        let is_plain = id == DEFAULT && !run.draw.one_in(4);
        if run.draw.one_in(40) {
            let range = run.draw.narrow_range();
            if is_plain {
                batch.delete_range(&range);
            } else {
                batch.on(keyspace).delete_range(&range);
            }
            edits.delete_range(range);
            continue;
        }
        let (key, edit) = run.draw.edit(run.present());
        if is_plain {
            edit!(batch, &key, &edit);
        } else {
            edit!(batch.on(keyspace), &key, &edit);
        }
        edits.push(key, edit);
    }
    if run.draw.rng.bool() {
        batch.durability(Durability::Buffered);
    }
    let stamp = Stamp::draw(run, "batch", &draft);
    if let Some(time) = stamp.time {
        batch.time(at_millis(time));
    }
    batch.message(stamp.message.as_deref().unwrap_or_default());
    let outcome = match stamp.ts {
        Some(ts) => run.db.write_at(batch, ts),
        None => run.db.write(batch),
    };
    stamp.record(run, outcome, &draft);
}

pub fn ingest(run: &mut Run) {
    let (ranges, mut draft) = (run.some_ranges(), Draft::new());
    let home = ranges[0].0;
    let mut ingest = aim!(home, run.db, run.spaces.handle(home), begin_ingest()).unwrap();
    for _ in 0..run.draw.rng.usize(..50) {
        let ((id, range), key) = (run.draw.rng.choice(&ranges).unwrap(), run.draw.key());
        if range.contains(&key) {
            let edit = run.draw.put_or_delete(&key, run.present());
            draft.entry(*id).or_default().push(key, edit);
        }
    }
    // By key, so that it keeps changing between the keyspaces.
    let mut rows = Vec::from_iter(draft.iter().flat_map(|(&id, edits)| {
        edits.points.iter().map(move |(key, edits)| (key, id, &edits[0]))
    }));
    rows.sort_by_key(|&(key, id, _)| (key, id));
    for &(key, id, edit) in &rows {
        let keyspace = run.spaces.handle(id);
        match (edit, id == home) {
            (Edit::Put(value, None), true) => ingest.put(key, value),
            (Edit::Put(value, None), false) => ingest.on(keyspace).put(key, value),
            (Edit::Put(value, Some(expiry)), true) => ingest.put_expiring(key, value, *expiry),
            (Edit::Put(value, Some(expiry)), false) => {
                ingest.on(keyspace).put_expiring(key, value, *expiry)
            }
            (_, true) => ingest.delete(key),
            (_, false) => ingest.on(keyspace).delete(key),
        }
        .unwrap();
    }
    if let Some(&(first, id, _)) = rows.first().filter(|_| run.draw.one_in(10)) {
        assert_fails!(ingest.on(run.spaces.handle(id)).delete(first), Error::OutOfOrder { .. });
        assert_fails!(ingest.commit(), Error::OutOfOrder { .. });
        return;
    }
    let stamp = Stamp::draw(run, "ingest", &draft);
    if let Some(time) = stamp.time {
        ingest.time(at_millis(time));
    }
    ingest.message(stamp.message.as_deref().unwrap_or_default());
    let outcome = match stamp.ts {
        Some(ts) => ingest.commit_at(ts),
        None => ingest.commit(),
    };
    stamp.record(run, outcome, &draft);
}

pub fn revert(run: &mut Run) {
    let ranges = run.some_ranges();
    let ids = Vec::from_iter(ranges.iter().map(|(id, _)| *id));
    let past = run.some_ts(*ids.iter().max_by_key(|id| run.spaces[**id].keeping.ceiling).unwrap());
    run.log.note(format!("at {} revert to {past} {ranges:?}", run.latest() + 1));
    let (now, message) = (run.take_present(false), draw_message(run));
    let Some(ts) = read_at(run, &ids, &[past], |run| match &ranges[..] {
        _ if let Some(text) = &message => {
            run.db.revert_in_with_message(run.spaces.select(&ranges), past, text)
        }
        [(id, range)] => aim!(*id, run.db, run.spaces.handle(*id), revert(range, past)),
        _ => run.db.revert_in(run.spaces.select(&ranges), past),
    }) else {
        return;
    };
    let mut parts = Parts::new();
    for (id, range) in &ranges {
        let (present, past) = (run.oracle.seen(*id, now), run.oracle.at(past).seen(*id));
        for (key, [value, then]) in present.diff(range, past) {
            // A value that has expired since is not written over nothing.
            if value.is_some() || then.as_ref().is_some_and(|then| !then.has_expired(now.time)) {
                parts.entry(*id).or_default().points.insert(key, then);
            }
        }
    }
    run.log.reach("revert changed rows", !parts.is_empty());
    run.log.reach("revert changed several keyspaces", parts.len() > 1);
    run.committed(ts, parts).message = message;
}

/// The timestamp, the time and the message that a caller may choose for a commit.
#[derive(Default)]
struct Stamp {
    ts: Option<Timestamp>,
    time: Option<Millis>,
    message: Option<String>,
}

impl Stamp {
    fn draw(run: &mut Run, what: &str, draft: &Draft) -> Self {
        let ts =
            run.draw.one_in(6).then(|| (run.latest() + run.draw.rng.u64(..12)).saturating_sub(1));
        let time = run.draw.one_in(10).then(|| run.wall() + run.draw.rng.u64(..2000) - 1000);
        run.log.note(format!(
            "at {} {what} dated {time:?} {:?}",
            ts.unwrap_or(run.latest() + 1),
            Vec::from_iter(draft.iter().map(|(id, edits)| (
                id,
                &edits.ranges,
                edits.points.keys()
            )))
        ));
        Self { ts, time, message: draw_message(run) }
    }

    fn record(self, run: &mut Run, outcome: Result<Timestamp>, draft: &Draft) {
        let ts = self.ts.unwrap_or(run.latest() + 1);
        // A chosen time is raised to the previous commit's, and not to a reader's.
        let previous = run.oracle.latest().time.unwrap_or(0);
        let time = self.time.map_or(run.present(), |time| time.max(previous));
        if draft.values().flat_map(|edits| edits.points.values().flatten()).any(Edit::is_update) {
            run.take_present(false);
        }
        match (outcome, resolve(draft, &run.oracle, time)) {
            (Err(Error::TimestampTaken { latest, .. }), _) if ts <= run.latest() => {
                assert_eq!(latest, run.latest());
            }
            (Err(error), Err(failures)) if failures.explain(&run.spaces, &error) => {
                note_failures(run, &failures);
            }
            (Ok(found), Ok(parts)) if ts > run.latest() => {
                assert_eq!(found, ts);
                run.committed_at(ts, time, parts).message = self.message;
            }
            (outcome, expected) => panic!("got {outcome:?} for {expected:?} at {ts}"),
        }
    }
}

fn note_failures(run: &mut Run, failures: &Failures) {
    run.log.note(format!("it fails: {failures:?}"));
    if let [(_, _, failure)] = failures.0[..] {
        run.log.reach("add to text", failure == Failure::NotANumber);
        run.log.reach("add overflowed", failure == Failure::Overflow);
    }
}
