//! Appending values to one file after another.

use std::sync::Arc;

use super::{Encoded, Reference, ValueFile, ValueFiles};
use crate::base::error::Result;

pub(crate) struct ValueWriter {
    files: Arc<ValueFiles>,
    current: Option<Arc<ValueFile>>,
}

type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

impl ValueWriter {
    pub(crate) fn new(files: Arc<ValueFiles>) -> Self {
        Self { files, current: None }
    }

    /// Goes on in a durable file of an earlier opening, so that short runs do not each leave one. It does
    /// not if a hard-linked copy of the database shares the file.
    pub(crate) fn reopen(&mut self, file: &Arc<ValueFile>) -> Result<()> {
        if file.id() != 0 && file.is_durable(file.len()) {
            let handle = file.stored.open_writable()?;
            let status = handle.status()?;
            if (status.links, status.size) == (1, file.len()) {
                *file.writable.write() = Some(Arc::new(handle));
                self.current = Some(file.clone());
            }
        }
        Ok(())
    }

    /// The value is not durable yet. After an error, nothing has been added.
    pub(crate) fn append(&mut self, value: &Encoded<'_>) -> Result<(Arc<ValueFile>, Reference)> {
        let (value_len, is_compressed) = (value.value.len(), value.is_compressed());
        let mut checksum = crc32fast::Hasher::new();
        let (file, offset, bytes) = self.write(|sink| {
            value.for_each_piece(|piece| {
                checksum.update(piece);
                sink(piece)
            })
        })?;
        let checksum = checksum.finalize();
        Ok((
            file.clone(),
            Reference { file: file.number(), offset, bytes, value_len, is_compressed, checksum },
        ))
    }

    /// Appends a value of another file, without decompressing it.
    pub(crate) fn copy(
        &mut self,
        from: &ValueFile,
        reference: &Reference,
    ) -> Result<(Arc<ValueFile>, Reference)> {
        let (file, offset, _) = self.write(|sink| from.for_each_piece(reference, sink))?;
        Ok((file.clone(), Reference { file: file.number(), offset, ..*reference }))
    }

    /// Appends nothing more to the current file.
    pub(crate) fn seal(&mut self) {
        self.current = None;
    }

    /// Seals the current file if nothing refers to it, which lets it go.
    pub(crate) fn seal_if_unused(&mut self) {
        self.current.take_if(|file| Arc::strong_count(file) == 1);
    }

    /// Returns the file, the offset and the length of what `fill` has passed on.
    fn write(
        &mut self,
        fill: impl FnOnce(Sink<'_>) -> Result<()>,
    ) -> Result<(Arc<ValueFile>, u64, u64)> {
        let file = match self.current.take().filter(|file| file.len() < self.files.file_bytes) {
            Some(file) => file,
            None => self.files.create()?,
        };
        self.current = Some(file.clone());
        let (handle, start) = (file.handle()?, file.len());
        let mut end = start;
        let written =
            fill(&mut |piece| handle.write_all(piece, end).map(|()| end += piece.len() as u64));
        // The part that was written may be what fills the disk.
        if let Some(Err(error)) = written.is_err().then(|| handle.truncate(start)) {
            tracing::warn!(%error, "could not take back part of a value");
        }
        written?;
        file.extend(end, false);
        self.files.bytes_written.add(end - start);
        Ok((file, start, end - start))
    }
}
