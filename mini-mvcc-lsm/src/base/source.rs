//! The interface of everything that holds sorted versions.

use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::{Position, Timestamp, first_of};

/// A position among sorted versions.
///
/// It travels one way at a time: `next` follows `seek`, and `prev` follows `seek_before`. A step from
/// no entry stays on no entry. After an error, only a seek makes it usable again.
pub(crate) trait Source {
    fn entry(&self) -> Option<Entry<'_>>;
    /// Moves to the first version at or after `target`.
    fn seek(&mut self, target: Position<'_>) -> Result<()>;
    /// Moves to the last version of the last key below `end`, or of all keys.
    fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()>;
    fn next(&mut self) -> Result<()>;
    fn prev(&mut self) -> Result<()>;
    /// No version in it is newer than this.
    fn max_ts(&self) -> Timestamp;

    /// If the entry is of history, the first timestamp that no longer sees it.
    fn until(&self) -> Option<Timestamp> {
        None
    }

    /// A key in the direction of travel, short of which every version is older than `ts`. `None` if
    /// all that lie that way are.
    fn next_newer(&self, ts: Timestamp, _forward: bool) -> Result<Option<Vec<u8>>> {
        Ok(self.entry().filter(|_| self.max_ts() >= ts).map(|entry| entry.key.to_vec()))
    }

    fn seek_first(&mut self) -> Result<()> {
        self.seek(first_of(&[]))
    }
}
