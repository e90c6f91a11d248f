//! Large values that do not compress, and take next to no time to make or to check.

use crate::random::mix;

const POOL_BYTES: usize = 32 << 20;

/// Each value is eight bytes that name its slot and version, and then a stretch of one pool of noise.
#[derive(Clone, Debug)]
pub struct Noise {
    pool: Vec<u8>,
    value_bytes: usize,
}

impl Noise {
    /// For values of at least 8 bytes.
    pub fn new(value_bytes: usize) -> Self {
        let mut pool = vec![0; POOL_BYTES + value_bytes];
        fastrand::Rng::with_seed(0).fill(&mut pool);
        Self { pool, value_bytes }
    }

    /// Shows a value to `take`.
    pub fn lend<T>(&mut self, slot: u64, version: u64, take: impl FnOnce(&[u8]) -> T) -> T {
        let (mut stamp, start) = place(slot, version);
        let value = &mut self.pool[start..][..self.value_bytes];
        value[..8].swap_with_slice(&mut stamp);
        let taken = take(value);
        value[..8].swap_with_slice(&mut stamp);
        taken
    }

    /// Checks every byte of a value.
    pub fn is(&self, slot: u64, version: u64, value: &[u8]) -> bool {
        let (stamp, start) = place(slot, version);
        value.strip_prefix(&stamp) == Some(&self.pool[start..][8..self.value_bytes])
    }
}

fn place(slot: u64, version: u64) -> ([u8; 8], usize) {
    let stamp = mix(mix(slot) ^ version);
    (stamp.to_le_bytes(), stamp as usize % POOL_BYTES)
}
