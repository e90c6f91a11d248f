//! Random keys, edits and ranges, chosen to collide.

use std::ops::Bound;
use std::time::Duration;

use fastrand::Rng;
use mini_mvcc_lsm::{Bytes, Expiry, KeyRange, Retention};

use super::Config;
use super::edits::Edit;
use super::time::Millis;
use crate::support::at_millis;

/// With these, many keys are prefixes of one another, and the next byte looks like a timestamp's.
const ALPHABET: [u8; 4] = [0, b'a', b'b', 0xff];
/// Some keys start with one of these, so that comparisons also run past a machine word.
const STEMS: [&[u8]; 2] = [b"a\0b\xffaaa", b"b\xff\xff\xff\xff\xff\xff\xff\xff\0\0\0\0\0\0\0\0a"];
const HOT_KEY: &[u8] = b"ab";
/// These mostly hold numbers, so that most adds have a result.
const COUNTERS: [&[u8]; 3] = [b"\0a", b"ab\0", b"bb"];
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

    /// Any edit of any key. Deadlines lie around `now`.
    pub fn edit(&mut self, now: Millis) -> (Bytes, Edit) {
        let is_counter = self.one_in(5);
        let key = if is_counter { self.rng.choice(COUNTERS).unwrap().into() } else { self.key() };
        let edit = match (is_counter, self.rng.u32(..100)) {
            (true, 0..60) | (false, 0) => Edit::Add(self.number(), self.expiry(now)),
            (true, 60..68) => Edit::Append(self.rng.u8(..20).to_string().into()),
            (false, 1..5) if !COUNTERS.contains(&&key[..]) => Edit::Append(self.value()),
            _ => self.put_or_delete(&key, now),
        };
        (key, edit)
    }

    pub fn put_or_delete(&mut self, key: &[u8], now: Millis) -> Edit {
        if self.rng.u32(..100) < 18 {
            return Edit::Delete;
        }
        let is_number = COUNTERS.contains(&key) && !self.one_in(12);
        let value = if is_number { self.number().to_string().into() } else { self.value() };
        Edit::Put(value, self.expiry(now))
    }

    fn number(&mut self) -> i64 {
        match self.rng.u32(..30) {
            0 => i64::MAX - self.rng.i64(0..3),
            1 => i64::MIN + self.rng.i64(0..3),
            _ => self.rng.i64(-9..20),
        }
    }

    /// Some have passed already, and some never do.
    fn expiry(&mut self, now: Millis) -> Option<Expiry> {
        if self.rng.u32(..100) >= self.config.deadline_share {
            return None;
        }
        let lifetime = match self.rng.u32(..12) {
            0 => self.rng.u64(..2),
            1..7 => self.rng.u64(..2000),
            7..11 => self.rng.u64(..20_000),
            _ => 86_400_000,
        };
        Some(match self.rng.u32(..8) {
            0 => at_millis(now - lifetime).into(),
            1..3 => at_millis(now + lifetime).into(),
            _ => Duration::from_millis(lifetime).into(),
        })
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
