//! A replicated server on mini-mvcc-lsm that speaks etcd's v3 protocol.

#![allow(unused)]

mod etcd;

fn main() {}
