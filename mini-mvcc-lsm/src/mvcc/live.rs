//! The rules of garbage collection, as pure functions.

use crate::base::clock::Millis;
use crate::base::error::Result;
use crate::base::key::Timestamp;

/// Every timestamp that is being read or may yet be: all from the horizon on, and a few below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LiveTimestamps {
    horizon: Timestamp,
    /// The pins and open readers below the horizon, in order.
    snapshots: Vec<Timestamp>,
    /// No open transaction looks for conflicts at or below this.
    settled: Timestamp,
    /// The commit time of each snapshot, and then of the horizon. No reader of one has an earlier time.
    /// Empty where nothing expires.
    times: Vec<Millis>,
}

impl LiveTimestamps {
    pub(crate) fn new(
        horizon: Timestamp,
        readers: impl Iterator<Item = Timestamp>,
        oldest_transaction: Option<Timestamp>,
    ) -> Self {
        let mut snapshots: Vec<_> = readers.filter(|&ts| ts < horizon).collect();
        snapshots.sort_unstable();
        snapshots.dedup();
        Self {
            horizon,
            snapshots,
            times: Vec::new(),
            settled: oldest_transaction.map_or(horizon, |ts| ts.min(horizon)),
        }
    }

    /// Lets it tell what has expired.
    pub(crate) fn with_times(
        self,
        time_of: impl FnMut(Timestamp) -> Result<Millis>,
    ) -> Result<Self> {
        let times = self.snapshots.iter().copied().chain([self.horizon]).map(time_of);
        let mut times = times.collect::<Result<Vec<_>>>()?;
        // One may be unknown, or from before a re-dating. Too early a time only keeps more.
        (1..times.len()).rev().for_each(|at| times[at - 1] = times[at - 1].min(times[at]));
        Ok(Self { times, ..self })
    }

    /// The time of the horizon's commit, where anything expires.
    pub(crate) fn horizon_time(&self) -> Option<Millis> {
        self.times.last().copied()
    }

    pub(crate) fn horizon(&self) -> Timestamp {
        self.horizon
    }

    pub(crate) fn watermark(&self) -> Timestamp {
        self.snapshots.first().copied().unwrap_or(self.horizon)
    }

    /// The lowest timestamp at or above `ts` that anyone can read.
    #[inline]
    pub(crate) fn first_reader_from(&self, ts: Timestamp) -> Timestamp {
        let snapshot = self.snapshots.get(self.snapshots.partition_point(|&reader| reader < ts));
        snapshot.copied().unwrap_or(self.horizon.max(ts))
    }

    /// Whether any reader can still see a version written at `ts` and replaced at `replaced_at`.
    #[inline]
    pub(crate) fn is_visible_to_anyone(
        &self,
        ts: Timestamp,
        replaced_at: Option<Timestamp>,
    ) -> bool {
        replaced_at.is_none_or(|replaced_at| self.first_reader_from(ts) < replaced_at)
    }

    /// Whether a put at `ts` has expired for everyone who can see it, and is no part of retained history.
    #[inline]
    pub(crate) fn has_expired(&self, ts: Timestamp, deadline: Option<Millis>) -> bool {
        let first_reader = || self.snapshots.partition_point(|&reader| reader < ts);
        deadline.is_some_and(|deadline| {
            ts <= self.horizon
                && self.times.get(first_reader()).is_some_and(|&time| deadline <= time)
        })
    }

    /// Whether a delete at `ts` matters only for what it hides: it is no part of retained history,
    /// and no transaction needs it to find a conflict.
    #[inline]
    pub(crate) fn only_hides(&self, ts: Timestamp) -> bool {
        ts <= self.settled
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_lives_while_someone_can_see_it() {
        const VERSIONS: [Timestamp; 4] = [30, 80, 110, 200];
        let cases: [(Timestamp, &[Timestamp], &[Timestamp]); 6] = [
            (200, &[100, 150, 200], &[80, 110, 200]),
            (200, &[], &[200]),
            (200, &[30], &[30, 200]),
            (199, &[29], &[110, 200]),
            (80, &[], &[80, 110, 200]),
            (0, &[], &VERSIONS),
        ];
        for (horizon, readers, expected) in cases {
            let live = LiveTimestamps::new(horizon, readers.iter().copied(), None);
            let kept = (0..4)
                .filter(|&i| live.is_visible_to_anyone(VERSIONS[i], VERSIONS.get(i + 1).copied()));
            assert_eq!(
                kept.map(|i| VERSIONS[i]).collect::<Vec<_>>(),
                expected,
                "horizon {horizon}, readers {readers:?}"
            );
        }
    }

    #[test]
    fn a_delete_matters_above_the_horizon_and_to_an_older_transaction() {
        let live = |transaction| LiveTimestamps::new(100, [10].into_iter(), transaction);
        assert!(live(None).only_hides(100));
        assert!(!live(None).only_hides(101));
        assert!(live(Some(50)).only_hides(50));
        assert!(!live(Some(50)).only_hides(51));
    }

    #[test]
    fn a_put_has_expired_once_its_first_reader_finds_it_so() {
        let live =
            LiveTimestamps::new(30, [10].into_iter(), None).with_times(|ts| Ok(100 * ts)).unwrap();
        let cases = [
            (5, Some(1000), true),
            (5, Some(1001), false),
            (11, Some(3000), true),
            (30, Some(3001), false),
            (31, Some(1), false),
            (11, None, false),
        ];
        for (ts, deadline, expected) in cases {
            assert_eq!(live.has_expired(ts, deadline), expected, "{ts} {deadline:?}");
        }
    }

    #[test]
    fn a_snapshot_with_a_later_time_than_the_horizon_expires_nothing_early() {
        let time_of = |ts| Ok(if ts == 10 { 9000 } else { 100 });
        let live = LiveTimestamps::new(30, [10].into_iter(), None).with_times(time_of).unwrap();
        assert!(!live.has_expired(20, Some(101)) && !live.has_expired(5, Some(101)));
    }
}
