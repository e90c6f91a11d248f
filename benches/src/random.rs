//! Random orders and skewed choices, computed without tables that would take cache and memory.

/// An odd constant with well-spread bits: 2^64 divided by the golden ratio.
pub(crate) const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// A hash that costs one multiplication.
#[inline]
pub(crate) fn mix(n: u64) -> u64 {
    let product = u128::from(n ^ 0xa076_1d64_78bd_642f) * u128::from(n ^ 0xe703_7ed1_a0b4_28db);
    (product >> 64) as u64 ^ product as u64
}

/// A random order of the numbers below a length.
#[derive(Clone, Copy, Debug)]
pub struct Shuffle {
    len: u64,
    bits: u32,
    seed: u64,
}

impl Shuffle {
    /// The order of `0..len` that belongs to `seed`.
    pub fn new(len: u64, seed: u64) -> Self {
        Self { len, bits: len.next_power_of_two().ilog2().max(2), seed: mix(seed) }
    }

    /// The number at `position`, which must be below the length.
    #[inline]
    pub fn at(&self, position: u64) -> u64 {
        debug_assert!(position < self.len);
        // Each step permutes the numbers of `bits` bits, so repeating them comes back below `len`.
        let mask = (1 << self.bits) - 1;
        let mut n = position;
        loop {
            for round in 0..3 {
                n = n.wrapping_add(self.seed >> (16 * round)).wrapping_mul(GOLDEN) & mask;
                n ^= n >> (self.bits / 2);
            }
            if n < self.len {
                return n;
            }
        }
    }
}

/// Ranks with YCSB's Zipfian distribution of constant 0.99. Rank 0 is the most frequent.
#[derive(Clone, Copy, Debug)]
pub struct Zipfian {
    len: u64,
    zeta: f64,
    zeta_of_two: f64,
    eta: f64,
}

impl Zipfian {
    const THETA: f64 = 0.99;
    /// 1 / (1 - `THETA`).
    const ALPHA: i32 = 100;

    /// The distribution over `0..len`, for a length above 2.
    pub fn new(len: u64) -> Self {
        let zeta_of = |n: u64| (1..=n).map(|rank| (rank as f64).powf(-Self::THETA)).sum::<f64>();
        let (zeta, zeta_of_two) = (zeta_of(len), zeta_of(2));
        let eta = (1.0 - (2.0 / len as f64).powf(1.0 - Self::THETA)) / (1.0 - zeta_of_two / zeta);
        Self { len, zeta, zeta_of_two, eta }
    }

    /// Draws a rank.
    #[inline]
    pub fn sample(&self, rng: &mut fastrand::Rng) -> u64 {
        let uniform = rng.f64();
        if uniform * self.zeta < self.zeta_of_two {
            return u64::from(uniform * self.zeta >= 1.0);
        }
        let share = (self.eta * (uniform - 1.0) + 1.0).powi(Self::ALPHA);
        ((self.len as f64 * share) as u64).min(self.len - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::{Shuffle, Zipfian};

    #[test]
    fn shuffle_gives_every_number_once() {
        for len in [1, 2, 3, 1000, 1024, 1025] {
            let shuffle = Shuffle::new(len, 7);
            let mut numbers: Vec<_> = (0..len).map(|position| shuffle.at(position)).collect();
            numbers.sort_unstable();
            assert!(numbers.into_iter().eq(0..len), "length {len}");
        }
    }

    #[test]
    fn shuffled_neighbours_are_as_far_apart_as_random_ones() {
        let len = 100_000;
        let shuffle = Shuffle::new(len, 0);
        let near = (1..len).filter(|&n| shuffle.at(n).abs_diff(shuffle.at(n - 1)) < len / 200);
        assert!((850..1150).contains(&near.count()));
    }

    #[test]
    fn zipfian_ranks_have_their_share() {
        let (len, draws) = (100_000, 200_000);
        let weight = |ranks: u64| (1..=ranks).map(|rank| (rank as f64).powf(-0.99)).sum::<f64>();
        let (zipfian, mut rng) = (Zipfian::new(len), fastrand::Rng::with_seed(1));
        for top in [1, 100, 10_000] {
            let hits = (0..draws).filter(|_| zipfian.sample(&mut rng) < top).count();
            let error = hits as f64 / f64::from(draws) - weight(top) / weight(len);
            assert!(error.abs() < 0.02, "the top {top} are off by {error}");
        }
    }
}
