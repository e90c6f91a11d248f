//! Who is reading which timestamp, and so which versions must live.

mod live;
mod progress;
mod reader_list;
mod readers;

pub(crate) use live::LiveTimestamps;
pub(crate) use progress::CommitProgress;
pub(crate) use readers::{LiveByKeyspace, ReaderGuard, Readers, Scope, Summary};
pub use readers::{ReaderInfo, ReaderKind};
