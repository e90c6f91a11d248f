//! Short transactions against one rival, which is a write or a deadline.

use std::time::Duration;

use mini_mvcc_lsm::{Bytes, ConflictKind, Error, Isolation};

use super::conflicts::{finish, guarded};
use super::edits::Edit;
use super::run::Run;
use super::state::{Value, Writes};
use super::txns::{begin_another, get, read, some_isolation, write};
use super::{expiry, writes};

/// A short transaction against one rival write at an edge of what it touched. Long ones clash in so
/// many ways that missing one would not show.
pub fn duel(run: &mut Run) {
    let index = begin_another(run);
    write(run, index);
    for _ in 0..run.draw.rng.u32(1..4) {
        read(run, index);
    }
    let txn = &run.open.txns[index];
    let touched = [guarded(txn, ConflictKind::Write), guarded(txn, ConflictKind::Read)].concat();
    let edited = txn
        .draft
        .iter()
        .flat_map(|(&id, edits)| edits.points.keys().map(move |key| (id, key.clone())));
    let edges = touched.iter().flat_map(|(id, range)| {
        [Some(range.start()), range.end()]
            .into_iter()
            .flatten()
            .map(|key| (*id, Bytes::copy_from_slice(key)))
    });
    let edge = run.draw.rng.choice(Vec::from_iter(edges.chain(edited)));
    let (id, key) = match (edge, run.draw.rng.u32(..8)) {
        (Some((_, key)), 0) => (run.some_space(), key),
        (Some(edge), 3..) => edge,
        _ => (run.some_space(), run.draw.key()),
    };
    let edit = match run.draw.rng.u32(..8) {
        0..4 => Edit::Delete,
        4 => Edit::Append("1".into()),
        _ => run.draw.put_or_delete(&key, run.present()),
    };
    let is_delete = edit == Edit::Delete;
    writes::write(run, id, key, edit);
    match run.draw.rng.u32(..8) {
        0 if is_delete => {
            aim!(id, run.db, run.spaces.handle(id), compact()).unwrap();
            expiry::take_idle_commit(run);
        }
        1 | 2 => run.db.flush().unwrap(),
        _ => {}
    }
    finish(run, index);
}

/// A short transaction reads a value with a deadline, and commits just before that or at it.
pub fn race_deadline(run: &mut Run) {
    if run.config.deadline_share == 0 {
        return;
    }
    let (id, key, lifetime) = (run.some_space(), run.draw.key(), run.draw.rng.u64(1..50));
    let expiry = Duration::from_millis(lifetime).into();
    writes::write(run, id, key.clone(), Edit::Put("1".into(), Some(expiry)));
    let index = begin_another(run);
    write(run, index);
    if run.draw.rng.bool() {
        read(run, index);
    } else {
        get(run, index, id, key);
    }
    let wait = run.present() + lifetime - run.wall() - run.draw.rng.u64(..2);
    expiry::shift_clock(run, wait as i64);
    finish(run, index);
}

/// Copies a key from one keyspace to another, while a rival overwrites it during the first attempt.
pub fn transact(run: &mut Run) {
    let (from, to, key) = (run.some_space(), run.some_space(), run.draw.key());
    let (isolation, does_write, began) = (some_isolation(run), !run.draw.one_in(4), run.latest());
    run.log.note(format!("copy {key:?} from {from} to {to} under {isolation:?}"));
    let mut attempts = 0;
    let outcome = run.db.clone().transact_committed(isolation, |txn| {
        let value = txn.on(run.spaces.handle(from)).get(&key)?;
        let at = run.open_reader();
        assert_eq!(value, run.oracle.seen(from, at).bytes(&key));
        attempts += 1;
        if attempts == 1 {
            writes::put_or_delete(run, from, key.clone());
        }
        let value = value.unwrap_or_default();
        if does_write {
            txn.on_mut(run.spaces.handle(to)).put(&key, &value)?;
        }
        Ok::<_, Error>(value)
    });
    let (value, ts) = outcome.unwrap();
    let clashes =
        isolation == Isolation::Serializable || isolation == Isolation::Snapshot && from == to;
    assert_eq!(attempts, if does_write && clashes { 2 } else { 1 });
    run.log.reach("transaction retried", attempts > 1);
    if does_write {
        let points = [(key, Some(Value::new(value, None)))].into();
        run.committed(ts, [(to, Writes { points, ranges: Vec::new() })].into());
    } else {
        assert_eq!(ts, began);
    }
}
