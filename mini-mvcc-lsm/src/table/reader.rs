//! An open table.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use super::block::{BlockCursor, resolve_lifetimes};
use super::cache::{BlockCache, Cached};
use super::frame::{self, Extent};
use super::index::Segment;
use super::root::Root;
use super::{TableMeta, Tables};
use crate::base::clock::Millis;
use crate::base::entry::Entry;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::fs::{Handle, StoredFile};
use crate::util::codec::DecodeError;
use crate::util::filter::HashedKey;

/// Nothing is read from the file until a version is wanted.
pub(crate) struct Table {
    pub meta: TableMeta,
    pub file: Arc<StoredFile>,
    root: OnceLock<Root>,
    cache: Arc<BlockCache>,
    has_cached_items: AtomicBool,
}

impl Table {
    pub(crate) fn new(
        file: Arc<StoredFile>,
        meta: TableMeta,
        cache: &Arc<BlockCache>,
    ) -> Arc<Self> {
        Arc::new(Self {
            meta,
            file,
            root: OnceLock::new(),
            cache: cache.clone(),
            has_cached_items: AtomicBool::new(false),
        })
    }

    /// Opens a table that no manifest describes.
    pub(crate) fn from_file(file: Arc<StoredFile>, tables: &Tables) -> Result<Arc<Self>> {
        let handle = file.handle()?;
        let size = handle.size()?;
        let meta = TableMeta { size, ..Root::read(&handle, size)?.meta };
        Ok(Self::new(file, meta, &tables.cache))
    }

    /// The same file, ingested at `ts` and `time`.
    pub(crate) fn ingested_at(&self, ts: Timestamp, time: Millis) -> Arc<Self> {
        let ingest_time = if self.meta.summary.lifetimes.is_empty() { 0 } else { time };
        let meta =
            TableMeta { min_ts: ts, max_ts: ts, ingested: true, ingest_time, ..self.meta.clone() };
        Self::new(self.file.clone(), meta, &self.cache)
    }

    /// Reads the newest version of `key` at or below `ts`.
    #[inline]
    pub(crate) fn get<T>(
        &self,
        key: &HashedKey<'_>,
        ts: Timestamp,
        read: impl FnOnce(Entry<'_>) -> T,
    ) -> Result<Option<T>> {
        if self.meta.min_ts > ts {
            return Ok(None);
        }
        let target = (key.bytes, ts);
        let segments = &self.root()?.segments;
        let Some(slot) = segments.slots.get(segments.find(target)) else { return Ok(None) };
        let segment = self.segment(slot.extent, true)?;
        if !segment.filter.may_contain(key) {
            return Ok(None);
        }
        let Some(slot) = segment.blocks.slots.get(segment.blocks.find(target)) else {
            return Err(self
                .locate(DecodeError::Damaged("a segment ends before the root says"), slot.extent));
        };
        let mut block = self.block(slot.extent, true, Vec::with_capacity(key.bytes.len() + 24))?;
        block.seek(target).map_err(|error| self.locate(error, slot.extent))?;
        Ok(Some(self.entry_of(&block)).filter(|entry| entry.key == key.bytes).map(read))
    }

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
        Ok(((block.offset as f64 + f64::from(block.len) / 2.0) / root.offset as f64).min(1.0))
    }

    /// Reads the version that lies `share` of the way through the table's bytes, from 0 to 1.
    pub(crate) fn sample<T>(&self, share: f64, read: impl FnOnce(Entry<'_>) -> T) -> Result<T> {
        let root = self.root()?;
        let offset = (root.offset as f64 * share) as u64;
        let segment = self.segment(root.segments.near(offset).extent, false)?;
        let extent = segment.blocks.near(offset).extent;
        let mut block = self.block(extent, false, Vec::new())?;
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
        Ok(read(self.entry_of(&block)))
    }

    #[inline]
    pub(super) fn entry_of<'a>(&self, block: &'a BlockCursor) -> Entry<'a> {
        let entry = block.entry();
        if self.meta.ingested { Entry { ts: self.meta.max_ts, ..entry } } else { entry }
    }

    #[inline]
    pub(super) fn root(&self) -> Result<&Root> {
        match self.root.get() {
            Some(root) => Ok(root),
            None => self.read_root(),
        }
    }

    #[cold]
    fn read_root(&self) -> Result<&Root> {
        let root = self.root_in(&*self.file.handle()?)?;
        self.file.remember(root.fingerprint);
        Ok(self.root.get_or_init(|| root))
    }

    /// Fails unless `file` is this table, or a copy of it.
    pub(crate) fn check_identity(&self, file: &Handle) -> Result<()> {
        self.root_in(file).map(drop)
    }

    fn root_in(&self, file: &Handle) -> Result<Root> {
        let root = Root::read(file, self.meta.size)?;
        if !self.meta.describes(&root.meta) {
            let reason = "this is not the table that the manifest describes";
            return Err(Error::corruption(file.path(), root.offset, reason));
        }
        Ok(root)
    }

    #[inline]
    pub(super) fn segment(&self, extent: Extent, cached: bool) -> Result<Arc<Segment>> {
        if let Some(Cached::Segment(segment)) = self.lookup(extent, cached) {
            return Ok(segment);
        }
        let segment = Arc::new(
            Segment::decode(&self.read_frame(extent)?)
                .map_err(|error| self.locate(error, extent))?,
        );
        if cached {
            self.remember(extent, Cached::Segment(segment.clone()));
        }
        Ok(segment)
    }

    #[inline]
    pub(super) fn block(
        &self,
        extent: Extent,
        cached: bool,
        spare: Vec<u8>,
    ) -> Result<BlockCursor> {
        let data = if let Some(Cached::Block(data)) = self.lookup(extent, cached) {
            data
        } else {
            let mut data = self.read_frame(extent)?;
            if !self.meta.summary.lifetimes.is_empty() {
                data = resolve_lifetimes(data, self.meta.ingest_time)
                    .map_err(|error| self.locate(error, extent))?;
            }
            if cached {
                self.remember(extent, Cached::Block(data.clone()));
            }
            data
        };
        BlockCursor::new(data, spare).map_err(|error| self.locate(error, extent))
    }

    #[cold]
    pub(super) fn locate(&self, error: DecodeError, extent: Extent) -> Error {
        error.at(&self.file.path(), extent.offset)
    }

    #[inline]
    fn lookup(&self, extent: Extent, cached: bool) -> Option<Cached> {
        cached.then(|| self.cache.items.get(&(self.file.serial, extent.offset)))?
    }

    fn remember(&self, extent: Extent, item: Cached) {
        if !self.has_cached_items.load(Ordering::Relaxed) {
            self.has_cached_items.store(true, Ordering::Relaxed);
        }
        self.cache.misses.add(1);
        self.cache.items.insert((self.file.serial, extent.offset), item);
    }

    fn read_frame(&self, extent: Extent) -> Result<Arc<[u8]>> {
        // The root's offset has been checked against the real file.
        if extent.offset.saturating_add(extent.len.into()) > self.root()?.offset {
            return Err(Error::corruption(
                &self.file.path(),
                self.root()?.offset,
                "an index points outside the file",
            ));
        }
        let mut bytes = vec![0; extent.len as usize];
        self.file.handle()?.read_exact(&mut bytes, extent.offset)?;
        frame::decode(&bytes).map_err(|error| self.locate(error, extent))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if *self.has_cached_items.get_mut() && !self.file.is_inherited() {
            self.cache.dropped.lock().push(self.file.serial);
        }
    }
}
