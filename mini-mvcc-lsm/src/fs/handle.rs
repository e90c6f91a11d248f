//! An open file whose reads and writes are whole, and whose errors name it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::{File, FileId, Status};
use crate::base::error::{Error, IoContext, Result};

pub(crate) struct Handle {
    file: Box<dyn File>,
    path: PathBuf,
    id: OnceLock<FileId>,
}

/// A checksum in a file, and its place. A file that still has it there has been neither cut short
/// nor written over with another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    offset: u64,
    checksum: [u8; 4],
    len: u8,
}

impl Fingerprint {
    /// Takes the checksum that ends `bytes`, which start at `offset` in their file.
    #[inline]
    pub(crate) fn ending(bytes: &[u8], offset: u64) -> Self {
        let (start, mut checksum) = (bytes.len().saturating_sub(4), [0; 4]);
        checksum[..bytes.len() - start].copy_from_slice(&bytes[start..]);
        Self { offset: offset + start as u64, checksum, len: (bytes.len() - start) as u8 }
    }

    pub(crate) fn place(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.len)
    }
}

impl Handle {
    pub(crate) fn new(file: Box<dyn File>, path: PathBuf) -> Self {
        Self { file, path, id: OnceLock::new() }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Fills `buf`, or as much of it as the file has. Returns how much.
    pub(crate) fn read_up_to(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buf.len() {
            match self
                .call("read", |file| file.read_at(&mut buf[filled..], offset + filled as u64))?
            {
                0 => break,
                read => filled += read,
            }
        }
        Ok(filled)
    }

    pub(crate) fn read_exact(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        let read = self.read_up_to(buf, offset)?;
        if read < buf.len() {
            return Err(Error::corruption(
                &self.path,
                offset + read as u64,
                "the file ends too early",
            ));
        }
        Ok(())
    }

    pub(crate) fn read_to_end(&self, offset: u64) -> Result<Vec<u8>> {
        self.read_range(offset..self.size()?)
    }

    /// As much of `range` as the file has.
    pub(crate) fn read_range(&self, Range { start: offset, end }: Range<u64>) -> Result<Vec<u8>> {
        let len = usize::try_from(end.saturating_sub(offset)).unwrap_or(usize::MAX);
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len).map_err(io::Error::from).context("read", &self.path)?;
        bytes.resize(len, 0);
        let read = self.read_up_to(&mut bytes, offset)?;
        bytes.truncate(read);
        Ok(bytes)
    }

    pub(crate) fn write_all(&self, mut buf: &[u8], mut offset: u64) -> Result<()> {
        while !buf.is_empty() {
            match self.call("write", |file| file.write_at(buf, offset))? {
                0 => return Err(ErrorKind::WriteZero.into()).context("write", &self.path),
                written => (buf, offset) = (&buf[written..], offset + written as u64),
            }
        }
        Ok(())
    }

    pub(crate) fn size(&self) -> Result<u64> {
        Ok(self.status()?.size)
    }

    pub(crate) fn status(&self) -> Result<Status> {
        self.call("examine", |file| file.status())
    }

    pub(super) fn id(&self) -> Result<FileId> {
        match self.id.get() {
            Some(id) => Ok(*id),
            None => self.status().map(|status| *self.id.get_or_init(|| status.id)),
        }
    }

    pub(crate) fn matches(&self, fingerprint: Fingerprint) -> Result<bool> {
        let mut found = [0; 4];
        self.read_up_to(&mut found[..fingerprint.len.into()], fingerprint.offset)?;
        Ok(found == fingerprint.checksum)
    }

    pub(crate) fn truncate(&self, size: u64) -> Result<()> {
        self.call("truncate", |file| file.truncate(size))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.call("sync", |file| file.sync())
    }

    #[inline]
    pub(super) fn call<T>(
        &self,
        action: &'static str,
        mut call: impl FnMut(&dyn File) -> io::Result<T>,
    ) -> Result<T> {
        uninterrupted(|| call(&*self.file)).context(action, &self.path)
    }
}

/// Makes a call again for as long as signals interrupt it.
#[inline]
pub(super) fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}
