//! What a lock is on: a key, with the id of its keyspace in front.
//!
//! So one ordered table serves all keyspaces, and a deadlock across them is like any other.

use bytes::Bytes;

use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::table::Table;

pub(crate) fn lock_name(keyspace: KeyspaceId, key: &[u8]) -> Bytes {
    join(keyspace, key).into()
}

/// The names of all keys in `range`.
pub(crate) fn lock_range(keyspace: KeyspaceId, range: &KeyRange) -> KeyRange {
    let end = range.end().map_or_else(|| join(keyspace + 1, &[]), |end| join(keyspace, end));
    KeyRange { start: join(keyspace, range.start()), end: Some(end) }
}

/// The names from a table's first key to its last.
pub(super) fn lock_span(table: &Table) -> KeyRange {
    lock_range(table.meta.keyspace, &(&table.meta.first..=&table.meta.last).into())
}

pub(super) fn split_name(name: &[u8]) -> (KeyspaceId, &[u8]) {
    name.split_first_chunk().map_or((0, name), |(id, key)| (KeyspaceId::from_be_bytes(*id), key))
}

fn join(keyspace: KeyspaceId, key: &[u8]) -> Vec<u8> {
    [&keyspace.to_be_bytes(), key].concat()
}
