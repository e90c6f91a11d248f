//! Many sorted sources read as one.

mod leaf;
mod merge;
mod run;

pub(crate) use leaf::Leaf;
pub(crate) use merge::Merge;
pub(crate) use run::{RunCursor, SortedRun};
