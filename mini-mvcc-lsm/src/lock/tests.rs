//! The lock table driven by one thread: how its work grows, and that no wait is ever left hanging.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use bytes::Bytes;

use super::LockMode::{Exclusive, Shared};
use super::claims::Kind;
use super::table::{LockTable, Status, Want};
use super::ticket::OwnerId;
use super::{KeySet, LockMode, Owner};
use crate::base::range::KeyRange;
use crate::base::steps::STEPS;

fn owner(id: OwnerId) -> Owner {
    Owner { id, age: id, timeout: Duration::MAX }
}

fn keys(names: &[&str]) -> Arc<KeySet> {
    let keys = names.iter().map(|name| Bytes::copy_from_slice(name.as_bytes()));
    Arc::new(KeySet::new(keys.collect(), Vec::new()))
}

fn lock(table: &mut LockTable, id: OwnerId, key: &str, mode: LockMode) -> Vec<OwnerId> {
    let key = Bytes::copy_from_slice(key.as_bytes());
    table.request(&owner(id), Want::Lock { key, mode, ignored: Vec::new() });
    table.break_deadlocks()
}

fn commit(table: &mut LockTable, id: OwnerId, keys: Arc<KeySet>, locked: Bytes) {
    table.claim_commit(&owner(id), keys, &[]);
    table.request(&owner(id), Want::CommitLock(locked));
}

/// On a thread of its own, since the reservations of one thread do not wait for each other.
fn reserve(table: &mut LockTable, id: OwnerId, keys: Arc<KeySet>) {
    let seed = fastrand::u64(..);
    let reserve = || {
        fastrand::seed(seed);
        table.claim_early(&owner(id), Kind::QueuedReservation, keys.clone());
        table.request(&owner(id), Want::Reservation { keys, waits_for_locks: true });
    };
    thread::scope(|scope| {
        let steps = scope.spawn(|| (reserve(), STEPS.get()).1).join().unwrap();
        STEPS.set(STEPS.get() + steps);
    });
}

/// The steps that it takes, with `waiters` in line, to serve a thousand and let as many join.
fn steps_with(waiters: u64, join: fn(&mut LockTable, OwnerId)) -> u64 {
    // The shape of the interval trees.
    fastrand::seed(1);
    let mut table = LockTable::default();
    lock(&mut table, 0, "hot", Exclusive);
    for id in 1..=waiters + 1000 {
        if id == waiters {
            STEPS.set(0);
        }
        join(&mut table, id);
        assert_eq!(table.break_deadlocks(), []);
        assert_ne!(table.status(id), Status::Granted);
        if let Some(first) = id.checked_sub(waiters) {
            assert_eq!(table.status(first), Status::Granted);
            table.release_all(first);
            assert_eq!(table.break_deadlocks(), []);
        }
    }
    STEPS.get()
}

#[test]
fn serving_a_waiter_among_500_takes_at_most_three_times_the_steps_as_among_50() {
    fn own_row_then_hot(table: &mut LockTable, id: OwnerId) {
        lock(table, id, &id.to_string(), Exclusive);
        lock(table, id, "hot", Exclusive);
    }
    let joins: [fn(&mut LockTable, OwnerId); 7] = [
        own_row_then_hot,
        |table, id| {
            lock(table, id, "settings", Shared);
            own_row_then_hot(table, id);
        },
        // Someone has waited for its row, so the search for a deadlock cannot be skipped.
        |table, id| {
            lock(table, id, &id.to_string(), Exclusive);
            lock(table, u64::MAX, &id.to_string(), Exclusive);
            table.cancel(u64::MAX);
            lock(table, id, "hot", if id % 2 == 0 { Exclusive } else { Shared });
        },
        |table, id| {
            lock(table, id, &id.to_string(), Exclusive);
            commit(table, id, keys(&[&id.to_string(), "hot"]), "hot".into());
        },
        |table, id| match id % 2 {
            0 => own_row_then_hot(table, id),
            _ => commit(table, id, Arc::new(KeySet::of_range(("h".."i").into())), "hot".into()),
        },
        |table, id| match id % 2 {
            0 => own_row_then_hot(table, id),
            _ => reserve(table, id, keys(&[&id.to_string(), "hot"])),
        },
        |table, id| reserve(table, id, Arc::new(KeySet::of_range(KeyRange::default()))),
    ];
    for (nth, join) in joins.into_iter().enumerate() {
        let (few, many) = (steps_with(50, join), steps_with(500, join));
        assert!(few >= 1000 && many <= few * 3, "case {nth}: {few} steps, then {many}");
    }
}

#[test]
fn shared_holders_that_all_upgrade_take_steps_in_proportion_to_their_number() {
    let steps = |holders: u64| {
        let mut table = LockTable::default();
        STEPS.set(0);
        (0..holders).for_each(|id| _ = lock(&mut table, id, "k", Shared));
        lock(&mut table, 0, "k", Exclusive);
        for id in 1..holders {
            assert_eq!(lock(&mut table, id, "k", Exclusive), [id]);
            table.release_all(id);
        }
        assert_eq!(table.status(0), Status::Granted);
        STEPS.get()
    };
    assert!(steps(500) <= 15 * steps(50));
}

#[test]
fn any_mix_of_requests_runs_to_its_end_and_leaves_nothing() {
    const NAMES: [&str; 4] = ["a", "b", "c", "d"];
    for seed in 0..1500 {
        let (mut rng, mut table) = (fastrand::Rng::with_seed(seed), LockTable::default());
        // How many more requests each owner makes.
        let mut running = VecDeque::from_iter((0..6).map(|id| (id, rng.u32(1..6))));
        let mut committing = BTreeSet::new();
        while !running.is_empty() {
            rng.shuffle(running.make_contiguous());
            let is_awake = |id| matches!(table.status(id), Status::Granted | Status::Cancelled);
            let awake = running.iter().position(|&(id, _)| is_awake(id));
            let (id, left) = running.remove(awake.expect("all wait for each other")).unwrap();
            let (name, is_new) = (NAMES[rng.usize(..4)], !table.owners.contains_key(&id));
            let some_keys = keys(&[name, NAMES[rng.usize(..4)]]);
            if left == 0 || !is_new && table.status(id) == Status::Cancelled {
                table.release_all(id);
            } else {
                if committing.contains(&id) {
                    let want = if rng.bool() {
                        Want::CommitLock(name.into())
                    } else {
                        Want::Commit(some_keys)
                    };
                    table.request(&owner(id), want);
                } else if is_new && rng.u8(..4) == 0 {
                    reserve(&mut table, id, some_keys);
                } else if rng.u8(..3) == 0 {
                    committing.insert(id);
                    commit(&mut table, id, some_keys, name.into());
                } else {
                    lock(&mut table, id, name, if rng.bool() { Shared } else { Exclusive });
                }
                running.push_back((id, left - 1));
            }
            table.break_deadlocks();
        }
        assert!(table.is_empty() && table.owners.is_empty(), "seed {seed}");
    }
}
