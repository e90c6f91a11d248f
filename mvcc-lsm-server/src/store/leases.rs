//! The leases, and how long each has left.
//!
//! Every member knows the leases, but only the leader's timers count. It starts them all afresh when its term
//! begins, since it cannot know when its predecessor last renewed them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::etcd::LeaseId;
use crate::record::{Expiry, Lease};

/// How long after a proposal to end a lease the next is made, if the lease is still there.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Leases {
    by_id: BTreeMap<LeaseId, Timed>,
    by_deadline: BTreeSet<(Instant, LeaseId)>,
    /// The term in which the timers were last started.
    term: u64,
}

struct Timed {
    lease: Lease,
    deadline: Instant,
    /// Its end has been proposed and may yet be applied, so it cannot be renewed in this term.
    is_ending: bool,
}

impl Leases {
    pub fn get(&self, id: LeaseId) -> Option<Lease> {
        self.by_id.get(&id).map(|timed| timed.lease)
    }

    pub fn ids(&self) -> impl ExactSizeIterator<Item = LeaseId> {
        self.by_id.keys().copied()
    }

    pub(super) fn grant(&mut self, lease: Lease) {
        self.start(lease, Instant::now());
    }

    pub(super) fn remove(&mut self, id: LeaseId) {
        if let Some(timed) = self.by_id.remove(&id) {
            self.by_deadline.remove(&(timed.deadline, id));
        }
    }

    /// Starts all timers afresh, if this is the first call in `term`.
    pub fn lead(&mut self, term: u64, now: Instant) -> &mut Self {
        if self.term < term {
            self.term = term;
            let all: Vec<_> = self.by_id.values().map(|timed| timed.lease).collect();
            all.into_iter().for_each(|lease| self.start(lease, now));
        }
        self
    }

    /// For a leader that could not be reached for a while.
    pub fn renew_all(&mut self, now: Instant) {
        self.ids().collect::<Vec<_>>().into_iter().for_each(|id| _ = self.renew(id, now));
    }

    /// Gives the lease its whole time again, unless it is absent or ending.
    pub fn renew(&mut self, id: LeaseId, now: Instant) -> Option<Lease> {
        let lease = self.by_id.get(&id).filter(|timed| !timed.is_ending)?.lease;
        self.start(lease, now);
        Some(lease)
    }

    pub fn time_left(&self, id: LeaseId, now: Instant) -> Option<(Lease, Duration)> {
        let timed = self.by_id.get(&id)?;
        let left = if timed.is_ending {
            Duration::ZERO
        } else {
            timed.deadline.saturating_duration_since(now)
        };
        Some((timed.lease, left))
    }

    /// Up to `most` leases whose end has to be proposed.
    pub fn take_expired(&mut self, now: Instant, most: usize) -> Vec<Expiry> {
        let due = self.by_deadline.range(..=(now, LeaseId::MAX)).take(most);
        let leases: Vec<_> = due.filter_map(|(_, id)| self.get(*id)).collect();
        let mut end = |lease: Lease| {
            self.set(Timed { lease, deadline: now + RETRY, is_ending: true });
            Expiry { lease: lease.id, granted_at: lease.granted_at, term: self.term }
        };
        leases.into_iter().map(&mut end).collect()
    }

    fn start(&mut self, lease: Lease, now: Instant) {
        // The limit on a time to live keeps this far from an overflow.
        let ttl = Duration::from_secs(lease.ttl.clamp(0, crate::limits::MOST_TTL).unsigned_abs());
        self.set(Timed { lease, deadline: now + ttl, is_ending: false });
    }

    fn set(&mut self, timed: Timed) {
        self.remove(timed.lease.id);
        self.by_deadline.insert((timed.deadline, timed.lease.id));
        self.by_id.insert(timed.lease.id, timed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_that_is_ending_is_renewed_only_by_a_new_term() {
        let (mut leases, start) = (Leases::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        leases.grant(Lease { id: 7, ttl: 10, granted_at: 3 });
        assert!(leases.lead(1, at(100)).renew(7, at(105)).is_some());
        assert_eq!(leases.lead(1, at(114)).take_expired(at(114), 9), []);

        let expiry = Expiry { lease: 7, granted_at: 3, term: 1 };
        assert_eq!(leases.take_expired(at(115), 9), [expiry]);
        assert_eq!((leases.renew(7, at(115)), leases.take_expired(at(115), 9)), (None, vec![]));
        assert_eq!(leases.take_expired(at(116), 9), [expiry]);

        assert_eq!(leases.lead(2, at(120)).take_expired(at(129), 9), []);
        assert!(leases.renew(7, at(129)).is_some());
    }
}
