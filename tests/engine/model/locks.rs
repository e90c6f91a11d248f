//! Locks. No one waits in these runs, so a call that meets a lock times out at once.

use std::collections::BTreeMap;

use mini_mvcc_lsm::{Bytes, ConflictKind, Error, Isolation, LockMode, Result};

use super::oracle::{Id, ReadAt};
use super::run::Run;
use super::{conflicts, txns, writes};

type Locks = BTreeMap<(Id, Bytes), LockMode>;

/// A transaction locks a few keys, others try those keys in any keyspace, and then it ends.
pub fn contend(run: &mut Run) {
    let index = run.draw.index(run.open.txns.len()).unwrap_or_else(|| txns::begin_another(run));
    let (keys, mut locks) = ([run.draw.key(), run.draw.key()], Locks::new());
    for _ in 0..3 {
        let (id, key) = (run.some_space(), run.draw.rng.choice(&keys).unwrap());
        if let Some(mode) = lock(run, index, id, key) {
            let held = locks.entry((id, key.clone())).or_insert(mode);
            *held = if mode == LockMode::Exclusive { mode } else { *held };
        }
    }
    // Locks outlast a rollback to a savepoint.
    txns::use_savepoints(run, index);
    for _ in 0..4 {
        let (id, key) = (run.some_space(), run.draw.rng.choice(&keys).unwrap());
        challenge(run, index, &locks, id, key);
    }
    conflicts::finish(run, index);

    run.open_reader();
    let mut next = run.db.begin();
    for (id, key) in locks.keys() {
        next.on_mut(run.spaces.handle(*id)).lock(key, LockMode::Exclusive).unwrap();
    }
}

fn some_mode(run: &mut Run) -> LockMode {
    if run.draw.rng.bool() { LockMode::Shared } else { LockMode::Exclusive }
}

/// Returns the lock that it got.
fn lock(run: &mut Run, index: usize, id: Id, key: &Bytes) -> Option<LockMode> {
    let (mode, for_update) = (some_mode(run), run.draw.rng.bool());
    let now = run.take_present(false);
    let (txn, space, keyspace) =
        (&mut run.open.txns[index], &run.spaces[id], run.spaces.handle(id));
    run.log.note(format!("{:?} locks {key:?} in {id}, for update: {for_update}", txn.real));
    let at @ ReadAt { ts, .. } = txn.reads_at(now);
    if !for_update || ts < space.since {
        aim!(id, txn.real, txn.real.on_mut(keyspace), lock(key, mode)).unwrap();
        return Some(mode);
    }
    let outcome = aim!(id, txn.real, txn.real.on_mut(keyspace), get_for_update(key));
    let rivals = run.oracle.after(ts).iter().filter(|rival| rival.writes(id).of(key).is_some());
    let rivals = Vec::from_iter(rivals.map(|rival| rival.ts));
    if rivals.is_empty() {
        let expected = txn.read_keys(run.oracle.seen(id, at), id, std::slice::from_ref(key));
        txns::check_values(&run.spaces, outcome.map(|value| vec![value]), expected);
        return Some(LockMode::Exclusive);
    }
    assert_fails!(outcome, Error::Conflict { keyspace, key: named, ts, kind: ConflictKind::Write, .. }
        if keyspace == space.name && named == key && rivals.contains(&ts));
    None
}

fn challenge(run: &mut Run, index: usize, locks: &Locks, id: Id, key: &Bytes) {
    let (held, mode) = (locks.get(&(id, key.clone())), some_mode(run));
    let (keyspace, holder) = (run.spaces.handle(id).clone(), run.open.txns[index].real.id());
    let assert_refused = |outcome: Result<()>| {
        assert_fails!(outcome, Error::LockTimeout { keyspace: name, key: named, holders, .. }
            if name == keyspace.name() && named == key && holders == [holder]);
    };
    run.open_reader();
    let locked = run.db.begin_with(Isolation::ReadCommitted).on_mut(&keyspace).lock(key, mode);
    match held {
        Some(LockMode::Shared) if mode == LockMode::Shared => locked.unwrap(),
        Some(_) => {
            assert_refused(locked);
            run.log.reach("lock refused", true);
        }
        None => {
            locked.unwrap();
            let is_locked_elsewhere = locks.keys().any(|(_, other)| other == key);
            run.log.reach(
                "lock granted on a key that is locked in another keyspace",
                is_locked_elsewhere,
            );
        }
    }
    if held.is_some() {
        assert_refused(keyspace.put(key, "lost").map(drop));
        assert_refused(keyspace.append(key, "lost").map(drop));
        assert_refused(keyspace.delete_range(key..=key).map(drop));
    } else if run.draw.rng.bool() {
        writes::put_or_delete(run, id, key.clone());
    }
}
