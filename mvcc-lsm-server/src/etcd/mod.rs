//! The messages of etcd's v3 protocol, declared from their field numbers.
//!
//! Fields that this server never reads or sets are left out, and messages of one shape share a type.

mod cluster;
mod election;
mod kv;
mod lease;
mod maintenance;
mod watch;

pub use cluster::*;
pub use election::*;
pub use kv::*;
pub use lease::*;
pub use maintenance::*;
pub use watch::*;

/// Counts the changes of keys. It is the timestamp of their commit.
pub type Revision = i64;
pub type LeaseId = i64;
pub type MemberId = u64;

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Header {
    #[prost(uint64, tag = "1")]
    pub cluster_id: u64,
    #[prost(uint64, tag = "2")]
    pub member_id: u64,
    #[prost(int64, tag = "3")]
    pub revision: i64,
    #[prost(uint64, tag = "4")]
    pub raft_term: u64,
}

/// A response with nothing but its header.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Done {
    #[prost(message, optional, tag = "1")]
    pub header: Option<Header>,
}

impl Header {
    /// The header of a response inside a transaction's.
    pub fn at(revision: Revision) -> Option<Self> {
        Some(Self { revision, ..Self::default() })
    }
}
