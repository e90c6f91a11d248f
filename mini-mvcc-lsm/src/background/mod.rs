//! The work that keeps the tree in shape, and the threads that do it.

mod expiry;
mod jobs;
mod threads;

pub(crate) use jobs::{Check, Jobs};
pub(crate) use threads::Threads;
