//! Where a value lies.

use std::path::Path;

use crate::base::entry::Entry;
use crate::base::error::{Error, Result};
use crate::base::key::MAX_VALUE_BYTES;
use crate::fs::FileName;
use crate::util::codec::{DecodeError, Decoded, Decoder, Encode, ensure};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reference {
    pub file: u64,
    pub offset: u64,
    /// How much of the file it takes.
    pub bytes: u64,
    pub(super) value_len: usize,
    pub(super) is_compressed: bool,
    /// Of the bytes in the file.
    pub(super) checksum: u32,
}

impl Reference {
    /// That of `entry`, if its value lies apart.
    #[inline]
    pub(crate) fn of(entry: Entry<'_>) -> Result<Option<Self>> {
        let decoded = entry.kind.is_reference().then(|| Self::decode(entry.payload()));
        decoded.transpose().map_err(|error| error.at(Path::new(SOMEWHERE), 0))
    }

    /// What the value of `entry` takes in a value file. 0 if it lies in none.
    #[inline]
    pub(crate) fn bytes_of(entry: Entry<'_>) -> Result<u64> {
        Ok(Self::of(entry)?.map_or(0, |reference| reference.bytes))
    }

    pub(crate) fn end(&self) -> u64 {
        self.offset + self.bytes
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(24);
        for number in
            [self.file, self.offset, self.bytes, self.value_len as u64, self.is_compressed.into()]
        {
            out.put_varint(number);
        }
        out.put_u32(self.checksum);
        out
    }

    pub(crate) fn decode(bytes: &[u8]) -> Decoded<Self> {
        let mut fields = Decoder(bytes);
        let (file, offset, bytes, value_len) =
            (fields.varint()?, fields.varint()?, fields.varint()?, fields.len()?);
        let is_compressed = match fields.varint()? {
            codec @ (0 | 1) => codec == 1,
            other => return Err(DecodeError::Unknown("compression", other)),
        };
        let fits = if is_compressed {
            bytes <= 2 * MAX_VALUE_BYTES as u64
        } else {
            bytes == value_len as u64
        };
        let is_in_range =
            file < FileName::MAX_NUMBER / 2 && offset < 1 << 48 && value_len <= MAX_VALUE_BYTES;
        ensure(fits && is_in_range, "a reference to a value contradicts itself")?;
        Ok(Self { file, offset, bytes, value_len, is_compressed, checksum: fields.u32()? })
    }

    /// The error for one whose file the table or log around it does not list.
    pub(crate) fn unlisted(&self) -> Error {
        Error::corruption(
            Path::new(SOMEWHERE),
            0,
            "a reference names a value file that is not in use",
        )
    }
}

/// Stands for the file in an error, once a version has been copied out of it.
const SOMEWHERE: &str = "a table or a log";
