//! A manifest held open, by which a handle knows that its database is still in the directory.

use std::io::ErrorKind;

use super::{Fingerprint, Handle, MANIFEST, OpenDir};
use crate::base::error::Result;

pub(crate) struct ManifestFile {
    pub file: Handle,
    content: Fingerprint,
}

impl ManifestFile {
    /// `content` is the checksum that `file` ends with.
    pub(crate) fn new(file: Handle, content: Fingerprint) -> Self {
        Self { file, content }
    }

    /// The directory's manifest and its bytes, if it has one.
    pub(crate) fn read(dir: &OpenDir) -> Result<Option<(Self, Vec<u8>)>> {
        match dir.open_file(MANIFEST) {
            Ok(file) => file
                .read_to_end(0)
                .map(|bytes| Some((Self::new(file, Fingerprint::ending(&bytes, 0)), bytes))),
            Err(error) if error.is_io(ErrorKind::NotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Whether this is the directory's manifest now.
    pub(crate) fn is_in_force(&self, dir: &OpenDir) -> Result<bool> {
        dir.holds(MANIFEST, &self.file, self.content)
    }
}
