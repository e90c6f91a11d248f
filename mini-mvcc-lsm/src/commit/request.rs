//! How a commit is to be made.

use std::cell::Cell;

use smallvec::SmallVec;

use crate::base::clock::Millis;
use crate::base::config::Durability;
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::lock::Owner;

/// Whatever is left out takes its default.
#[derive(Clone, Copy, Default)]
pub(crate) struct Request<'a> {
    pub ts: Option<Timestamp>,
    pub time: Option<Millis>,
    pub durability: Option<Durability>,
    pub validation: Option<&'a Validation>,
    /// The transaction, whose own locks are no obstacle.
    pub owner: Option<Owner>,
    /// For a commit of one `add`, where it leaves the sum.
    pub sum: Option<&'a Cell<i64>>,
}

/// The commit fails if another after `read_ts` wrote to `reads` or to the keys that it writes.
pub(crate) struct Validation {
    pub read_ts: Timestamp,
    pub reads: Reads,
    /// If there is one, it also fails if a value that `reads` had at this time has expired.
    pub read_time: Option<Millis>,
}

pub(crate) type ReadKey = SmallVec<[u8; 24]>;

pub(crate) struct Reads {
    pub keys: Vec<(KeyspaceId, ReadKey)>,
    pub ranges: Vec<(KeyspaceId, KeyRange)>,
}

impl Reads {
    /// Some perhaps many times.
    pub(super) fn keyspaces(&self) -> impl Iterator<Item = KeyspaceId> {
        let keys = self.keys.chunk_by(|a, b| a.0 == b.0).map(|keys| keys[0].0);
        keys.chain(self.ranges.iter().map(|(id, _)| *id))
    }
}
