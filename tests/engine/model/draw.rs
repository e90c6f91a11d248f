//! Random keys, values and ranges, chosen to collide.

use std::ops::Bound;
use std::time::Duration;

use fastrand::Rng;
use mini_mvcc_lsm::{Bytes, KeyRange, Retention};

use super::Config;

/// With these, many keys are prefixes of one another, and the next byte looks like a timestamp's.
const ALPHABET: [u8; 4] = [0, b'a', b'b', 0xff];
/// Some keys start with one of these, so that comparisons also run past a machine word.
const STEMS: [&[u8]; 2] = [b"a\0b\xffaaa", b"b\xff\xff\xff\xff\xff\xff\xff\xff\0\0\0\0\0\0\0\0a"];
const HOT_KEY: &[u8] = b"ab";
const DEFAULT_LARGE_VALUE_BYTES: usize = 4096;

pub struct Draw {
    pub rng: Rng,
    config: Config,
}

impl Draw {
    pub fn new(config: Config, seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), config }
    }

    pub fn one_in(&mut self, n: u32) -> bool {
        self.rng.u32(..n) == 0
    }

    /// An index into a list of this length, unless it is empty.
    pub fn index(&mut self, len: usize) -> Option<usize> {
        (len > 0).then(|| self.rng.usize(..len))
    }

    pub fn key(&mut self) -> Bytes {
        if self.one_in(8) {
            return HOT_KEY.into();
        }
        let mut key = STEMS.get(self.rng.usize(..8)).map_or_else(Vec::new, |stem| stem.to_vec());
        let depth = self.config.key_depth;
        let len = self.rng.usize(..=depth).max(self.rng.usize(..=depth));
        key.extend((0..len).map(|_| ALPHABET[self.rng.usize(..ALPHABET.len())]));
        key.into()
    }

    /// A few keys in any order, at times none or one twice.
    pub fn keys(&mut self) -> Vec<Bytes> {
        (0..self.rng.usize(..5)).map(|_| self.key()).collect()
    }

    /// A value to put, or `None` to delete.
    pub fn write(&mut self) -> Option<Bytes> {
        (self.rng.u32(..100) >= 18).then(|| self.value())
    }

    /// Some lie just on either side of the size from which values are large. Some compress.
    fn value(&mut self) -> Bytes {
        let large = self.config.large_value_bytes.unwrap_or(DEFAULT_LARGE_VALUE_BYTES);
        let len = match self.rng.u32(..200) {
            0..14 => return "same".into(),
            14..24 => 0,
            24 => 1500,
            25 | 26 => self.rng.usize(large - 1..=large + 1),
            _ => self.rng.usize(1..120),
        };
        let mut value = vec![self.rng.u8(..); len];
        let noisy = if self.one_in(3) { len / 8 } else { len };
        self.rng.fill(&mut value[..noisy]);
        value.into()
    }

    /// Any range. Some are empty or inverted.
    pub fn range(&mut self) -> KeyRange {
        let mut ends = [self.key(), self.key()];
        if !self.one_in(10) {
            ends.sort();
        }
        let [start, end] = ends;
        match self.rng.u32(..6) {
            0 => (..).into(),
            1 => KeyRange::prefix(&start[..start.len().min(2)]),
            _ => (self.bound(start), self.bound(end)).into(),
        }
    }

    /// Mostly a few keys, so that range deletes leave something to read.
    pub fn narrow_range(&mut self) -> KeyRange {
        match self.rng.u32(..12) {
            0 => self.range(),
            1..6 => KeyRange::prefix(self.key()),
            _ => {
                let key = self.key();
                let [start, end] = [self.rng.u8(..=b'a'), self.rng.u8(b'a'..)]
                    .map(|byte| [&key[..], &[byte]].concat());
                (start..=end).into()
            }
        }
    }

    pub fn retention(&mut self) -> Retention {
        match self.rng.u32(..4) {
            0 => Retention::None,
            1 => Retention::Forever,
            2 => Retention::Timestamps(self.rng.u64(..100)),
            _ => Retention::Age(Duration::from_millis(self.rng.u64(..10_000))),
        }
    }

    fn bound(&mut self, key: Bytes) -> Bound<Bytes> {
        match self.rng.u32(..7) {
            0 => Bound::Unbounded,
            1..4 => Bound::Included(key),
            _ => Bound::Excluded(key),
        }
    }
}
