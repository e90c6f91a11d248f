//! When a transaction that keeps losing reserves its keys, which keys, and for how long.
//!
//! A reservation fails in two ways. It is *missed* if the attempt conflicts on a key outside it. It is
//! *overridden* if a key inside it is written all the same, which is what happens each time when the
//! closure itself has that key written. Every such attempt may cost a whole lease, so they are spaced
//! out.

use std::sync::Arc;
use std::time::Duration;

use crate::base::range::KeyRange;
use crate::lock::KeySet;

/// Running again at once is cheaper than queueing, as long as it soon succeeds.
const OPTIMISTIC_ATTEMPTS: u32 = 3;
/// This many of the last attempts reserve, however few have been lost before them.
const FINAL_ATTEMPTS: u32 = 3;
/// After this many misses the keys are taken to change with each attempt, and all keys are reserved.
const MOST_MISSES: u32 = 2;

/// What a lease allows for the thread not being scheduled.
const LEASE_MARGIN: Duration = Duration::from_millis(50);
/// The same for the last attempt, which has no second chance.
const LAST_LEASE_MARGIN: Duration = Duration::from_millis(500);
/// How many times longer than its longest attempt so far a transaction may take.
const LEASE_FACTOR: u32 = 4;

pub(super) struct Reservation {
    pub keys: Arc<KeySet>,
    pub lease: Duration,
}

/// What one call of `transact` has learnt from the attempts that it lost. `retries_left` always counts
/// those after the attempt that is running or has just been lost.
#[derive(Default)]
pub(super) struct Contention {
    conflicts: u32,
    misses: u32,
    overrides: u32,
    /// How many more attempts go without a reservation, because the last one was overridden.
    pause: u32,
    touched: Option<Arc<KeySet>>,
    longest_attempt: Duration,
    /// What the current attempt reserved.
    reserved: Option<Arc<KeySet>>,
}

impl Contention {
    /// Whether a conflict now may lead to a reservation, which needs [`Self::note_attempt`].
    pub(super) fn reserves_after_conflict(&self, retries_left: u32) -> bool {
        self.conflicts >= OPTIMISTIC_ATTEMPTS - 1 || retries_left <= FINAL_ATTEMPTS
    }

    pub(super) fn note_conflict(&mut self, key: &[u8]) {
        self.conflicts += 1;
        match &self.reserved {
            Some(reserved) if reserved.contains(key) => {
                self.pause = 4u32.saturating_pow(self.overrides) - 1;
                self.overrides += 1;
            }
            Some(_) => self.misses += 1,
            None => {}
        }
    }

    pub(super) fn note_attempt(&mut self, touched: &KeySet, took: Duration) {
        self.longest_attempt = self.longest_attempt.max(took);
        // The keys of attempts during a pause would only pile up.
        let earlier = self.touched.take().filter(|_| self.pause == 0).unwrap_or_default();
        self.touched = Some(Arc::new(earlier.union(touched)));
    }

    /// What the next attempt reserves.
    pub(super) fn next_reservation(&mut self, retries_left: u32) -> Option<Reservation> {
        let is_last = retries_left == 1;
        self.reserved = None;
        if self.pause > 0 && !is_last {
            self.pause -= 1;
            return None;
        }
        let keys = if self.misses >= if is_last { 1 } else { MOST_MISSES } {
            Arc::new(KeySet::of_range(KeyRange::default()))
        } else {
            self.touched.clone()?
        };
        let margin = if is_last { LAST_LEASE_MARGIN } else { LEASE_MARGIN * (1 + self.overrides) };
        self.reserved = Some(keys.clone());
        Some(Reservation { keys, lease: margin + self.longest_attempt * LEASE_FACTOR })
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    /// The attempts that reserve when each conflicts on the key that `key_of` gives it, counted from 1,
    /// and those of them that reserve all keys.
    fn reserving(max_retries: u32, key_of: fn(u32) -> u32) -> (Vec<u32>, Vec<u32>) {
        let (mut contention, mut some, mut all) = (Contention::default(), Vec::new(), Vec::new());
        for attempt in 1..=max_retries {
            let (key, left) = (Bytes::from(key_of(attempt).to_string()), max_retries + 1 - attempt);
            let is_measured = contention.reserves_after_conflict(left);
            contention.note_conflict(&key);
            if is_measured {
                contention.note_attempt(&KeySet::of_key(&key), Duration::ZERO);
            }
            if let Some(reservation) = contention.next_reservation(left) {
                some.push(attempt + 1);
                all.extend(reservation.keys.contains(b"untouched").then_some(attempt + 1));
            }
        }
        (some, all)
    }

    #[test]
    fn overridden_reservations_grow_rare_but_the_last_attempt_has_one() {
        assert_eq!(reserving(100, |_| 0), (vec![4, 5, 9, 25, 89, 101], vec![]));
        assert_eq!(reserving(3, |_| 0), (vec![2, 3, 4], vec![]));
        assert_eq!(reserving(1, |_| 0), (vec![2], vec![]));
    }

    #[test]
    fn all_keys_are_reserved_only_after_reservations_have_missed() {
        assert_eq!(reserving(6, |attempt| attempt), (vec![4, 5, 6, 7], vec![6, 7]));
        assert_eq!(reserving(2, |attempt| attempt), (vec![2, 3], vec![3]));
        assert_eq!(reserving(1, |attempt| attempt), (vec![2], vec![]));
    }
}
