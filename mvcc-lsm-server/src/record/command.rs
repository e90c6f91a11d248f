//! What the members agree on, and its result.

use super::Attributes;
use crate::etcd::{
    Alarm, AlarmRequest, DeleteRequest, GrantRequest, PutRequest, TxnRequest, TxnResponse,
};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Command {
    /// Since 1970, by the leader's clock.
    #[prost(uint64, tag = "1")]
    pub time_ms: u64,
    #[prost(oneof = "Action", tags = "2, 3, 4, 5, 6, 7, 8, 9, 10")]
    pub action: Option<Action>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Action {
    #[prost(message, tag = "2")]
    Put(PutRequest),
    #[prost(message, tag = "3")]
    Delete(DeleteRequest),
    #[prost(message, tag = "4")]
    Txn(TxnRequest),
    #[prost(int64, tag = "5")]
    Compact(i64),
    #[prost(message, tag = "6")]
    Grant(GrantRequest),
    #[prost(int64, tag = "7")]
    Revoke(i64),
    #[prost(message, tag = "8")]
    Expire(Expiry),
    /// A member tells the others that it has started.
    #[prost(message, tag = "9")]
    Publish(Attributes),
    #[prost(message, tag = "10")]
    Alarm(AlarmRequest),
}

/// The end of a lease that was not renewed.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Expiry {
    #[prost(int64, tag = "1")]
    pub lease: i64,
    /// The index of its grant, since an id may be used again.
    #[prost(uint64, tag = "2")]
    pub granted_at: u64,
    /// The term of the leader that kept its time. It ends no lease in any other.
    #[prost(uint64, tag = "3")]
    pub term: u64,
}

/// The result of any call on the leader. Each sets the fields that it needs.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Reply {
    /// Whoever has applied the log this far has seen the call's effect.
    #[prost(uint64, tag = "1")]
    pub index: u64,
    #[prost(int64, tag = "2")]
    pub revision: i64,
    #[prost(message, optional, tag = "3")]
    pub txn: Option<TxnResponse>,
    #[prost(int64, tag = "4")]
    pub ttl: i64,
    #[prost(int64, tag = "5")]
    pub granted_ttl: i64,
    #[prost(message, repeated, tag = "6")]
    pub alarms: Vec<Alarm>,
    #[prost(uint64, tag = "7")]
    pub member: u64,
}
