//! The commit path: wait for room and for locks, validate, take a timestamp, append one record,
//! insert, sync, publish.
//!
//! Locks are taken in this order: the pipeline's write lock, the spare log or the flusher's lock, the
//! catalog, the tree. The lock table and the readers are leaves.

mod claims;
mod committer;
mod deadlock;
mod intervals;
mod key_locks;
mod key_set;
mod lock_table;
#[cfg(test)]
mod lock_tests;
mod locks;
mod logs;
mod pipeline;
mod request;
mod sync_group;
mod throttle;
mod ticket;
mod validate;

pub(crate) use committer::Committer;
pub use key_locks::LockMode;
pub(crate) use key_set::KeySet;
pub(crate) use locks::Owner;
pub(crate) use logs::Logs;
pub(crate) use pipeline::Pipeline;
pub(crate) use request::{Payload, ReadKey, Reads, Request, Validation};
