//! An open table.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use super::block::{BlockCursor, resolve_lifetimes};
use super::cache::{BlockCache, Cached};
use super::frame::{self, Extent};
use super::index::Segment;
use super::read_ahead::ReadAhead;
use super::root::Root;
use super::shortcut::LinkedBlock;
use super::{Role, TableMeta, Tables};
use crate::base::clock::Millis;
use crate::base::entry::Entry;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::fs::{Handle, StoredFile};
use crate::util::codec::DecodeError;
use crate::util::filter::HashedKey;
use crate::value::Uses;

/// The length of what a value of history ends with.
pub(super) const SPAN_BYTES: usize = size_of::<Timestamp>();

/// Nothing is read from the file until a version is wanted.
pub(crate) struct Table {
    pub meta: TableMeta,
    pub file: Arc<StoredFile>,
    pub values: Uses,
    root: OnceLock<Root>,
    cache: Arc<BlockCache>,
    has_cached_items: AtomicBool,
}

impl Table {
    pub(crate) fn new(file: Arc<StoredFile>, meta: TableMeta, tables: &Tables) -> Arc<Self> {
        let mut values = Uses::default();
        meta.value_files
            .iter()
            .for_each(|(&number, &bytes)| values.add(&tables.values.get(number), bytes, 0));
        Self::with_values(file, meta, values, tables.cache.clone())
    }

    fn with_values(
        file: Arc<StoredFile>,
        meta: TableMeta,
        values: Uses,
        cache: Arc<BlockCache>,
    ) -> Arc<Self> {
        Arc::new(Self {
            meta,
            file,
            values,
            root: OnceLock::new(),
            cache,
            has_cached_items: AtomicBool::new(false),
        })
    }

    /// Opens a table that no manifest describes.
    pub(crate) fn from_file(file: Arc<StoredFile>, tables: &Tables) -> Result<Arc<Self>> {
        let handle = file.handle()?;
        let size = handle.size()?;
        let meta = TableMeta { size, ..Root::read(&handle, size)?.meta };
        Ok(Self::new(file, meta, tables))
    }

    /// The same file, ingested at `ts` and `time`.
    pub(crate) fn ingested_at(&self, ts: Timestamp, time: Millis) -> Arc<Self> {
        let ingest_time = if self.meta.summary.lifetimes.is_empty() { 0 } else { time };
        let meta =
            TableMeta { min_ts: ts, max_ts: ts, ingested: true, ingest_time, ..self.meta.clone() };
        Self::with_values(self.file.clone(), meta, self.values.clone(), self.cache.clone())
    }

    /// Reads the newest version of `key` at or below `ts`.
    #[inline]
    pub(crate) fn get<T>(
        &self,
        key: &HashedKey<'_>,
        ts: Timestamp,
        read: impl FnOnce(Entry<'_>) -> T,
    ) -> Result<Option<T>> {
        self.get_with_until(key, ts, |entry, _| read(entry))
    }

    /// The same, with the timestamp at which a version of history was replaced.
    #[inline]
    pub(crate) fn get_with_until<T>(
        &self,
        key: &HashedKey<'_>,
        ts: Timestamp,
        read: impl FnOnce(Entry<'_>, Option<Timestamp>) -> T,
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
        let number = segment.blocks.find(target);
        let Some(slot) = segment.blocks.slots.get(number) else {
            return Err(self
                .locate(DecodeError::Damaged("a segment ends before the root says"), slot.extent));
        };
        let spare = Vec::with_capacity(key.bytes.len() + 24);
        let mut block = self.block_in(&segment, number, true, &mut ReadAhead::default(), spare)?;
        block.seek(target).map_err(|error| self.locate(error, slot.extent))?;
        Ok(Some(self.entry_of(&block))
            .filter(|entry| entry.key == key.bytes)
            .map(|entry| read(entry, self.until_of(&block))))
    }

    #[inline(always)]
    pub(super) fn entry_of<'a>(&self, block: &'a BlockCursor) -> Entry<'a> {
        let entry = block.entry();
        if self.meta.ingested {
            Entry { ts: self.meta.max_ts, ..entry }
        } else if self.meta.role == Role::History {
            Entry { value: &entry.value[..entry.value.len().saturating_sub(SPAN_BYTES)], ..entry }
        } else {
            entry
        }
    }

    /// In history, the first timestamp that no longer sees the version. For a delete that nothing has
    /// replaced it is the delete's own, since a read that finds nothing gives the same answer.
    #[inline]
    pub(super) fn until_of(&self, block: &BlockCursor) -> Option<Timestamp> {
        (self.meta.role == Role::History).then(|| {
            let Entry { ts, value, .. } = block.entry();
            ts.saturating_add(value.last_chunk().map_or(0, |span| u64::from_le_bytes(*span)))
        })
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
            Segment::decode(&self.read_frame(extent)?, cached && self.cache.uses_shortcuts)
                .map_err(|error| self.locate(error, extent))?,
        );
        if cached {
            self.cache.misses.add(1);
            self.remember(extent, Cached::Segment(segment.clone()));
        }
        Ok(segment)
    }

    /// A block, straight from the file.
    pub(super) fn block(&self, extent: Extent) -> Result<BlockCursor> {
        let data = self.read_block(&mut ReadAhead::default(), extent)?;
        BlockCursor::new(data, Vec::new()).map_err(|error| self.locate(error, extent))
    }

    /// One of the blocks of `segment`. `spare` is an allocation to build keys in.
    #[inline]
    pub(super) fn block_in(
        &self,
        segment: &Segment,
        number: usize,
        cached: bool,
        buffer: &mut ReadAhead,
        spare: Vec<u8>,
    ) -> Result<BlockCursor> {
        let slot = &segment.blocks.slots[number];
        // Until its ingest has committed, its lifetimes have no time to count from.
        let cached = cached && (self.meta.ingested || self.meta.summary.lifetimes.is_empty());
        let data = if !cached {
            self.read_block(buffer, slot.extent)?
        } else if let Some(shortcut) = segment.shortcuts.as_ref().map(|all| &all[number])
            && let Some(data) = shortcut.get()
        {
            if shortcut.take_report(self.cache.misses.get(), self.cache.report_interval) {
                self.lookup(slot.extent, true);
            }
            data
        } else {
            self.load_block(segment, number, buffer)?
        };
        BlockCursor::new(data, spare).map_err(|error| self.locate(error, slot.extent))
    }

    /// Finds a block in the cache, or puts it there.
    fn load_block(
        &self,
        segment: &Segment,
        number: usize,
        buffer: &mut ReadAhead,
    ) -> Result<Arc<[u8]>> {
        let extent = segment.blocks.slots[number].extent;
        let data = match self.lookup(extent, true) {
            Some(Cached::Block(data)) => return Ok(data),
            // It is linked to a copy of the segment that has left the cache.
            Some(Cached::LinkedBlock(block)) => block.data.clone(),
            _ => {
                self.cache.misses.add(1);
                self.read_block(buffer, extent)?
            }
        };
        // A scan that is too long for the cache would only push out its own blocks.
        if buffer.streak_bytes() > self.cache.most_scanned_bytes {
            return Ok(data);
        }
        if let Some(shortcuts) = &segment.shortcuts {
            let block = LinkedBlock::new(data.clone(), shortcuts, number);
            self.remember(extent, Cached::LinkedBlock(block.clone()));
            block.link();
        } else {
            self.remember(extent, Cached::Block(data.clone()));
        }
        Ok(data)
    }

    fn read_block(&self, buffer: &mut ReadAhead, extent: Extent) -> Result<Arc<[u8]>> {
        let data = self.read_frame_through(buffer, extent)?;
        if self.meta.summary.lifetimes.is_empty() {
            return Ok(data);
        }
        resolve_lifetimes(data, self.meta.ingest_time).map_err(|error| self.locate(error, extent))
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
        self.cache.items.insert((self.file.serial, extent.offset), item);
    }

    pub(super) fn read_frame(&self, extent: Extent) -> Result<Arc<[u8]>> {
        self.read_frame_through(&mut ReadAhead::default(), extent)
    }

    fn read_frame_through(&self, buffer: &mut ReadAhead, extent: Extent) -> Result<Arc<[u8]>> {
        // The root's offset has been checked against the real file.
        if extent.offset.saturating_add(extent.len.into()) > self.root()?.offset {
            return Err(Error::corruption(
                &self.file.path(),
                self.root()?.offset,
                "an index points outside the file",
            ));
        }
        let decoded = buffer.with_frame(&self.file, extent, self.root()?.offset, frame::decode)?;
        decoded.map_err(|error| self.locate(error, extent))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if *self.has_cached_items.get_mut() && !self.file.is_inherited() {
            self.cache.dropped.lock().push(self.file.serial);
        }
    }
}
