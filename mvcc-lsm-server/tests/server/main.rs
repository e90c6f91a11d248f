//! The server, as real processes on loopback ports of their own.
//!
//! The tests that need `etcd`, `etcdctl` or `openssl` on the path are ignored unless they are asked for.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[allow(dead_code, unused_imports)]
#[path = "../../src/etcd/mod.rs"]
mod etcd;

mod client;
mod process;

mod clients;
mod cluster;
mod compare;
mod etcdctl;
mod faults;
mod fixtures;
mod limits;
mod locks;
mod one_member;
mod restore;
