//! How far a scan has been consumed.

use bytes::Bytes;

use crate::base::range::{KeyRange, successor};

/// The last key given out at each end of a scan, and whether the ends have met.
#[derive(Clone, Default)]
pub(crate) struct Consumed {
    pub front: Option<Bytes>,
    pub back: Option<Bytes>,
    pub finished: bool,
}

impl Consumed {
    /// The parts of `range` whose content the caller has learnt.
    pub(crate) fn ranges(&self, range: &KeyRange) -> Vec<KeyRange> {
        if self.finished {
            return vec![range.clone()];
        }
        let front = self.front.as_ref().map(|key| KeyRange::from(range.start()..=key));
        let back =
            self.back.as_ref().map(|key| KeyRange { start: key.to_vec(), end: range.end.clone() });
        front.into_iter().chain(back).collect()
    }

    /// The part of `range` between the two ends.
    pub(super) fn remaining(&self, range: &KeyRange) -> KeyRange {
        KeyRange {
            start: self.front.as_deref().map_or_else(|| range.start.clone(), successor),
            end: self.back.as_deref().or(range.end()).map(<[u8]>::to_vec),
        }
    }

    pub(super) fn is_between_ends(&self, key: &[u8], from_front: bool) -> bool {
        if from_front {
            self.back.as_deref().is_none_or(|back| key < back)
        } else {
            self.front.as_deref().is_none_or(|front| key > front)
        }
    }
}
