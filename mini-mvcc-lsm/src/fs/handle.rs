//! An open file whose reads and writes are whole, and whose errors name it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::File;
use crate::error::{Error, IoContext, Result};

pub(crate) struct Handle {
    file: Box<dyn File>,
    path: PathBuf,
}

impl Handle {
    pub(crate) fn new(file: Box<dyn File>, path: PathBuf) -> Self {
        Self { file, path }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Fills `buf`, or as much of it as the file has. Returns how much.
    pub(crate) fn read_up_to(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let mut filled = 0;
        while filled < buf.len() {
            match self.file.read_at(&mut buf[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context("read", &self.path),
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
        let len = usize::try_from(self.size()?.saturating_sub(offset)).unwrap_or(usize::MAX);
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len).map_err(io::Error::from).context("read", &self.path)?;
        bytes.resize(len, 0);
        let read = self.read_up_to(&mut bytes, offset)?;
        bytes.truncate(read);
        Ok(bytes)
    }

    pub(crate) fn write_all(&self, mut buf: &[u8], mut offset: u64) -> Result<()> {
        while !buf.is_empty() {
            match self.file.write_at(buf, offset) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()).context("write", &self.path),
                Ok(written) => (buf, offset) = (&buf[written..], offset + written as u64),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context("write", &self.path),
            }
        }
        Ok(())
    }

    pub(crate) fn size(&self) -> Result<u64> {
        self.file.size().context("measure", &self.path)
    }

    pub(crate) fn truncate(&self, size: u64) -> Result<()> {
        self.file.truncate(size).context("truncate", &self.path)
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.file.sync().context("sync", &self.path)
    }
}
