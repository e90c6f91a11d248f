//! Who may lock and write which keys, and in what order.
//!
//! A *key lock* keeps other writers off one key. A *claim* covers a set of keys, whether they exist
//! or not, and makes those who come later wait. There are two sorts of claim:
//!
//! - A commit that has to wait claims all that it writes. Owners that began to lock after it wait
//!   until it is done, so it waits only for those that were there before it.
//! - A *reservation* is the claim of a transaction that is about to run again. It is *queued* until
//!   older claims and locks on its keys have gone. Then it is *active*, and writers wait for it too.
//!   Nothing depends on it for correctness, so it never makes another call fail: it is revoked
//!   instead, and also once its *lease*, the time that it was given, has run out.
//!
//! Every request draws a *ticket*, and lower tickets go first.

mod claims;
mod deadlock;
mod intervals;
mod key_locks;
mod key_set;
mod manager;
mod names;
mod table;
#[cfg(test)]
mod tests;
mod ticket;

pub use key_locks::LockMode;
pub(crate) use key_set::KeySet;
pub(crate) use manager::{Locks, Obstacle, Owner};
pub(crate) use names::{lock_name, lock_range};
