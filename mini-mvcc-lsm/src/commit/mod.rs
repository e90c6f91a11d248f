//! The commit path: wait for room and for locks, validate, take a timestamp, append one record,
//! insert, sync, publish.
//!
//! Locks are taken in this order: the pipeline's write lock, the spare log or the flusher's lock, the
//! catalog, the tree. The lock table and the readers are leaves.

mod committer;
mod logs;
mod operands;
mod pipeline;
mod redate;
mod request;
mod sync_group;
mod throttle;
mod validate;
mod write_guard;

pub(crate) use committer::Committer;
pub(crate) use logs::Logs;
pub(crate) use pipeline::Pipeline;
pub(crate) use request::{ReadKey, Reads, Request, Validation};
