//! Bloom filters that answer from one cache line.

use crate::util::codec::{Decoded, Encode, ensure};

/// Names the hash in each table: `fingerprint64` of `farmhash` 1.1.5, with the bit layout below.
///
/// For keys of 128, 192, 256, … bytes that crate takes one round more than FarmHash. Stored filters
/// hold its answers, so a corrected hash would hide those keys, and needs an id of its own.
pub(crate) const HASH_ID: u64 = 1;

const BITS_PER_KEY: usize = 10;
const LINE_BYTES: usize = 64;

/// A key with its hash, computed once for all the filters that a read consults.
#[derive(Clone, Copy)]
pub(crate) struct HashedKey<'a> {
    pub bytes: &'a [u8],
    pub hash: u64,
}

impl<'a> HashedKey<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, hash: farmhash::fingerprint64(bytes) }
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line([u64; 8]);

/// The hash's high half picks a line, and its low half one bit in each of the line's eight words.
pub(crate) struct Filter(Box<[Line]>);

impl Filter {
    pub(crate) fn new(hashes: &[u64]) -> Self {
        let lines = (hashes.len() * BITS_PER_KEY).div_ceil(8 * LINE_BYTES).max(1);
        let mut filter = Self(vec![Line::default(); lines].into());
        for &hash in hashes {
            let line = &mut filter.0[pick(hash, lines)];
            line.0.iter_mut().zip(bits(hash)).for_each(|(word, bit)| *word |= bit);
        }
        filter
    }

    #[inline]
    pub(crate) fn may_contain(&self, key: &HashedKey<'_>) -> bool {
        let line = &self.0[pick(key.hash, self.0.len())];
        line.0.iter().zip(bits(key.hash)).fold(0, |missing, (word, bit)| missing | (bit & !word))
            == 0
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.len() * LINE_BYTES
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        self.0.iter().flat_map(|line| line.0).for_each(|word| out.put_u64(word));
    }

    pub(crate) fn decode(bytes: &[u8]) -> Decoded<Self> {
        let (lines, rest) = bytes.as_chunks::<LINE_BYTES>();
        ensure(!lines.is_empty() && rest.is_empty(), "a filter is not a whole number of lines")?;
        let line = |bytes: &[u8; LINE_BYTES]| {
            Line(std::array::from_fn(|i| u64::from_le_bytes(bytes.as_chunks().0[i])))
        };
        Ok(Self(lines.iter().map(line).collect()))
    }
}

/// Maps a hash evenly onto `0..count`.
#[inline]
pub(crate) fn pick(hash: u64, count: usize) -> usize {
    (((hash >> 32) * count as u64) >> 32) as usize
}

#[inline]
fn bits(hash: u64) -> [u64; 8] {
    let mixed = (hash & 0xffff_ffff).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    std::array::from_fn(|word| 1 << ((mixed >> (16 + 6 * word)) & 63))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hash_gives_the_published_answers() {
        assert_eq!(HashedKey::new(b"").hash, 0x9ae1_6a3b_2f90_404f);
        assert_eq!(HashedKey::new(b"test").hash, 8_581_389_452_482_819_506);
    }

    #[test]
    fn hash_keeps_its_own_answers_at_multiples_of_64_bytes_from_128() {
        let bytes: Vec<u8> = (0..=255).collect();
        let hash = |length: usize| HashedKey::new(&bytes[..length]).hash;
        // FarmHash agrees on these.
        assert_eq!(
            [64, 127, 129].map(hash),
            [0xf585_04bb_53de_cc4b, 0xea8b_e9fa_0539_3db5, 0xce8b_a374_1121_083e]
        );
        // FarmHash gives 0x1c48_4c95_f0ea_5dd3 for the first of these.
        assert_eq!(
            [128, 192, 256].map(hash),
            [0x9593_a689_71fe_c8b0, 0x1b81_5666_d666_2393, 0xa74e_41fd_a0d7_d7f4]
        );
    }

    #[test]
    fn filter_finds_every_member_and_few_others() {
        let hashes: Vec<_> =
            (0..10_000u32).map(|n| HashedKey::new(&n.to_be_bytes()).hash).collect();
        let mut stored = Vec::new();
        Filter::new(&hashes).encode(&mut stored);
        let filter = Filter::decode(&stored).unwrap();
        let hits = |keys: std::ops::Range<u32>| {
            keys.filter(|n| filter.may_contain(&HashedKey::new(&n.to_be_bytes()))).count()
        };
        assert_eq!(hits(0..10_000), 10_000);
        assert!(hits(10_000..110_000) < 1_500);
    }
}
