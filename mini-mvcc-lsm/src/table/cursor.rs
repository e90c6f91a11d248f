//! Walking a table.

use std::sync::Arc;

use super::block::BlockCursor;
use super::commit_index::{BLOCKS_PER_SEGMENT, BlockId};
use super::frame::Extent;
use super::index::{Index, Segment};
use super::read_ahead::ReadAhead;
use super::{Role, Table};
use crate::base::clock::Millis;
use crate::base::deadline::Deadlines;
use crate::base::entry::{Entry, Kind};
use crate::base::error::Result;
use crate::base::key::{Position, Timestamp, compare_positions, first_of};
use crate::base::source::Source;
use crate::util::codec::{DecodeError, Decoded};

/// How versions are to be read.
#[derive(Clone, Copy)]
pub(crate) struct ReadPlan {
    /// Whatever holds no version above `after` and at or below `until` may be passed over. The caller
    /// still sees other versions that lie among the wanted ones.
    pub after: Timestamp,
    pub until: Timestamp,
    /// Whether only what is in force at `until` is wanted. History that has ended by then is passed over,
    /// or shows as a tombstone.
    pub is_state: bool,
    /// Whether to find the blocks by their commits. That pays if the range of keys is wide.
    pub by_commit: bool,
    /// So may whatever holds no deadline above the first of these times and at or below the second.
    pub expiring: Option<(Millis, Millis)>,
    /// Bulk work stays out of the cache, so that it does not push out what users read.
    pub cached: bool,
}

impl ReadPlan {
    pub(crate) const CACHED: Self = Self {
        after: 0,
        until: Timestamp::MAX,
        is_state: false,
        by_commit: false,
        expiring: None,
        cached: true,
    };
    pub(crate) const UNCACHED: Self = Self { cached: false, ..Self::CACHED };

    pub(crate) const fn state_at(ts: Timestamp) -> Self {
        Self { until: ts, is_state: true, ..Self::CACHED }
    }

    /// Whether history that ends at `until` has to be read.
    #[inline]
    pub(crate) fn wants_history(&self, until: Timestamp) -> bool {
        !self.is_state || until > self.until
    }

    /// Whether versions from `min_ts` to `max_ts` have to be read. A table that is yet to be ingested
    /// has only timestamp 0.
    #[inline]
    pub(crate) fn wants(&self, min_ts: Timestamp, max_ts: Timestamp) -> bool {
        min_ts <= self.until && (max_ts > self.after || self.after == 0)
    }

    #[inline]
    pub(crate) fn wants_deadlines(&self, deadlines: impl FnOnce() -> Deadlines) -> bool {
        self.expiring.is_none_or(|times| deadlines().overlaps(times))
    }

    /// False past the last frame.
    #[inline]
    fn wants_frame(&self, index: &Index, frame: usize) -> bool {
        index.slots.get(frame).is_some_and(|slot| self.wants(slot.times.min, slot.times.max))
            && self.wants_deadlines(|| index.summary(frame).deadlines)
    }
}

pub(crate) struct TableCursor {
    table: Arc<Table>,
    plan: ReadPlan,
    /// Whether versions are just as they are stored.
    is_plain: bool,
    /// Going on from a block, it enters no others than these.
    only: Option<Vec<BlockId>>,
    /// The segment last used, by its number.
    segment: Option<(usize, Arc<Segment>)>,
    /// The block that the cursor is in, if it is on an entry.
    block: Option<BlockCursor>,
    /// That block's segment, its number there, and its place in the file.
    place: (usize, usize, Extent),
    buffer: ReadAhead,
}

impl TableCursor {
    pub(crate) fn new(table: Arc<Table>, plan: ReadPlan) -> Self {
        // An ingested table's indexes know nothing of its timestamp or its time.
        let plan = if table.meta.ingested {
            let expiring = plan.expiring.filter(|_| table.meta.summary.lifetimes.is_empty());
            ReadPlan { after: 0, expiring, ..plan }
        } else {
            plan
        };
        let is_plain = !table.meta.ingested && table.meta.role != Role::History;
        Self {
            table,
            plan,
            is_plain,
            only: None,
            segment: None,
            block: None,
            place: Default::default(),
            buffer: ReadAhead::default(),
        }
    }

    #[inline]
    pub(crate) fn is_on_entry(&self) -> bool {
        self.block.is_some()
    }

    /// The timestamp, the kind and the value's length that it shows. A whole entry would be returned through memory,
    /// and the compiler would then take plain ones that way too.
    #[inline(never)]
    fn adjustment(&self, block: &BlockCursor) -> (Timestamp, Kind, usize) {
        let Entry { ts, kind, value, .. } = self.table.entry_of(block);
        let has_ended =
            self.table.until_of(block).is_some_and(|until| !self.plan.wants_history(until));
        if has_ended { (ts, Kind::Expired, 0) } else { (ts, kind, value.len()) }
    }

    fn blocks_of(&mut self, segment: usize) -> Result<&Index> {
        Ok(&load_segment(&mut self.segment, &self.table, segment, self.plan)?.blocks)
    }

    /// Enters a block, and positions the cursor in it with `seek`.
    fn enter(
        &mut self,
        segment: usize,
        number: usize,
        seek: impl FnOnce(&mut BlockCursor) -> Decoded<()>,
    ) -> Result<()> {
        let mut block = match self.block.take() {
            Some(block) if (self.place.0, self.place.1) == (segment, number) => block,
            old => {
                let loaded = load_segment(&mut self.segment, &self.table, segment, self.plan)?;
                self.place = (segment, number, loaded.blocks.slots[number].extent);
                let spare = old.map(BlockCursor::into_spare).unwrap_or_default();
                self.table.block_in(loaded, number, self.plan.cached, &mut self.buffer, spare)?
            }
        };
        seek(&mut block).map_err(|error| self.locate(error))?;
        self.block = Some(block);
        Ok(())
    }

    /// The first block, from this one on, that the plan does not pass over.
    fn first_wanted(
        &mut self,
        mut segment: usize,
        mut number: usize,
    ) -> Result<Option<(usize, usize)>> {
        if std::mem::take(&mut self.plan.by_commit) {
            self.only = self.table.blocks_written(self.plan.after, self.plan.until)?;
        }
        let plan = self.plan;
        if let Some(only) = &self.only {
            let passed =
                only.partition_point(|&id| (id as usize) < segment * BLOCKS_PER_SEGMENT + number);
            let next = only
                .get(passed)
                .map(|&id| (id as usize / BLOCKS_PER_SEGMENT, id as usize % BLOCKS_PER_SEGMENT));
            let segments = self.table.root()?.segments.slots.len();
            match next {
                Some((segment, number))
                    if segment < segments && number < self.blocks_of(segment)?.slots.len() =>
                {
                    return Ok(next);
                }
                Some(_) => {
                    return Err(self
                        .locate(DecodeError::Damaged("an index names a block that is not there")));
                }
                None => segment = segments,
            }
        }
        while segment < self.table.root()?.segments.slots.len() {
            if plan.wants_frame(&self.table.root()?.segments, segment) {
                let blocks = self.blocks_of(segment)?;
                if let Some(number) =
                    (number..blocks.slots.len()).find(|&n| plan.wants_frame(blocks, n))
                {
                    return Ok(Some((segment, number)));
                }
            }
            (segment, number) = (segment + 1, 0);
        }
        self.block = None;
        Ok(None)
    }

    /// Moves to the last entry of the last block before this one that the plan does not pass over.
    fn enter_before(&mut self, segment: usize, number: usize) -> Result<()> {
        let plan = self.plan;
        for earlier in (0..segment + usize::from(number > 0)).rev() {
            if plan.wants_frame(&self.table.root()?.segments, earlier) {
                let blocks = self.blocks_of(earlier)?;
                let end = if earlier == segment { number } else { blocks.slots.len() };
                if let Some(number) = (0..end).rfind(|&n| plan.wants_frame(blocks, n)) {
                    return self.enter(earlier, number, BlockCursor::seek_last);
                }
            }
        }
        self.block = None;
        Ok(())
    }

    #[cold]
    fn next_block(&mut self) -> Result<()> {
        match self.first_wanted(self.place.0, self.place.1 + 1)? {
            Some((segment, number)) => self.enter(segment, number, BlockCursor::seek_first),
            None => Ok(()),
        }
    }

    fn locate(&self, error: DecodeError) -> crate::base::error::Error {
        self.table.locate(error, self.place.2)
    }
}

/// Makes `last` the segment with this number.
fn load_segment<'a>(
    last: &'a mut Option<(usize, Arc<Segment>)>,
    table: &Table,
    segment: usize,
    plan: ReadPlan,
) -> Result<&'a Segment> {
    let loaded = match last.take() {
        Some((number, loaded)) if number == segment => loaded,
        _ => table.segment(table.root()?.segments.slots[segment].extent, plan.cached)?,
    };
    Ok(&last.insert((segment, loaded)).1)
}

impl Source for TableCursor {
    #[inline(always)]
    fn entry(&self) -> Option<Entry<'_>> {
        let block = self.block.as_ref()?;
        let Entry { key, mut ts, mut kind, mut value } = block.entry();
        if !self.is_plain {
            let len;
            (ts, kind, len) = self.adjustment(block);
            value = &value[..len];
        }
        Some(Entry { key, ts, kind, value })
    }

    fn until(&self) -> Option<Timestamp> {
        self.table.until_of(self.block.as_ref()?)
    }

    fn seek(&mut self, target: Position<'_>) -> Result<()> {
        let segments = &self.table.root()?.segments;
        let (plan, segment) = (self.plan, segments.find(target));
        let (mut number, mut is_wanted) = (0, false);
        if plan.wants_frame(segments, segment) {
            let blocks = self.blocks_of(segment)?;
            number = blocks.find(target);
            is_wanted = plan.wants_frame(blocks, number);
        }
        // A narrow range ends in this block, and then never needs the index of commits.
        let first =
            if is_wanted { Some((segment, number)) } else { self.first_wanted(segment, number)? };
        match first {
            Some(found) if found == (segment, number) => {
                self.enter(segment, number, |block| block.seek(target))?
            }
            Some((segment, number)) => self.enter(segment, number, BlockCursor::seek_first)?,
            None => {}
        }
        // An ingested version is stored at 0, so it may really lie before the target.
        if self.table.meta.ingested
            && self.entry().is_some_and(|entry| compare_positions(entry.position(), target).is_lt())
        {
            self.next()?;
        }
        Ok(())
    }

    fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        let segments = &self.table.root()?.segments;
        let (count, segment) = (segments.slots.len(), end.map(|end| segments.find(first_of(end))));
        let Some((end, segment)) = end.zip(segment).filter(|&(_, segment)| segment < count) else {
            return self.enter_before(count, 0);
        };
        let (plan, blocks) = (self.plan, self.blocks_of(segment)?);
        let number = blocks.find(first_of(end)).min(blocks.slots.len() - 1);
        if !plan.wants_frame(blocks, number) {
            return self.enter_before(segment, number);
        }
        self.enter(segment, number, |block| block.seek(first_of(end)))?;
        self.prev()
    }

    #[inline(always)]
    fn next(&mut self) -> Result<()> {
        match self.block.as_mut().map(BlockCursor::next) {
            Some(Ok(true)) | None => Ok(()),
            Some(Ok(false)) => self.next_block(),
            Some(Err(error)) => Err(self.locate(error)),
        }
    }

    fn prev(&mut self) -> Result<()> {
        match self.block.as_mut().map(BlockCursor::prev) {
            Some(Ok(true)) | None => Ok(()),
            Some(Ok(false)) => self.enter_before(self.place.0, self.place.1),
            Some(Err(error)) => Err(self.locate(error)),
        }
    }

    fn max_ts(&self) -> Timestamp {
        self.table.meta.max_ts
    }
}
