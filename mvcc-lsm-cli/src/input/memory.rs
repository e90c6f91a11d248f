//! Refusing input that the process has no memory for.
//!
//! A failed allocation aborts the process, and a row is copied several times on its way into a
//! table, by parsers and by the library. So whoever gathers input of unbounded size first asks
//! whether all those copies would fit. A reader that is told no drops what it holds and reads on,
//! only counting, so that input which is over a limit gets the same refusal on every machine.

use std::fmt::Display;

use mini_mvcc_lsm::MAX_VALUE_BYTES;

use crate::failure::{Failure, Result};
use crate::text::size_text;

/// Up to this size, input is small beside the buffers that the process needs anyway.
const ALWAYS_FITS: usize = 4 << 20;
/// About how many copies of a large value exist at once, on top of the first.
const COPIES: usize = 4;
/// glibc sets address space aside for each of the database's three threads, if there is any left.
const THREAD_HEAPS: usize = 3 * (64 << 20);

/// The memory for one piece of input, which grows.
pub struct MemoryCheck {
    /// `None` once a request has been denied.
    granted: Option<usize>,
}

impl MemoryCheck {
    pub fn new() -> Self {
        Self { granted: Some(ALWAYS_FITS) }
    }

    /// Whether the input may be held at this size. A denial is final.
    pub fn fits(&mut self, bytes: usize) -> bool {
        if self.granted.is_some_and(|granted| bytes > granted) {
            // Asking for a little more keeps the number of trials logarithmic.
            self.granted = Some(bytes.saturating_add(bytes / 16)).filter(|&ask| can_allocate(ask));
        }
        self.granted.is_some()
    }

    /// Fails unless `what` has been held whole, and fits at this size.
    pub fn check(&mut self, what: impl Display, bytes: usize) -> Result {
        if self.fits(bytes) {
            return Ok(());
        }
        let size = size_text(bytes as u64);
        Err(Failure::other("too_large", format!("there is not enough memory for {what} of {size}"))
            .hint("storing it takes several times its size; raise the memory limit (`ulimit -v`), or split it"))
    }
}

/// The pages are never touched, so a trial costs address space for a moment, and no memory.
fn can_allocate(bytes: usize) -> bool {
    // Under a tight limit the threads go without, so small input is not charged for them in full.
    let sizes = [bytes; COPIES].into_iter().chain([THREAD_HEAPS.min(bytes.saturating_mul(3))]);
    let mut trials = [const { Vec::<u8>::new() }; COPIES + 1];
    let fits =
        trials.iter_mut().zip(sizes).all(|(trial, size)| trial.try_reserve_exact(size).is_ok());
    // The compiler may remove an allocation that nothing uses, and take it to have succeeded.
    std::hint::black_box(&trials);
    fits
}

/// Bytes that are kept for as long as they fit, and counted in any case.
pub struct CheckedBuffer {
    bytes: Vec<u8>,
    len: usize,
    memory: MemoryCheck,
}

impl CheckedBuffer {
    pub fn new() -> Self {
        Self { bytes: Vec::new(), len: 0, memory: MemoryCheck::new() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, chunk: &[u8]) {
        self.len = self.len.saturating_add(chunk.len());
        if !self.memory.fits(self.len) {
            self.bytes = Vec::new();
            return;
        }
        if let Some(granted) = self.memory.granted.filter(|_| self.len > ALWAYS_FITS) {
            // Doubling would spend address space that the later copies need.
            self.bytes.reserve_exact(granted - self.bytes.len());
        }
        self.bytes.extend_from_slice(chunk);
    }

    pub fn finish(mut self, what: impl Display) -> Result<Vec<u8>> {
        self.memory.check(what, self.len).map(|()| self.bytes)
    }
}

/// The text of one line or row, which is refused as soon as no value could be that long.
pub struct RowBuffer {
    noun: &'static str,
    bytes: CheckedBuffer,
    /// How many bytes it stands for at the least, and how many it may.
    least_meaning: usize,
    limit: usize,
}

impl RowBuffer {
    pub fn new(noun: &'static str, hex: bool) -> Self {
        // The largest value in hexadecimal or in base64, and room for its key.
        let limit = if hex { MAX_VALUE_BYTES * 2 } else { MAX_VALUE_BYTES / 3 * 4 } + (1 << 20);
        Self { noun, bytes: CheckedBuffer::new(), least_meaning: 0, limit }
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.len() == 0
    }

    pub fn push(&mut self, chunk: &[u8]) -> Result {
        // An escape such as \u0000 takes six bytes to mean one.
        let (length, escapes) = (chunk.len(), memchr::memchr_iter(b'\\', chunk).count());
        self.least_meaning += length.saturating_sub(5 * escapes).max(length / 6);
        if self.least_meaning > self.limit {
            let limit = size_text(MAX_VALUE_BYTES as u64);
            let message = format!("the {} is too long: a value's limit is {limit}", self.noun);
            return Err(Failure::other("too_large", message));
        }
        self.bytes.push(chunk);
        Ok(())
    }

    pub fn finish(self) -> Result<Vec<u8>> {
        self.bytes.finish(format_args!("a {}", self.noun))
    }
}
