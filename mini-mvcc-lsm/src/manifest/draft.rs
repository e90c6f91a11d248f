//! Writing a manifest piece by piece, so that a long one takes no more memory than a short one.

use crate::base::error::Result;
use crate::fs::{Fingerprint, Handle, ManifestFile};
use crate::util::codec::Encode;

const PIECE_BYTES: usize = 7 << 10;

pub(super) struct Draft {
    file: Handle,
    piece: Vec<u8>,
    written: u64,
    checksum: crc32fast::Hasher,
}

impl Draft {
    /// `file` must be empty.
    pub(super) fn new(file: Handle) -> Self {
        Self { file, piece: Vec::new(), written: 0, checksum: crc32fast::Hasher::new() }
    }

    pub(super) fn add(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        encode(&mut self.piece);
        if self.piece.len() >= PIECE_BYTES {
            self.file.write_all(&self.piece, self.written)?;
            self.checksum.update(&self.piece);
            self.written += self.piece.len() as u64;
            self.piece.clear();
        }
        Ok(())
    }

    /// Ends the file with the checksum of all before it.
    pub(super) fn finish(mut self) -> Result<ManifestFile> {
        self.checksum.update(&self.piece);
        self.piece.put_u32(self.checksum.finalize());
        self.file.write_all(&self.piece, self.written)?;
        Ok(ManifestFile::new(self.file, Fingerprint::ending(&self.piece, self.written)))
    }
}
