//! Who is reading which timestamp, and so which versions must live.

mod audience;
mod frontier;
mod reader_list;
mod readers;

pub(crate) use audience::Audience;
pub(crate) use frontier::Frontier;
pub(crate) use readers::{Hold, Readers};
pub use readers::{ReaderInfo, ReaderKind};
