//! Finding conflicts.
//!
//! The tree itself is the record of who wrote what, so there is no second one to grow while a
//! transaction stays open. Only the parts that are newer than the transaction are searched.

use bytes::Bytes;

use super::Reads;
use crate::base::error::{ConflictKind, Error, Result};
use crate::base::key::{Timestamp, first_of};
use crate::base::range::KeyRange;
use crate::batch::Payload;
use crate::table::ReadPlan;
use crate::tree::Tree;

/// Fails with a conflict if a commit above `after` wrote to what this one writes or has read.
pub(super) fn check(
    tree: &Tree,
    payload: Payload<'_>,
    reads: &Reads,
    after: Timestamp,
) -> Result<()> {
    if let Payload::Writes(writes) = payload {
        writes
            .entries(0)
            .try_for_each(|entry| check_key(tree, entry.key, after, ConflictKind::Write))?;
        writes
            .ranges
            .iter()
            .try_for_each(|range| check_range(tree, range, after, ConflictKind::Write))?;
    }
    let is_checked = |key: &[u8]| matches!(payload, Payload::Writes(writes) if writes.names(key));
    reads
        .keys
        .iter()
        .filter(|key| !is_checked(key))
        .try_for_each(|key| check_key(tree, key, after, ConflictKind::Read))?;
    reads.ranges.iter().try_for_each(|range| check_range(tree, range, after, ConflictKind::Read))
}

pub(super) fn check_key(
    tree: &Tree,
    key: &[u8],
    after: Timestamp,
    kind: ConflictKind,
) -> Result<()> {
    tree.last_write(key, after, Timestamp::MAX)?.map_or(Ok(()), |ts| conflict(key, ts, kind))
}

fn check_range(tree: &Tree, range: &KeyRange, after: Timestamp, kind: ConflictKind) -> Result<()> {
    if let Some((ts, shared)) = tree.range_deletes.within(range, after, Timestamp::MAX).next() {
        return conflict(shared.start(), ts, kind);
    }
    let mut versions = tree.versions(range, ReadPlan { after, ..ReadPlan::CACHED });
    versions.seek(first_of(range.start()))?;
    while let Some(entry) = versions.entry().filter(|entry| range.ends_after(entry.key)) {
        if entry.ts > after {
            return conflict(entry.key, entry.ts, kind);
        }
        versions.next()?;
    }
    Ok(())
}

#[cold]
fn conflict(key: &[u8], ts: Timestamp, kind: ConflictKind) -> Result<()> {
    Err(Error::Conflict { key: Bytes::copy_from_slice(key), ts, kind })
}
