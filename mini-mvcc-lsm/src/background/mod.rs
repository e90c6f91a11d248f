//! The work that keeps the tree in shape, and the threads that do it.

mod jobs;
mod threads;

pub(crate) use jobs::Jobs;
pub(crate) use threads::Threads;
