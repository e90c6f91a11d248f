//! The past as a feature: pins, clock time, a key's versions, the log, change feeds, diff and revert.

mod changes;
mod diff;
mod log;
mod pins;
mod revert;
mod selection;
mod sorter;
mod time;
mod versions;
mod window;

use std::time::SystemTime;

use bytes::Bytes;

pub use changes::{Change, ChangeKind, Changes};
pub use diff::{Diff, Difference};
pub use log::{Log, LogEntry};
pub use pins::Pin;
pub use selection::KeyspaceRange;
pub use versions::{History, HistoryEntry};

use crate::base::clock::from_millis;
use crate::base::entry::Put;
use crate::base::error::Result;

/// The next item of a stream that ends at its first error: `state` is dropped then.
fn next_or_end<S, T>(
    state: &mut Option<S>,
    next: impl FnOnce(&mut S) -> Result<Option<T>>,
) -> Option<Result<T>> {
    let item = next(state.as_mut()?).transpose();
    if !matches!(item, Some(Ok(_))) {
        *state = None;
    }
    item
}

/// A value and its deadline, as users get them.
fn split(put: Option<Put>) -> (Option<Bytes>, Option<SystemTime>) {
    put.map_or((None, None), |put| (Some(put.value), put.deadline.map(from_millis)))
}
