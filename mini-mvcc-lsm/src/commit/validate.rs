//! Finding conflicts.
//!
//! The tree itself is the record of who wrote what, so there is no second one to grow while a
//! transaction stays open. Only the parts that are newer than the transaction are searched.

use bytes::Bytes;

use super::Reads;
use crate::base::clock::Millis;
use crate::base::entry::Entry;
use crate::base::error::{ConflictKind, Error, Result};
use crate::base::key::{ReadAt, Timestamp, first_of};
use crate::base::range::KeyRange;
use crate::batch::Payload;
use crate::table::ReadPlan;
use crate::tree::{Rows, Tree, View};

/// Fails with a conflict if a commit above `after` wrote to what this one writes or has read.
pub(super) fn check(
    view: &View,
    payload: Payload<'_>,
    reads: &Reads,
    after: Timestamp,
) -> Result<()> {
    if let Payload::Writes(writes) = payload {
        for (keyspace, writes) in &writes.parts {
            let Some(tree) = view.tree(*keyspace) else { continue };
            writes
                .checked_keys()
                .try_for_each(|key| check_key(tree, key, after, ConflictKind::Write))?;
            writes
                .ranges
                .iter()
                .try_for_each(|range| check_range(tree, range, after, ConflictKind::Write))?;
        }
    }
    for (keyspace, key) in &reads.keys {
        let is_checked = matches!(payload, Payload::Writes(writes) if writes.names(*keyspace, key));
        if !is_checked && let Some(tree) = view.tree(*keyspace) {
            check_key(tree, key, after, ConflictKind::Read)?;
        }
    }
    let mut ranges = reads.ranges.iter().filter_map(|(id, range)| Some((view.tree(*id)?, range)));
    ranges.try_for_each(|(tree, range)| check_range(tree, range, after, ConflictKind::Read))
}

pub(super) fn check_key(
    tree: &Tree,
    key: &[u8],
    after: Timestamp,
    kind: ConflictKind,
) -> Result<()> {
    tree.last_write(key, after, Timestamp::MAX)?.map_or(Ok(()), |ts| conflict(tree, key, ts, kind))
}

fn check_range(tree: &Tree, range: &KeyRange, after: Timestamp, kind: ConflictKind) -> Result<()> {
    if let Some((ts, shared)) = tree.range_deletes.within(range, after, Timestamp::MAX).next() {
        return conflict(tree, shared.start(), ts, kind);
    }
    let mut versions = tree.versions(range, ReadPlan { after, ..ReadPlan::CACHED });
    versions.seek(first_of(range.start()))?;
    while let Some(entry) = versions.entry().filter(|entry| range.ends_after(entry.key)) {
        if entry.ts > after {
            return conflict(tree, entry.key, entry.ts, kind);
        }
        versions.next()?;
    }
    Ok(())
}

/// The earliest deadline among the values that were read, with the conflict of a commit at that time
/// or later.
pub(super) fn first_expiry(
    view: &View,
    reads: &Reads,
    at: ReadAt,
) -> Result<Option<(Millis, Error)>> {
    let mut first: Option<(Millis, Error)> = None;
    let mut note = |tree: &Tree, key: &[u8], entry: Entry<'_>| {
        if let Some(deadline) = entry.deadline()
            && first.as_ref().is_none_or(|(earliest, _)| deadline < *earliest)
        {
            first = conflict(tree, key, entry.ts, ConflictKind::Expired)
                .err()
                .map(|error| (deadline, error));
        }
    };
    let expiring =
        |id| view.tree(id).filter(|tree| tree.deadlines().overlaps((at.time, Millis::MAX)));
    for keys in reads.keys.chunk_by(|a, b| a.0 == b.0) {
        let Some(tree) = expiring(keys[0].0) else { continue };
        for (_, key) in keys {
            tree.visible(key, at)?.into_iter().for_each(|stored| note(tree, key, stored.entry()));
        }
    }
    for (tree, range) in reads.ranges.iter().filter_map(|(id, range)| Some((expiring(*id)?, range)))
    {
        let mut rows = Rows::new(tree, range.clone(), at);
        rows.next()?;
        while let Some(entry) = rows.entry() {
            note(tree, entry.key, entry);
            rows.next()?;
        }
    }
    Ok(first)
}

#[cold]
fn conflict(tree: &Tree, key: &[u8], ts: Timestamp, kind: ConflictKind) -> Result<()> {
    let keyspace = tree.keyspace.name.clone();
    Err(Error::Conflict { keyspace, key: Bytes::copy_from_slice(key), ts, kind })
}
