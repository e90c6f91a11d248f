//! The calls that members make on each other.

use super::{Command, Entry, LogId, Piece, Reply, Vote};
use crate::etcd::{Member, MemberAddRequest, MemberUpdateRequest};

#[derive(Clone, PartialEq, prost::Message)]
pub struct PeerRequest {
    #[prost(uint32, tag = "1")]
    pub format: u32,
    #[prost(uint64, tag = "2")]
    pub cluster_id: u64,
    #[prost(message, optional, tag = "3")]
    pub from: Option<Address>,
    #[prost(message, optional, tag = "4")]
    pub to: Option<Address>,
    #[prost(oneof = "Call", tags = "5, 6, 7, 8, 9, 10, 11")]
    pub call: Option<Call>,
    /// Which founding of that cluster the sender belongs to, or 0 if it does not know yet.
    #[prost(uint64, tag = "12")]
    pub founding: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Address {
    #[prost(uint64, tag = "1")]
    pub member: u64,
    /// 0 if the sender does not know it.
    #[prost(uint64, tag = "2")]
    pub incarnation: u64,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Call {
    #[prost(message, tag = "5")]
    Append(Append),
    #[prost(message, tag = "6")]
    Vote(Candidacy),
    #[prost(message, tag = "7")]
    PreVote(Candidacy),
    #[prost(message, tag = "8")]
    HandOver(HandOver),
    #[prost(message, tag = "9")]
    Snapshot(SnapshotPart),
    #[prost(message, tag = "10")]
    Leader(LeaderCall),
    /// The one call that a member may make before it knows its cluster.
    #[prost(message, tag = "11")]
    Describe(()),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Append {
    #[prost(message, optional, tag = "1")]
    pub vote: Option<Vote>,
    #[prost(message, optional, tag = "2")]
    pub previous: Option<LogId>,
    #[prost(message, repeated, tag = "3")]
    pub entries: Vec<Entry>,
    #[prost(message, optional, tag = "4")]
    pub committed: Option<LogId>,
    /// The index up to which the receiver has told this leader that it has the log, or 0.
    #[prost(uint64, tag = "5")]
    pub acknowledged: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Candidacy {
    #[prost(message, optional, tag = "1")]
    pub vote: Option<Vote>,
    #[prost(message, optional, tag = "2")]
    pub last: Option<LogId>,
    #[prost(bool, tag = "3")]
    pub is_handed_over: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct HandOver {
    #[prost(message, optional, tag = "1")]
    pub vote: Option<Vote>,
    #[prost(uint64, tag = "2")]
    pub to: u64,
    #[prost(message, optional, tag = "3")]
    pub last: Option<LogId>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct SnapshotPart {
    #[prost(message, optional, tag = "1")]
    pub vote: Option<Vote>,
    /// Tells the parts of one attempt from those of another.
    #[prost(uint64, tag = "2")]
    pub transfer: u64,
    #[prost(message, optional, tag = "3")]
    pub piece: Option<Piece>,
    /// The last entry that the receiver has acknowledged to this leader.
    #[prost(message, optional, tag = "4")]
    pub acknowledged: Option<LogId>,
}

/// What only the leader can do.
#[derive(Clone, PartialEq, prost::Message)]
pub struct LeaderCall {
    #[prost(oneof = "Task", tags = "1, 2, 3, 4, 5, 6, 7, 8")]
    pub task: Option<Task>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Task {
    #[prost(message, tag = "1")]
    Propose(Command),
    #[prost(message, tag = "2")]
    ReadIndex(()),
    #[prost(int64, tag = "3")]
    Renew(i64),
    #[prost(int64, tag = "4")]
    TimeToLive(i64),
    #[prost(message, tag = "5")]
    AddMember(MemberAddRequest),
    #[prost(uint64, tag = "6")]
    RemoveMember(u64),
    #[prost(message, tag = "7")]
    UpdateMember(MemberUpdateRequest),
    #[prost(uint64, tag = "8")]
    PromoteMember(u64),
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct PeerResponse {
    #[prost(oneof = "Answer", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11")]
    pub answer: Option<Answer>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Answer {
    #[prost(message, tag = "1")]
    Done(()),
    #[prost(message, tag = "2")]
    AppendedUpTo(Appended),
    #[prost(message, tag = "3")]
    Conflict(()),
    /// To an append, a higher vote that refuses it. To a snapshot's end, the member's vote.
    #[prost(message, tag = "4")]
    Vote(Vote),
    #[prost(message, tag = "5")]
    Ballot(Ballot),
    #[prost(message, tag = "6")]
    Reply(Reply),
    #[prost(message, tag = "7")]
    Refused(Refused),
    /// Nothing was done, so the call may be made again.
    #[prost(message, tag = "8")]
    NotLeader(()),
    #[prost(message, tag = "9")]
    Cluster(Cluster),
    /// The caller is no member any more, and has to stop. It says why.
    #[prost(string, tag = "10")]
    Expelled(String),
    /// Why the call has no other answer. It may have had its effect.
    #[prost(string, tag = "11")]
    Failed(String),
}

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Appended {
    #[prost(message, optional, tag = "1")]
    pub last: Option<LogId>,
}

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Ballot {
    #[prost(message, optional, tag = "1")]
    pub vote: Option<Vote>,
    #[prost(bool, tag = "2")]
    pub is_granted: bool,
    #[prost(message, optional, tag = "3")]
    pub last: Option<LogId>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Refused {
    #[prost(int32, tag = "1")]
    pub code: i32,
    #[prost(string, tag = "2")]
    pub text: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Cluster {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(message, repeated, tag = "2")]
    pub members: Vec<Member>,
}
