//! Finding places in a table by the bytes that lie before them.

use super::Table;
use super::index::Index;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::util::codec::DecodeError;
use crate::value::Reference;

impl Table {
    /// About what share of the table's bytes lies before `key`, from 0 to 1. It reads no block.
    pub(crate) fn share_before(&self, key: &[u8]) -> Result<f64> {
        if key <= &self.meta.first[..] || key > &self.meta.last[..] {
            return Ok(f64::from(key > &self.meta.last[..]));
        }
        let (root, target) = (self.root()?, (key, Timestamp::MAX));
        let Some(slot) = root.segments.slots.get(root.segments.find(target)) else {
            return Ok(1.0);
        };
        let blocks = &self.segment(slot.extent, true)?.blocks;
        let block = blocks.slots.get(blocks.find(target)).unwrap_or(slot).extent;
        Ok(((block.offset as f64 + f64::from(block.len) / 2.0) / root.versions_end() as f64)
            .min(1.0))
    }

    /// About how many bytes of value files the keys before `key` refer to. It reads no block.
    pub(crate) fn value_bytes_before(&self, key: &[u8]) -> Result<u64> {
        let all = self.meta.summary.value_bytes;
        if all == 0 || key <= &self.meta.first[..] || key > &self.meta.last[..] {
            return Ok(if key > &self.meta.last[..] { all } else { 0 });
        }
        let (segments, target) = (&self.root()?.segments, (key, Timestamp::MAX));
        let before = |index: &Index, frame| {
            (0..frame).fold(0u64, |sum, n| sum.saturating_add(index.summary(n).value_bytes))
        };
        let segment = segments.find(target);
        let Some(slot) = segments.slots.get(segment) else { return Ok(all) };
        let blocks = &self.segment(slot.extent, true)?.blocks;
        let block = blocks.find(target);
        let within = before(blocks, block).saturating_add(blocks.summary(block).value_bytes / 2);
        Ok(before(segments, segment).saturating_add(within).min(all))
    }

    /// Reads the version that lies `share` of the way, from 0 to 1, through the table's own bytes and
    /// then those of the values that it refers to.
    pub(crate) fn sample<T>(
        &self,
        share: f64,
        read: impl FnOnce(Entry<'_>, Option<Timestamp>) -> T,
    ) -> Result<T> {
        let place = share * self.meta.size_with_values() as f64;
        match (place as u64).checked_sub(self.meta.size).filter(|_| !self.values.is_empty()) {
            Some(place) => self.sample_values(place, read),
            None => self.sample_own(place / self.meta.size as f64, read),
        }
    }

    fn sample_values<T>(
        &self,
        mut left: u64,
        read: impl FnOnce(Entry<'_>, Option<Timestamp>) -> T,
    ) -> Result<T> {
        let mut find = |index: &Index| {
            let mut frame = 0;
            while let Some(rest) = left.checked_sub(index.summary(frame).value_bytes)
                && frame + 1 < index.slots.len()
            {
                (left, frame) = (rest, frame + 1);
            }
            index.slots[frame].extent
        };
        let segment = self.segment(find(&self.root()?.segments), false)?;
        let extent = find(&segment.blocks);
        let locate = |error: DecodeError| self.locate(error, extent);
        let mut block = self.block(extent)?;
        block.seek_first().map_err(locate)?;
        while let Some(rest) = left.checked_sub(Reference::bytes_of(block.entry())?)
            && block.next().map_err(locate)?
        {
            left = rest;
        }
        Ok(read(self.entry_of(&block), self.until_of(&block)))
    }

    fn sample_own<T>(
        &self,
        share: f64,
        read: impl FnOnce(Entry<'_>, Option<Timestamp>) -> T,
    ) -> Result<T> {
        let root = self.root()?;
        let offset = (root.versions_end() as f64 * share) as u64;
        let segment = self.segment(root.segments.near(offset).extent, false)?;
        let extent = segment.blocks.near(offset).extent;
        let mut block = self.block(extent)?;
        let mut walk = || {
            let mut total = 0;
            block.seek_first()?;
            while {
                total += block.entry().value.len() + 16;
                block.next()?
            } {}
            let within = (offset.saturating_sub(extent.offset) % u64::from(extent.len)) as f64
                / f64::from(extent.len);
            let mut left = (total as f64 * within) as usize;
            block.seek_first()?;
            while let Some(rest) = left.checked_sub(block.entry().value.len() + 16)
                && block.next()?
            {
                left = rest;
            }
            Ok(())
        };
        walk().map_err(|error| self.locate(error, extent))?;
        Ok(read(self.entry_of(&block), self.until_of(&block)))
    }
}
