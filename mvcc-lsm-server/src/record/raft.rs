//! Raft's own state.

use super::Command;

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct LogId {
    #[prost(uint64, tag = "1")]
    pub term: u64,
    #[prost(uint64, tag = "2")]
    pub index: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Vote {
    #[prost(uint64, tag = "1")]
    pub term: u64,
    #[prost(uint64, tag = "2")]
    pub member: u64,
    #[prost(bool, tag = "3")]
    pub is_committed: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Entry {
    #[prost(message, optional, tag = "1")]
    pub id: Option<LogId>,
    #[prost(oneof = "Payload", tags = "2, 3, 4")]
    pub payload: Option<Payload>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Payload {
    #[prost(message, tag = "2")]
    Blank(()),
    #[prost(message, tag = "3")]
    Command(Command),
    #[prost(message, tag = "4")]
    Membership(Membership),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Membership {
    /// Two sets while the voters change, and otherwise one.
    #[prost(message, repeated, tag = "1")]
    pub voters: Vec<Voters>,
    #[prost(message, repeated, tag = "2")]
    pub peers: Vec<PeerEntry>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Voters {
    #[prost(uint64, repeated, tag = "1")]
    pub ids: Vec<u64>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct PeerEntry {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(message, optional, tag = "2")]
    pub peer: Option<Peer>,
}

/// What Raft knows of a member.
#[derive(Eq, Clone, PartialEq, prost::Message)]
pub struct Peer {
    #[prost(string, repeated, tag = "1")]
    pub urls: Vec<String>,
    /// Whether it was added as one. Any other member becomes a voter as soon as it has caught up.
    #[prost(bool, tag = "2")]
    pub is_learner: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct AppliedMembership {
    #[prost(message, optional, tag = "1")]
    pub id: Option<LogId>,
    #[prost(message, optional, tag = "2")]
    pub membership: Option<Membership>,
}

/// Whose data directory this is.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Identity {
    #[prost(uint32, tag = "1")]
    pub format: u32,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(uint64, tag = "3")]
    pub cluster_id: u64,
    #[prost(uint64, tag = "4")]
    pub member_id: u64,
    /// Drawn when the directory is made, so that a member that has lost its data cannot pass for itself.
    #[prost(uint64, tag = "5")]
    pub incarnation: u64,
    #[prost(string, tag = "6")]
    pub cluster_token: String,
    /// The members when it joined.
    #[prost(message, repeated, tag = "7")]
    pub peers: Vec<PeerEntry>,
}
