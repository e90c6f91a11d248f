//! Runs the `mvcc-lsm` binary as a user would.

#![cfg(unix)]
#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "helpers fail a test in the same way as the test"
)]

mod basics;
mod cells;
mod clock;
mod damage;
mod dry_run;
mod expiry;
mod gzip;
mod harness;
mod history;
mod import;
mod json_documents;
mod keyspaces;
mod large_values;
mod log;
mod memory;
mod processes;
mod replay;
mod scripts;
mod server;
mod shapes;
mod shell;
mod signals;
mod slips;
mod space;
mod table_export;
mod tables;
mod tutorial;
mod warnings;
