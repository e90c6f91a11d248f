//! From the files on disk to a view in memory.

mod follower;
mod load;
mod replay;
mod writer;

pub(crate) use follower::Follower;
pub(crate) use load::{Loaded, read_manifest};
pub(crate) use replay::Replay;
pub(crate) use writer::{DirectoryLock, open_for_writing};
