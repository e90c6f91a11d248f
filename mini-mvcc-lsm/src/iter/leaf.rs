//! The three kinds of source, as one type without a virtual call for each step.

use super::RunCursor;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::{Position, Timestamp};
use crate::base::source::Source;
use crate::memtable::{ChunkCursor, ListCursor};

#[allow(clippy::large_enum_variant, reason = "a box would cost each step a pointer chase")]
pub(crate) enum Leaf {
    List(ListCursor),
    Chunk(ChunkCursor),
    Run(RunCursor),
}

macro_rules! each_kind {
    ($leaf:expr, $source:ident => $call:expr) => {
        match $leaf {
            Leaf::List($source) => $call,
            Leaf::Chunk($source) => $call,
            Leaf::Run($source) => $call,
        }
    };
}

impl Source for Leaf {
    #[inline(always)]
    fn entry(&self) -> Option<Entry<'_>> {
        each_kind!(self, source => source.entry())
    }

    fn seek(&mut self, target: Position<'_>) -> Result<()> {
        each_kind!(self, source => source.seek(target))
    }

    fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        each_kind!(self, source => source.seek_before(end))
    }

    #[inline(always)]
    fn next(&mut self) -> Result<()> {
        each_kind!(self, source => source.next())
    }

    fn prev(&mut self) -> Result<()> {
        each_kind!(self, source => source.prev())
    }

    fn next_newer(&self, ts: Timestamp, forward: bool) -> Result<Option<Vec<u8>>> {
        each_kind!(self, source => source.next_newer(ts, forward))
    }

    fn until(&self) -> Option<Timestamp> {
        each_kind!(self, source => source.until())
    }

    fn max_ts(&self) -> Timestamp {
        each_kind!(self, source => source.max_ts())
    }
}
