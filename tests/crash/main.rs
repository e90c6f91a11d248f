//! Proof that the engine keeps what it acknowledged through crashes, failed calls and damage.
//!
//! `cargo test --test crash` is the quick set, and with `-- --ignored` the long run. A failure
//! prints `CRASH_SEED=n`; with that in the environment, the test runs that seed alone.

mod child;
mod disk;
mod harness;
mod load;
mod sim;

mod checkpoints;
mod damage;
mod endurance;
mod harshness;
mod io_faults;
mod mistakes;
mod overlap;
mod parsers;
mod power_cuts;
mod reach;
mod read_only;
mod sigkill;
mod sync_calls;
mod threads;
