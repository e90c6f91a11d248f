//! The pieces that every file format is made of: varints, tagged fields and checksums.
//!
//! A field is a tag, a length and that many bytes. A reader may skip an odd tag that it does not
//! know, and must refuse a file with an even one.

use std::path::Path;

use crate::base::error::Error;
use crate::base::range::KeyRange;

/// The version of all file formats.
pub(crate) const FORMAT_VERSION: u32 = 1;

/// Why bytes could not be decoded. [`DecodeError::at`] adds where they came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DecodeError {
    Damaged(&'static str),
    Unknown(&'static str, u64),
}

pub(crate) type Decoded<T> = Result<T, DecodeError>;

impl DecodeError {
    #[cold]
    pub(crate) fn at(self, file: &Path, offset: u64) -> Error {
        match self {
            Self::Damaged(reason) => Error::corruption(file, offset, reason),
            Self::Unknown(feature, number) => Error::UnsupportedFormat {
                file: file.to_owned(),
                feature: feature.to_owned(),
                number,
            },
        }
    }
}

#[inline]
pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Decoded<()> {
    if holds { Ok(()) } else { Err(DecodeError::Damaged(otherwise)) }
}

/// Call only after the checksum over `version` has passed, so that damage is not taken for news.
pub(crate) fn check_version(version: u32) -> Decoded<()> {
    if version == FORMAT_VERSION {
        Ok(())
    } else {
        Err(DecodeError::Unknown("format version", version.into()))
    }
}

pub(crate) fn skip_unknown(tag: u64) -> Decoded<()> {
    if tag % 2 == 1 { Ok(()) } else { Err(DecodeError::Unknown("field", tag)) }
}

#[cfg(feature = "testing")]
thread_local!(pub(crate) static IGNORE_CHECKSUMS: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });

pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc32fast::hash(bytes)
}

pub(crate) fn checksum_matches(bytes: &[u8], stored: u32) -> bool {
    checksums_agree(checksum(bytes), stored)
}

pub(crate) fn checksums_agree(found: u32, stored: u32) -> bool {
    #[cfg(feature = "testing")]
    if IGNORE_CHECKSUMS.get() {
        return true;
    }
    found == stored
}

/// The bytes before the checksum that `bytes` ends with.
pub(crate) fn strip_checksum(bytes: &[u8]) -> Decoded<&[u8]> {
    let (body, stored) = bytes.split_last_chunk().ok_or(CUT_SHORT)?;
    ensure(checksum_matches(body, u32::from_le_bytes(*stored)), "the checksum does not match")?;
    Ok(body)
}

/// Saving under a sixteenth is not worth the time to decompress.
pub(crate) fn is_worth_compressing(compressed: usize, plain: usize) -> bool {
    compressed < plain - plain / 16
}

pub(crate) trait Encode {
    fn put_u32(&mut self, value: u32);
    fn put_u64(&mut self, value: u64);
    fn put_varint(&mut self, value: u64);
    /// A length, then the bytes.
    fn put_bytes(&mut self, bytes: &[u8]);
    fn put_range(&mut self, range: &KeyRange);
    fn put_field(&mut self, tag: u64, content: impl FnOnce(&mut Self));
    /// The checksum of everything from `start` on.
    fn put_checksum(&mut self, start: usize);
}

impl Encode for Vec<u8> {
    fn put_u32(&mut self, value: u32) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    fn put_u64(&mut self, value: u64) {
        self.extend_from_slice(&value.to_le_bytes());
    }

    #[inline]
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    #[inline]
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }

    fn put_range(&mut self, range: &KeyRange) {
        // Empty ranges are never stored, which frees the empty end to mean no end.
        self.put_bytes(range.start());
        self.put_bytes(range.end().unwrap_or_default());
    }

    #[inline]
    fn put_field(&mut self, tag: u64, content: impl FnOnce(&mut Self)) {
        self.put_varint(tag);
        self.push(0);
        let start = self.len();
        content(self);
        let len = self.len() - start;
        if len < 0x80 {
            self[start - 1] = len as u8;
        } else {
            let mut prefix = Vec::new();
            prefix.put_varint(len as u64);
            self.splice(start - 1..start, prefix);
        }
    }

    fn put_checksum(&mut self, start: usize) {
        self.put_u32(checksum(&self[start..]));
    }
}

const CUT_SHORT: DecodeError = DecodeError::Damaged("a length points past the end of the data");

/// Reads from the front of a slice, and checks every length against what is there.
#[derive(Clone, Copy)]
pub(crate) struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub(crate) fn take(&mut self, len: usize) -> Decoded<&'a [u8]> {
        self.0.split_off(..len).ok_or(CUT_SHORT)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk().ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(*array)
    }

    #[inline]
    pub(crate) fn u8(&mut self) -> Decoded<u8> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> Decoded<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(crate) fn u64(&mut self) -> Decoded<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline]
    pub(crate) fn varint(&mut self) -> Decoded<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(DecodeError::Damaged("a number is too long"))
    }

    #[inline]
    pub(crate) fn len(&mut self) -> Decoded<usize> {
        self.varint()?.try_into().map_err(|_| CUT_SHORT)
    }

    #[inline]
    pub(crate) fn bytes(&mut self) -> Decoded<&'a [u8]> {
        let len = self.len()?;
        self.take(len)
    }

    /// All that is left, which must be UTF-8.
    pub(crate) fn text(self) -> Decoded<&'a str> {
        str::from_utf8(self.0).map_err(|_| DecodeError::Damaged("a text is not UTF-8"))
    }

    pub(crate) fn range(&mut self) -> Decoded<KeyRange> {
        let (start, end) = (self.bytes()?, self.bytes()?);
        let range =
            KeyRange { start: start.to_vec(), end: (!end.is_empty()).then(|| end.to_vec()) };
        ensure(!range.is_empty(), "a range ends before it starts")?;
        Ok(range)
    }

    /// The next field's tag and content, or `None` at the end.
    pub(crate) fn field(&mut self) -> Decoded<Option<(u64, Self)>> {
        if self.0.is_empty() { Ok(None) } else { Ok(Some((self.varint()?, Self(self.bytes()?)))) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_of_any_length_round_trip() {
        for len in [0, 127, 128, 20_000] {
            let mut out = Vec::new();
            out.put_field(u64::MAX, |out| out.extend(vec![7; len]));
            let (tag, content) = Decoder(&out).field().unwrap().unwrap();
            assert_eq!((tag, content.0), (u64::MAX, &vec![7; len][..]));
            assert!(Decoder(&out[..out.len() - 1]).field().is_err());
        }
    }

    #[test]
    fn only_odd_unknown_fields_may_be_skipped() {
        assert_eq!(skip_unknown(101), Ok(()));
        assert_eq!(skip_unknown(100), Err(DecodeError::Unknown("field", 100)));
    }
}
