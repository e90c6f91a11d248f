//! The rules of garbage collection, as pure functions.

use crate::base::key::Timestamp;

/// Every timestamp that is being read or may yet be: all from the horizon on, and a few below it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LiveTimestamps {
    horizon: Timestamp,
    /// The pins and open readers below the horizon, in order.
    snapshots: Vec<Timestamp>,
    /// No open transaction looks for conflicts at or below this.
    settled: Timestamp,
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
            settled: oldest_transaction.map_or(horizon, |ts| ts.min(horizon)),
        }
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
}
