//! What a member's database holds beside the users' values.

use bytes::Bytes;

use super::{AppliedMembership, LogId};
use crate::etcd::Alarm;

/// What the protocol tells of a key beside its value.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Version {
    #[prost(int64, tag = "1")]
    pub create_revision: i64,
    #[prost(int64, tag = "2")]
    pub mod_revision: i64,
    #[prost(int64, tag = "3")]
    pub version: i64,
    #[prost(int64, tag = "4")]
    pub lease: i64,
}

/// Some of the events of one revision, in order.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Events {
    #[prost(message, repeated, tag = "1")]
    pub events: Vec<StoredEvent>,
}

/// A put if it has a version, and otherwise a delete.
#[derive(Clone, PartialEq, prost::Message)]
pub struct StoredEvent {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    #[prost(message, optional, tag = "2")]
    pub version: Option<Version>,
    /// Only if the same revision went on to change the key, so that the value is nowhere else.
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub value: Option<Bytes>,
    /// Stands for a delete of each key that the revision before had from `key` up to this.
    #[prost(bytes = "bytes", optional, tag = "4")]
    pub range_end: Option<Bytes>,
}

/// How far the log has been applied, and the revision that this gave.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Position {
    #[prost(message, optional, tag = "1")]
    pub applied: Option<LogId>,
    #[prost(int64, tag = "2")]
    pub revision: i64,
}

/// One part of the state that takes no revision.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Row {
    #[prost(oneof = "Item", tags = "1, 2, 3, 4, 5, 6, 7")]
    pub item: Option<Item>,
    #[prost(bool, tag = "15")]
    pub is_removed: bool,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Item {
    #[prost(message, tag = "1")]
    Membership(AppliedMembership),
    #[prost(int64, tag = "2")]
    Compacted(i64),
    #[prost(message, tag = "3")]
    Lease(Lease),
    #[prost(message, tag = "4")]
    Attributes(Attributes),
    #[prost(uint64, tag = "5")]
    RemovedMember(u64),
    #[prost(message, tag = "6")]
    Alarm(Alarm),
    #[prost(uint64, tag = "7")]
    Founding(u64),
}

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Lease {
    #[prost(int64, tag = "1")]
    pub id: i64,
    #[prost(int64, tag = "2")]
    pub ttl: i64,
    /// The index of the entry that granted it.
    #[prost(uint64, tag = "3")]
    pub granted_at: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Attributes {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, repeated, tag = "3")]
    pub client_urls: Vec<String>,
    #[prost(uint64, tag = "4")]
    pub incarnation: u64,
}

/// The rows that have changed since the data's last commit, as of a later position.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Pending {
    #[prost(message, optional, tag = "1")]
    pub position: Option<Position>,
    #[prost(message, repeated, tag = "2")]
    pub rows: Vec<Row>,
}

/// A part of a snapshot.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Piece {
    #[prost(oneof = "Content", tags = "1, 2, 3")]
    pub content: Option<Content>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Content {
    /// It comes first.
    #[prost(uint32, tag = "1")]
    Format(u32),
    #[prost(message, tag = "2")]
    File(FilePart),
    #[prost(message, tag = "3")]
    End(End),
}

/// Follows on from the part before it, or else begins a file.
#[derive(Clone, PartialEq, prost::Message)]
pub struct FilePart {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(bytes = "bytes", tag = "2")]
    pub data: Bytes,
    /// The CRC-32 of the file up to the end of this part.
    #[prost(uint32, tag = "3")]
    pub checksum: u32,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct End {
    #[prost(uint64, tag = "1")]
    pub parts: u64,
    #[prost(message, optional, tag = "2")]
    pub pending: Option<Pending>,
}
