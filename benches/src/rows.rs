//! Rows that are computed from a number, so that any read can be checked without a copy of the data.

use anyhow::{Result, bail, ensure};

use crate::keys::{Key, KeyShape};
use crate::random::{GOLDEN, Shuffle, mix};

/// The length of a value, unless a workload says otherwise.
pub const VALUE_BYTES: usize = 100;

/// A place in key order. Row `n` is in slot `2 * n`; the odd slots are the absent keys between rows.
pub type Slot = u64;

/// Which of its values a slot holds. A load writes version 0.
pub type Version = u32;

/// A set of rows. The first half of a value is random and the second half repeats it. Its first
/// eight bytes are a stamp that names the slot and the version.
#[derive(Clone, Copy, Debug)]
pub struct Dataset {
    rows: u64,
    shape: KeyShape,
    spacing: u64,
    value_bytes: usize,
}

impl Dataset {
    /// `rows` rows, at least one, with values of [`VALUE_BYTES`].
    pub fn new(rows: u64, shape: KeyShape) -> Self {
        let rows = rows.max(1);
        Self { rows, shape, spacing: u64::MAX / (2 * rows), value_bytes: VALUE_BYTES }
    }

    /// The same keys with values of `bytes` bytes, an even number of at least 16.
    pub fn with_value_bytes(self, bytes: usize) -> Self {
        Self { value_bytes: bytes, ..self }
    }

    /// How many rows there are.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The length of a key and its value.
    pub fn row_bytes(&self) -> u64 {
        (self.shape.bytes() + self.value_bytes) as u64
    }

    /// The slots of all rows, in key order.
    pub fn sorted(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.rows).map(|row| 2 * row)
    }

    /// The slots of all rows, in the random order that belongs to `seed`.
    pub fn shuffled(&self, seed: u64) -> impl Iterator<Item = Slot> + use<> {
        let order = Shuffle::new(self.rows, seed);
        (0..self.rows).map(move |position| 2 * order.at(position))
    }

    /// The slot of a row chosen uniformly.
    #[inline]
    pub fn random(&self, rng: &mut fastrand::Rng) -> Slot {
        2 * rng.u64(..self.rows)
    }

    /// The key of a slot.
    #[inline]
    pub fn key(&self, slot: Slot) -> Key {
        self.shape.key(slot, self.spacing)
    }

    /// Writes a value into `buffer`, and lends it.
    #[inline]
    pub fn value<'a>(&self, slot: Slot, version: Version, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        buffer.resize(self.value_bytes, 0);
        fill(stamp(slot, version), buffer);
        buffer
    }

    /// The version of a value read from `slot`, once every byte of it has been found right.
    #[inline]
    pub fn version_of(&self, slot: Slot, value: Option<&[u8]>) -> Result<Version> {
        let Some(value) = value else { bail!("slot {slot} has no value") };
        let found = self.stamp_of(value).filter(|&found| is_intact(found, value));
        match found.map(|found| Version::try_from(found ^ stamp(slot, 0))) {
            Some(Ok(version)) => Ok(version),
            _ => bail!("slot {slot} has a value that was never written to it"),
        }
    }

    /// Checks every byte of what a read of `slot` gave. `None` is an absent key.
    #[inline]
    pub fn check(&self, slot: Slot, expected: Option<Version>, value: Option<&[u8]>) -> Result<()> {
        let found = value.map(|_| self.version_of(slot, value)).transpose()?;
        ensure!(found == expected, "slot {slot} has version {found:?} instead of {expected:?}");
        Ok(())
    }

    /// Checks every byte of a scanned row.
    pub fn check_row(&self, slot: Slot, version: Version, key: &[u8], value: &[u8]) -> Result<()> {
        ensure!(*key == *self.key(slot), "a scan gave {} for slot {slot}", key.escape_ascii());
        self.check(slot, Some(version), Some(value))
    }

    /// Checks the lengths and the stamp of a scanned row, which shows a row that is missing, stale or
    /// out of order. For timed scans, where checking every byte would rival the scan's own cost.
    #[inline]
    pub fn check_stamp(
        &self,
        slot: Slot,
        version: Version,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        let stamped = self.stamp_of(value) == Some(stamp(slot, version));
        ensure!(
            stamped && key.len() == self.shape.bytes(),
            "a scan gave a wrong row for slot {slot}"
        );
        Ok(())
    }

    #[inline]
    fn stamp_of(&self, value: &[u8]) -> Option<u64> {
        let first = value.first_chunk().filter(|_| value.len() == self.value_bytes);
        first.map(|bytes| u64::from_le_bytes(*bytes))
    }
}

/// The rows of one commit, in a buffer that is used again.
#[derive(Clone, Debug)]
pub struct Batch {
    data: Dataset,
    bytes: Vec<u8>,
}

impl Batch {
    /// The rows of a commit, unless a workload says otherwise.
    pub const ROWS: usize = 1000;

    /// An empty batch for rows of `data`.
    pub fn new(data: &Dataset) -> Self {
        Self { data: *data, bytes: Vec::new() }
    }

    /// Replaces the rows by those of `slots`, and says whether there are any.
    pub fn refill(&mut self, slots: impl Iterator<Item = Slot>, version: Version) -> bool {
        let mut end = 0;
        for slot in slots {
            let start = end;
            end += self.data.row_bytes() as usize;
            if self.bytes.len() < end {
                self.bytes.resize(end, 0);
            }
            let (key, value) = self.bytes[start..end].split_at_mut(self.data.shape.bytes());
            key.copy_from_slice(&self.data.key(slot));
            fill(stamp(slot, version), value);
        }
        self.bytes.truncate(end);
        end > 0
    }

    /// Each key with its value.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        let rows = self.bytes.chunks_exact(self.data.row_bytes() as usize);
        rows.map(|row| row.split_at(self.data.shape.bytes()))
    }
}

#[inline]
fn stamp(slot: Slot, version: Version) -> u64 {
    mix(slot) ^ u64::from(version)
}

/// The eight bytes at `index` of the value with this stamp.
#[inline]
fn word(stamp: u64, index: usize) -> [u8; 8] {
    let word = if index == 0 { stamp } else { mix(stamp ^ GOLDEN.wrapping_mul(index as u64)) };
    word.to_le_bytes()
}

#[inline]
fn fill(stamp: u64, value: &mut [u8]) {
    let (random, repeat) = value.split_at_mut(value.len() / 2);
    let (words, rest) = random.as_chunks_mut();
    words.iter_mut().enumerate().for_each(|(index, bytes)| *bytes = word(stamp, index));
    rest.iter_mut().zip(word(stamp, words.len())).for_each(|(byte, new)| *byte = new);
    repeat.copy_from_slice(random);
}

#[inline]
fn is_intact(stamp: u64, value: &[u8]) -> bool {
    let (random, repeat) = value.split_at(value.len() / 2);
    let (words, rest) = random.as_chunks();
    words.iter().enumerate().all(|(index, bytes)| *bytes == word(stamp, index))
        && rest.iter().zip(word(stamp, words.len())).all(|(&byte, expected)| byte == expected)
        && random == repeat
}

#[cfg(test)]
mod tests {
    use super::{Batch, Dataset, KeyShape};

    #[test]
    fn check_refuses_any_changed_byte() {
        let (data, mut value) = (Dataset::new(10, KeyShape::Decimal), Vec::new());
        data.check(4, Some(3), Some(data.value(4, 3, &mut value))).unwrap();
        for index in 0..value.len() {
            let mut damaged = value.clone();
            damaged[index] ^= 1;
            assert!(data.version_of(4, Some(&damaged)).is_err(), "byte {index}");
        }
    }

    #[test]
    fn checks_refuse_a_stale_foreign_missing_or_unexpected_value() {
        let (data, mut buffer) = (Dataset::new(10, KeyShape::Decimal), Vec::new());
        let value = data.value(4, 3, &mut buffer);
        for (slot, version, value) in [(4, 4, value), (6, 3, value), (4, 3, &value[..98])] {
            assert!(data.check(slot, Some(version), Some(value)).is_err());
            assert!(data.check_stamp(slot, version, &data.key(slot), value).is_err());
        }
        assert!(data.check(4, Some(3), None).is_err());
        assert!(data.check(4, None, Some(value)).is_err());
        assert!(data.check_row(4, 3, &data.key(6), value).is_err());
    }

    #[test]
    fn refilled_batch_holds_only_the_new_rows() {
        let data = Dataset::new(10, KeyShape::Uuid).with_value_bytes(4096);
        let mut batch = Batch::new(&data);
        batch.refill(data.shuffled(0), 0);
        assert!(batch.refill(data.sorted().take(3), 1));
        assert_eq!(batch.rows().len(), 3);
        for (slot, (key, value)) in data.sorted().zip(batch.rows()) {
            data.check_row(slot, 1, key, value).unwrap();
        }
        assert!(!batch.refill(std::iter::empty(), 2));
    }
}
