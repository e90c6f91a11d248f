//! Who is reading which timestamp, and so which versions must live.

mod by_keyspace;
mod clock;
mod feeds;
mod horizon;
mod live;
mod progress;
mod reader_list;
mod readers;

pub(crate) use clock::MonotonicClock;
pub(crate) use feeds::FeedScope;
pub(crate) use horizon::{LiveByKeyspace, Scope, Summary};
pub(crate) use live::LiveTimestamps;
pub(crate) use progress::CommitProgress;
pub(crate) use readers::{ReaderGuard, Readers};
pub use readers::{ReaderInfo, ReaderKind};
