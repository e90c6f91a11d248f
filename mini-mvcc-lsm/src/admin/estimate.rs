//! The rough size of a range.

use crate::base::error::Result;
use crate::base::range::KeyRange;
use crate::db::{Db, Keyspace};

/// What [`Db::estimate`] guesses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Estimate {
    /// The keys that have a value. One that was overwritten may count again until it is compacted.
    pub keys: u64,
    /// What is stored for them, history included: compressed in tables, and plain in memory.
    pub bytes: u64,
}

impl Db {
    /// About how large `range` is, from indexes alone. In each table it may be off by a block.
    pub fn estimate(&self, range: impl Into<KeyRange>) -> Result<Estimate> {
        self.default.estimate(range)
    }
}

impl Keyspace {
    /// As [`Db::estimate`], in this keyspace.
    pub fn estimate(&self, range: impl Into<KeyRange>) -> Result<Estimate> {
        let view = self.engine.view();
        self.check()?;
        let (keys, bytes) = view.with_tree(&self.state, |tree| tree.estimate(&range.into()))?;
        Ok(Estimate { keys, bytes })
    }
}
