//! The compactions that are under way.
//!
//! A plan stays valid while it runs, because no other may move its keys through the slots that it spans.
//! So what it reads stays where it is, and nothing comes to lie between that and where it writes.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::plan::Plan;
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::manifest::{Run, Slot};

/// What one plan keeps to itself.
#[derive(Clone)]
pub(super) struct Claim {
    keys: KeyRange,
    slots: (Slot, Slot),
    runs: Vec<Slot>,
}

impl Claim {
    pub(super) fn of(plan: &Plan) -> Self {
        Self {
            keys: plan.extent(),
            slots: plan.slots(),
            runs: plan.inputs.iter().map(|run| run.slot).collect(),
        }
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let share_slots = if self.slots.1.is_history() || other.slots.1.is_history() {
            self.runs.iter().any(|run| other.runs.contains(run))
        } else {
            self.slots.0 <= other.slots.1 && other.slots.0 <= self.slots.1
        };
        share_slots && !self.keys.intersection(&other.keys).is_empty()
    }
}

/// The claims in one keyspace.
#[derive(Clone, Default)]
pub(super) struct Claims(Vec<Claim>);

impl Claims {
    pub(super) fn allow(&self, plan: &Plan) -> bool {
        self.0.is_empty() || {
            let claim = Claim::of(plan);
            !self.0.iter().any(|other| other.conflicts_with(&claim))
        }
    }

    /// Whether a plan takes anything from the run in `slot`.
    pub(super) fn has(&self, slot: Slot) -> bool {
        self.0.iter().any(|claim| claim.runs.contains(&slot))
    }

    pub(super) fn add(&mut self, plan: &Plan) {
        self.0.push(Claim::of(plan));
    }
}

/// The newest of `runs`, down to the first that a plan takes from.
pub(super) fn unclaimed<'a>(runs: &'a [Run], claims: &Claims) -> &'a [Run] {
    &runs[..runs.iter().take_while(|run| !claims.has(run.slot)).count()]
}

#[derive(Default)]
pub(crate) struct Running {
    state: Mutex<State>,
    finished: Condvar,
}

#[derive(Default)]
pub(super) struct State {
    claims: Vec<(u64, KeyspaceId, Claim)>,
    jobs: BTreeSet<u64>,
    serial: u64,
    /// The keyspaces in which a caller waits for its turn, which the background must not take.
    awaited: Vec<KeyspaceId>,
}

impl State {
    pub(super) fn claims_in(&self, keyspace: KeyspaceId) -> Claims {
        Claims(
            self.claims
                .iter()
                .filter(|(_, id, _)| *id == keyspace)
                .map(|(.., claim)| claim.clone())
                .collect(),
        )
    }

    pub(super) fn is_awaited(&self, keyspace: KeyspaceId) -> bool {
        self.awaited.contains(&keyspace)
    }
}

impl Running {
    /// While it is held no job starts or ends, so a view that is loaded then has all that the others claim.
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(super) fn start<'a>(
        &self,
        mut state: MutexGuard<'_, State>,
        plans: impl IntoIterator<Item = (&'a KeyspaceId, &'a Plan)>,
    ) -> Job<'_> {
        state.serial += 1;
        let serial = state.serial;
        state.claims.extend(plans.into_iter().map(|(id, plan)| (serial, *id, Claim::of(plan))));
        state.jobs.insert(serial);
        Job { running: self, serial }
    }

    /// Waits until a job has ended, and keeps the background out of `keyspace` meanwhile.
    pub(super) fn wait_for_turn(&self, state: &mut MutexGuard<'_, State>, keyspace: KeyspaceId) {
        state.awaited.push(keyspace);
        self.finished.wait(state);
        if let Some(at) = state.awaited.iter().position(|id| *id == keyspace) {
            state.awaited.swap_remove(at);
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.state.lock().jobs.is_empty()
    }

    /// Waits for the jobs that have started so far, and says whether there were any.
    pub(crate) fn wait(&self) -> bool {
        let mut state = self.state.lock();
        let (last, any) = (state.serial, !state.jobs.is_empty());
        self.finished
            .wait_while(&mut state, |state| state.jobs.first().is_some_and(|&first| first <= last));
        any
    }
}

/// Dropping it gives up its claims.
pub(super) struct Job<'a> {
    running: &'a Running,
    serial: u64,
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        let mut state = self.running.state.lock();
        state.claims.retain(|(serial, ..)| *serial != self.serial);
        state.jobs.remove(&self.serial);
        self.running.finished.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plans_conflict_if_they_share_keys_and_slots() {
        let (top, level) = (Slot::top, Slot::level);
        let claim = |from, to, keys: std::ops::Range<&str>| Claim {
            keys: keys.into(),
            slots: (from, to),
            runs: vec![from, to],
        };
        let long = claim(top(9), level(5), "c".."m");
        let cases = [
            (claim(top(12), top(10), "a".."z"), false),
            (claim(top(12), level(4), "a".."z"), true),
            (claim(top(12), level(5), "m".."z"), false),
            (claim(level(5), level(6), "a".."d"), true),
            (claim(level(6), level(6), "a".."z"), false),
            (claim(level(7), level(7), "a".."z"), false),
        ];
        for (at, (other, expected)) in cases.iter().enumerate() {
            assert_eq!(
                (long.conflicts_with(other), other.conflicts_with(&long)),
                (*expected, *expected),
                "{at}"
            );
        }
    }
}
