//! Finding cycles of waits, and breaking each in the way that costs least.
//!
//! Only a new wait can close a cycle, so the search starts from each new waiter. Claims and the locks
//! of a waiting commit protect no reads, so a cycle through one of them needs no victim.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};

use super::claims::Kind;
use super::table::{LockTable, Status, Want};
use super::ticket::{OwnerId, Ticket};
use crate::base::steps::count_step;

impl LockTable {
    /// Breaks every cycle of waits, and gives the owners whose requests it had to cancel for that.
    pub(super) fn break_deadlocks(&mut self) -> Vec<OwnerId> {
        let mut victims = Vec::new();
        while let Some(id) = self.new_waiters.pop() {
            // One wait may close several.
            while let Some(cycle) = self.cycle_through(id) {
                victims.extend(self.break_cycle(&cycle));
            }
        }
        victims
    }

    /// Whom `id` waits for.
    pub(super) fn blockers(&self, id: OwnerId) -> Vec<OwnerId> {
        let Some(owner) = self.owners.get(&id) else { return Vec::new() };
        let Some(request) = &owner.request else { return Vec::new() };
        // One that is behind a claim will have to wait for the holders of its key as well.
        let at_key = request
            .want
            .lock()
            .and_then(|(key, mode)| Some(self.keys.get(key)?.blockers(id, request.ticket, mode)));
        let mut blockers = at_key.unwrap_or_default();
        if let Status::Behind { owner, .. } = owner.status {
            blockers.push(owner);
        }
        blockers
    }

    /// A shortest cycle through `id`, as pairs of a waiter and whom it waits for. Any longer one might
    /// take in an owner who merely waits beside it.
    fn cycle_through(&self, id: OwnerId) -> Option<Vec<(OwnerId, OwnerId)>> {
        // No cycle runs through an owner that no one waits for.
        self.owners.get(&id).filter(|owner| owner.is_contended || !owner.followers.is_empty())?;
        let (mut reached_from, mut pending) = (HashMap::new(), VecDeque::from([id]));
        while let Some(waiter) = pending.pop_front() {
            for blocker in self.blockers(waiter) {
                count_step();
                if blocker == id {
                    let waits = std::iter::successors(Some((waiter, id)), |(later, _)| {
                        Some((*reached_from.get(later)?, *later))
                    });
                    return Some(waits.collect());
                }
                if let Entry::Vacant(unseen) = reached_from.entry(blocker) {
                    unseen.insert(waiter);
                    pending.push_back(blocker);
                }
            }
        }
        None
    }

    /// Gives the victim, if there has to be one.
    fn break_cycle(&mut self, cycle: &[(OwnerId, OwnerId)]) -> Option<OwnerId> {
        let claims = Vec::from_iter(cycle.iter().filter_map(|&wait| self.awaited_claim(wait)));
        let (active, waiting): (Vec<_>, Vec<_>) =
            claims.into_iter().partition(|(.., kind)| *kind == Kind::ActiveReservation);
        // A reservation that overtook another would only be in its way.
        let overtaker = waiting.iter().map(|wait| wait.0).find(|&id| !self.wants_reservation(id));
        if let Some((id, oldest)) = overtaker.zip(waiting.iter().map(|wait| wait.1).min()) {
            self.overtake(id, oldest);
        } else if let Some((_, id)) =
            cycle.iter().filter_map(|&wait| self.awaited_commit(wait)).max()
        {
            self.release_commit_keys(id);
        } else if let Some(newest) = active.iter().map(|wait| wait.1).max() {
            self.remove_claim(newest);
        } else {
            let members = cycle.iter().map(|wait| wait.0);
            let youngest = members.max_by_key(|id| (self.owners.get(id).map(|o| o.age), *id))?;
            self.cancel(youngest);
            return Some(youngest);
        }
        None
    }

    /// The waiter and the claim, if this wait is for a claim.
    fn awaited_claim(
        &self,
        (waiter, blocker): (OwnerId, OwnerId),
    ) -> Option<(OwnerId, Ticket, Kind)> {
        match self.status(waiter) {
            Status::Behind { owner, claim: Some(ticket) } if owner == blocker => {
                Some((waiter, ticket, self.claims.get(ticket)?.kind))
            }
            _ => None,
        }
    }

    /// The commit's ticket and owner, if this wait is for a key that was locked only for a commit.
    fn awaited_commit(&self, (waiter, blocker): (OwnerId, OwnerId)) -> Option<(Ticket, OwnerId)> {
        let (key, _) = self.owners.get(&waiter)?.request.as_ref()?.want.lock()?;
        let owner = self.owners.get(&blocker)?;
        let commit = owner.commit?;
        owner.held.get(commit.first_key..)?.contains(key).then_some((commit.ticket, blocker))
    }

    fn wants_reservation(&self, id: OwnerId) -> bool {
        let request = self.owners.get(&id).and_then(|owner| owner.request.as_ref());
        request.is_some_and(|request| matches!(request.want, Want::Reservation { .. }))
    }
}
