//! `--keyspace`, `--all-keyspaces`, and the commands that manage keyspaces.

mod copies;
mod creation;
mod drops;
mod maintenance;
mod names;
mod notes;
mod past;

use crate::harness::Sandbox;

/// Timestamp 1 sets `k` in `default`, 2 sets it in `orders`, and 3 changes both and adds `stock`.
fn three_keyspaces() -> Sandbox {
    Sandbox::after(
        "put k d1\nput k o1 --keyspace orders\n\
         begin\nput k d2\nput k o2 --keyspace orders\nput s 5 --keyspace stock\ncommit",
    )
}
