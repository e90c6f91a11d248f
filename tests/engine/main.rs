//! Behaviour tests of the library, through its public API.
//!
//! `cargo test --release -p mvcc-lsm-tests --test engine -- --ignored` runs the full-size ones.

#![allow(
    clippy::expect_used,
    clippy::panic,
    clippy::unwrap_used,
    reason = "tests fail by panicking"
)]

#[macro_use]
mod support;

mod adding;
mod api;
mod collection;
mod commit;
mod cost_of_the_past;
mod directory;
mod expiry;
mod growth;
mod handles;
mod history;
mod ingest;
mod keyspaces;
mod large_values;
mod limits;
mod mistakes;
mod model;
mod reads;
mod recovery;
mod resources;
mod small_calls;
mod space;
mod txn;
