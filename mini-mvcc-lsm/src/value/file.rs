//! One value file: reading it, and making it durable.
//!
//! It is appended to until a table names it, and never changes after that. A sync that follows a failed
//! one may report success for pages that the kernel has dropped. So the first failure is final, and the
//! values that were not durable by then are copied to another file before a table names them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::Reference;
use super::compression::{LENGTH_BYTES, PIECE_BYTES, decode_piece};
use crate::base::error::{Error, Result};
use crate::fs::{FileKind, Fingerprint, Handle, StoredFile};
use crate::util::codec::{
    Decoder, Encode, FORMAT_VERSION, check_version, checksums_agree, ensure, strip_checksum,
};

pub(crate) const HEADER_BYTES: u64 = 24;

/// Keeps values that have been read, by their file's serial and their offset.
pub(crate) trait ValueCache: Send + Sync {
    fn get(&self, address: (u64, u64)) -> Option<Bytes>;
    fn insert(&self, address: (u64, u64), value: Bytes);
    /// Lets go of all that a file has there, sooner or later.
    fn forget(&self, serial: u64);
}

pub(crate) struct ValueFile {
    pub stored: Arc<StoredFile>,
    cache: Arc<dyn ValueCache>,
    /// Random. It tells the file from one of the same name in a copy of the database. 0 if not known.
    id: AtomicU64,
    len: AtomicU64,
    durable: AtomicU64,
    /// Until it is finished. If someone removes the file meanwhile, its values can still be saved.
    pub(super) writable: RwLock<Option<Arc<Handle>>>,
    /// Held during a sync.
    syncing: Mutex<SyncState>,
    /// Whether a value in it was found damaged, so that moving them all out is not tried again.
    pub is_damaged: AtomicBool,
    /// Whether a read-only handle has found it gone while the writer's manifest still named it.
    pub is_missing: AtomicBool,
    /// Whether `syncing` holds a failure.
    has_failed: AtomicBool,
}

#[derive(Default)]
struct SyncState {
    is_name_durable: bool,
    failure: Option<Error>,
}

pub(super) fn header(id: u64) -> Vec<u8> {
    let mut header = FileKind::Values.magic().to_vec();
    header.put_u32(FORMAT_VERSION);
    header.put_u64(id);
    header.put_checksum(0);
    header
}

/// Checks a file's header, and returns the id in it.
pub(crate) fn read_id(file: &Handle) -> Result<u64> {
    let mut header = [0; HEADER_BYTES as usize];
    file.read_exact(&mut header, 0)?;
    let decode = || {
        let mut header = Decoder(strip_checksum(&header)?);
        ensure(header.array()? == FileKind::Values.magic(), "this is not a value file")?;
        check_version(header.u32()?)?;
        header.u64()
    };
    decode().map_err(|error| error.at(file.path(), 0))
}

impl ValueFile {
    pub(super) fn new(stored: Arc<StoredFile>, cache: Arc<dyn ValueCache>) -> Self {
        let (id, len, durable, writable, syncing, is_damaged, is_missing, has_failed) =
            Default::default();
        Self {
            stored,
            cache,
            id,
            len,
            durable,
            writable,
            syncing,
            is_damaged,
            is_missing,
            has_failed,
        }
    }

    pub(crate) fn number(&self) -> u64 {
        self.stored.name.number
    }

    pub(crate) fn id(&self) -> u64 {
        self.id.load(SeqCst)
    }

    /// As far as is known.
    pub(crate) fn len(&self) -> u64 {
        self.len.load(SeqCst)
    }

    pub(crate) fn set_id(&self, id: u64) {
        self.id.store(id, SeqCst);
    }

    /// Takes in that it is at least this long, and perhaps durable as far.
    pub(crate) fn extend(&self, len: u64, is_durable: bool) {
        self.len.fetch_max(len, SeqCst);
        if is_durable {
            self.durable.fetch_max(len, SeqCst);
        }
    }

    pub(crate) fn is_durable(&self, up_to: u64) -> bool {
        self.durable.load(SeqCst) >= up_to
    }

    pub(crate) fn handle(&self) -> Result<Arc<Handle>> {
        let writable = self.writable.read().clone();
        writable.map_or_else(|| self.stored.handle(), Ok).map_err(|error| {
            if self.is_missing.load(SeqCst) { error.when_nothing_moved() } else { error }
        })
    }

    /// Reads a value. Bulk reads do not `fill` the cache, so that they push nothing out of it.
    pub(crate) fn read(&self, reference: &Reference, fill: bool) -> Result<Bytes> {
        let address = (self.stored.serial, reference.offset);
        if let Some(value) = self.cache.get(address) {
            return Ok(value);
        }
        let (file, mut value) = (self.handle()?, vec![0; reference.value_len]);
        let checksum = if reference.is_compressed {
            read_compressed(&file, reference, &mut value)?
        } else {
            file.read_exact(&mut value, reference.offset)?;
            crc32fast::hash(&value)
        };
        check(&file, reference, checksum)?;
        let value = Bytes::from(value);
        if fill {
            self.cache.insert(address, value.clone());
        }
        Ok(value)
    }

    /// Passes on a value's bytes as they are stored. They are right only if this succeeds.
    pub(super) fn for_each_piece(
        &self,
        reference: &Reference,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (file, mut checksum) = (self.handle()?, crc32fast::Hasher::new());
        let mut buffer = vec![0; reference.bytes.min(PIECE_BYTES as u64) as usize];
        for offset in (reference.offset..reference.end()).step_by(PIECE_BYTES) {
            let piece = &mut buffer[..(reference.end() - offset).min(PIECE_BYTES as u64) as usize];
            file.read_exact(piece, offset)?;
            checksum.update(piece);
            visit(piece)?;
        }
        check(&file, reference, checksum.finalize())
    }

    /// Fails unless the disk has this value.
    pub(crate) fn check(&self, reference: &Reference) -> Result<()> {
        self.for_each_piece(reference, |_| Ok(()))
    }

    /// Fails unless `file` is this one, or a copy of it.
    pub(crate) fn check_identity(&self, file: &Handle) -> Result<()> {
        let is_same = [0, read_id(file)?].contains(&self.id());
        ensure(is_same, "this is not the value file that the manifest describes")
            .map_err(|error| error.at(file.path(), 0))
    }

    /// Makes it durable at least `up_to` there, in a place where a reopen will find it. Callers that
    /// arrive during one sync share the next.
    pub(crate) fn persist(&self, up_to: u64) -> Result<()> {
        let mut state = self.syncing.lock();
        if self.is_durable(up_to) {
            return Ok(());
        }
        state.failure.clone().map_or(Ok(()), Err)?;
        let (file, len) = (self.handle()?, self.len());
        let synced = self.sync_with_name(&file, state.is_name_durable);
        synced.inspect_err(|error| self.fail(&mut state, error))?;
        self.check_in_place(&mut state)?;
        state.is_name_durable = true;
        self.extend(len, true);
        Ok(())
    }

    /// What keeps the rest of it from ever becoming durable.
    pub(crate) fn failure(&self) -> Option<Error> {
        self.has_failed.load(SeqCst).then(|| self.syncing.lock().failure.clone())?
    }

    fn fail(&self, state: &mut SyncState, error: &Error) {
        state.failure = Some(error.clone());
        self.has_failed.store(true, SeqCst);
    }

    /// Whether `error` says that a value of this file cannot be had from the disk.
    pub(crate) fn is_unreadable(&self, error: &Error) -> bool {
        match error {
            Error::Corruption { file, .. } => *file == self.stored.path(),
            Error::Io { action, path, .. } => action == "read" && *path == self.stored.path(),
            _ => false,
        }
    }

    /// For a reader in another process, whose writer may have died before a sync.
    pub(crate) fn persist_for_writer(&self) -> Result<()> {
        self.sync_with_name(&*self.handle()?, false)
    }

    fn sync_with_name(&self, file: &Handle, is_name_durable: bool) -> Result<()> {
        file.sync()?;
        if is_name_durable { Ok(()) } else { self.stored.dir().sync() }
    }

    /// Makes all of it durable and closes it, once nothing more can be appended. One that this process
    /// has not written, or cannot trust, is left as it is.
    pub(crate) fn finish(&self) -> Result<()> {
        if self.writable.read().is_none() || self.failure().is_some() {
            return Ok(());
        }
        self.persist(self.len())?;
        self.check_in_place(&mut self.syncing.lock())?;
        self.writable.write().take().into_iter().for_each(|file| self.stored.keep_open(file));
        Ok(())
    }

    /// Fails, once, if someone has taken it away while it is being written.
    pub(super) fn check_unless_busy(&self) -> Result<()> {
        let state = self.syncing.try_lock().filter(|_| !self.is_missing.load(SeqCst));
        state.map_or(Ok(()), |mut state| self.check_in_place(&mut state))
    }

    fn check_in_place(&self, state: &mut SyncState) -> Result<()> {
        let Some(file) = self.writable.read().clone() else { return Ok(()) };
        let checked = self.stored.check_in_place(&file, Fingerprint::ending(&header(self.id()), 0));
        if let Err(lost @ Error::FileLost { file }) = &checked
            && *file == self.stored.path()
        {
            self.fail(state, lost);
            self.durable.store(0, SeqCst);
            self.is_missing.store(true, SeqCst);
        }
        checked
    }
}

/// Returns the checksum of what it has read.
fn read_compressed(file: &Handle, reference: &Reference, value: &mut [u8]) -> Result<u32> {
    let (mut checksum, mut buffer, mut offset) =
        (crc32fast::Hasher::new(), Vec::new(), reference.offset);
    for piece in value.chunks_mut(PIECE_BYTES) {
        // A piece is never stored longer than it is, so this reads all of it, and perhaps some of the next.
        buffer.resize(
            (reference.end() - offset).min((LENGTH_BYTES + piece.len()) as u64) as usize,
            0,
        );
        file.read_exact(&mut buffer, offset)?;
        let mut stored = Decoder(&buffer);
        let payload = stored.u32().and_then(|len| stored.take(len as usize));
        let len = payload.and_then(|payload| {
            decode_piece(payload, piece).map(|()| LENGTH_BYTES + payload.len())
        });
        let len = len.map_err(|error| error.at(file.path(), reference.offset))?;
        checksum.update(&buffer[..len]);
        offset += len as u64;
    }
    Ok(checksum.finalize())
}

fn check(file: &Handle, reference: &Reference, checksum: u32) -> Result<()> {
    ensure(checksums_agree(checksum, reference.checksum), "a value's checksum does not match")
        .map_err(|error| error.at(file.path(), reference.offset))
}

impl std::fmt::Debug for ValueFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.stored.name)
    }
}

impl Drop for ValueFile {
    fn drop(&mut self) {
        if !self.stored.is_inherited() {
            self.cache.forget(self.stored.serial);
        }
    }
}
