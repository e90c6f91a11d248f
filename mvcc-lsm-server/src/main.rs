//! A replicated server on mini-mvcc-lsm that speaks etcd's v3 protocol.

#![allow(unused)]

mod error;
mod etcd;
mod keys;
mod kv;
mod limits;
mod net;
mod node;
mod peers;
mod raft;
mod record;
mod serve;
mod store;
mod watchers;

fn main() {}
