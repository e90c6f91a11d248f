//! From the files on disk to a tree in memory.

mod follower;
mod load;
mod replay;
mod takeover;

pub(crate) use follower::Follower;
pub(crate) use load::{Loaded, read_manifest};
pub(crate) use replay::Replay;
pub(crate) use takeover::{DirectoryLock, take_over};
