//! Telling a later state of a database from another database, or from a restored copy of itself.
//!
//! Each opening for writing begins an *epoch* with a random id. Two copies that went separate ways
//! may use the same timestamps, but they made those commits in different epochs.

use crate::base::key::Timestamp;
use crate::fs::Fs;
use crate::util::codec::{Decoded, Decoder, Encode};

/// A reader that has missed more openings than this is checked by the database's id alone.
const MOST_EPOCHS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lineage {
    /// 0, for good, once a release that keeps no lineage has written the manifest.
    database: u64,
    /// Oldest first: the timestamp that each one's commits lie above, and its id.
    epochs: Vec<(Timestamp, u64)>,
}

impl Lineage {
    /// That of a new database, or of a copy that is to count as one.
    pub(crate) fn new(fs: &dyn Fs) -> Self {
        Self { database: fs.unique_id(), epochs: Vec::new() }
    }

    /// This lineage, with a new epoch for the commits above `ts`.
    pub(crate) fn reopened_at(&self, ts: Timestamp, fs: &dyn Fs) -> Self {
        let mut next = self.clone();
        next.record_epoch(ts, fs.unique_id());
        next
    }

    pub(crate) fn last_epoch(&self) -> Option<u64> {
        self.epochs.last().map(|epoch| epoch.1)
    }

    /// Notes that the commits above `ts` are of the epoch `id`.
    pub(crate) fn record_epoch(&mut self, ts: Timestamp, id: u64) {
        if self.epochs.iter().all(|epoch| epoch.1 != id) {
            self.epochs.retain(|epoch| epoch.0 < ts);
            self.epochs.push((ts, id));
            self.epochs.drain(..self.epochs.len().saturating_sub(MOST_EPOCHS));
        }
    }

    /// Whether nothing speaks against this having the same commits up to `ts` as `earlier`.
    pub(crate) fn continues(&self, earlier: &Self, ts: Timestamp) -> bool {
        let is_same_epoch = match self.epoch_of(ts) {
            None if self.epochs.len() == MOST_EPOCHS => true,
            epoch => epoch == earlier.epoch_of(ts),
        };
        // A release that keeps no lineage drops it when it rewrites the manifest. Its logs may still
        // have gained epochs since.
        if self.database == 0 {
            is_same_epoch || self.epoch_of(ts).is_none()
        } else {
            self.database == earlier.database && is_same_epoch
        }
    }

    fn epoch_of(&self, ts: Timestamp) -> Option<u64> {
        self.epochs.iter().rfind(|epoch| epoch.0 < ts).map(|epoch| epoch.1)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.database);
        for &(ts, id) in &self.epochs {
            out.put_varint(ts);
            out.put_u64(id);
        }
    }

    pub(super) fn decode(mut bytes: Decoder<'_>) -> Decoded<Self> {
        let mut lineage = Self { database: bytes.u64()?, epochs: Vec::new() };
        while !bytes.0.is_empty() {
            lineage.epochs.push((bytes.varint()?, bytes.u64()?));
        }
        Ok(lineage)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::OsFs;

    fn reopened(lineage: &Lineage, at: impl IntoIterator<Item = Timestamp>) -> Lineage {
        at.into_iter().fold(lineage.clone(), |lineage, ts| lineage.reopened_at(ts, &OsFs))
    }

    #[test]
    fn only_a_later_state_of_the_same_history_continues_it() {
        let copy = reopened(&Lineage::new(&OsFs), [0]);
        let read = reopened(&copy, [5]);
        let cases = [
            (read.clone(), true),
            (reopened(&read, [10, 10, 12]), true),
            (reopened(&read, 10..1000), true),
            (reopened(&copy, [5]), false),
            (reopened(&read, [9]), false),
            (reopened(&Lineage::new(&OsFs), 10..1000), false),
        ];
        for (index, (later, expected)) in cases.into_iter().enumerate() {
            assert_eq!(later.continues(&read, 10), expected, "case {index}");
        }
        assert!(reopened(&Lineage::default(), [10]).continues(&Lineage::default(), 10));
        assert!(!reopened(&Lineage::default(), [5]).continues(&Lineage::default(), 10));
        assert!(reopened(&Lineage::default(), [11]).continues(&read, 10));
    }

    #[test]
    fn epochs_in_the_log_tell_copies_apart_whose_manifest_has_no_lineage() {
        let in_epoch = |id| Lineage { database: 0, epochs: vec![(5, id)] };
        assert!(in_epoch(1).continues(&in_epoch(1), 10));
        assert!(Lineage::default().continues(&in_epoch(1), 10));
        assert!(!in_epoch(2).continues(&in_epoch(1), 10));
    }
}
