//! Reading the frames of a table with few system calls.

use super::frame::Extent;
use crate::base::error::Result;
use crate::fs::StoredFile;

/// A frame this close behind the last one follows it. A segment may lie between the two.
const MOST_GAP_BYTES: u64 = 8 << 10;
const MOST_AHEAD_BYTES: u64 = 64 << 10;
/// It reads ahead by this share of what it has been asked for in a row, which bounds the waste.
const AHEAD_DIVISOR: u64 = 4;

/// A piece of one file, which reaches further ahead the longer its frames are read in order.
#[derive(Default)]
pub(super) struct ReadAhead {
    offset: u64,
    /// Only the first `len` bytes are from the file.
    bytes: Vec<u8>,
    len: usize,
    /// The frames that were last read in order.
    streak: std::ops::Range<u64>,
}

impl ReadAhead {
    /// How many bytes have been read in order.
    pub(super) fn streak_bytes(&self) -> u64 {
        self.streak.end - self.streak.start
    }

    /// Shows one frame to `decode`. Nothing is read from `limit` on, and the frame must end by then.
    #[inline]
    pub(super) fn with_frame<T>(
        &mut self,
        file: &StoredFile,
        Extent { offset, len }: Extent,
        limit: u64,
        decode: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        let end = offset + u64::from(len);
        if offset.checked_sub(self.streak.end).is_none_or(|gap| gap > MOST_GAP_BYTES) {
            self.streak = offset..offset;
        }
        if offset < self.offset || end > self.offset + self.len as u64 {
            let ahead = (self.streak_bytes() / AHEAD_DIVISOR).min(MOST_AHEAD_BYTES);
            let far_end = if ahead < len.into() { end } else { limit.min(end + ahead) };
            match self.fill(file, offset..far_end) {
                // What lies ahead may be unreadable while this frame is not.
                Err(_) if far_end > end => {
                    self.streak = offset..offset;
                    self.fill(file, offset..end)?;
                }
                filled => filled?,
            }
        }
        self.streak.end = end;
        let decoded = decode(&self.bytes[(offset - self.offset) as usize..][..len as usize]);
        if self.len as u64 > 2 * MOST_AHEAD_BYTES {
            (self.bytes, self.len) = (Vec::new(), 0);
        }
        Ok(decoded)
    }

    fn fill(&mut self, file: &StoredFile, range: std::ops::Range<u64>) -> Result<()> {
        let len = (range.end - range.start) as usize;
        (self.offset, self.len) = (range.start, 0);
        if self.bytes.len() < len {
            self.bytes = vec![0; len];
        }
        file.handle()?.read_exact(&mut self.bytes[..len], range.start)?;
        self.len = len;
        Ok(())
    }
}
