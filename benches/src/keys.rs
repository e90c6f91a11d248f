//! Numbers written as keys. In every shape a higher number gives a higher key.

use std::ops::Deref;

use crate::random::mix;

const PREFIX: &[u8; 48] = b"tenant/0042/region/eu-central/table/orders/rows/";

/// What keys look like.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum KeyShape {
    /// 16 decimal digits.
    Decimal,
    /// A random UUID as 36 characters.
    Uuid,
    /// A shared prefix of 48 bytes, then 16 decimal digits.
    Prefix,
}

impl KeyShape {
    /// The length of every key.
    #[inline]
    pub fn bytes(self) -> usize {
        match self {
            Self::Decimal => 16,
            Self::Uuid => 36,
            Self::Prefix => PREFIX.len() + 16,
        }
    }

    /// The key of `n`. UUIDs start at a random point of the `n`th interval of `spacing` numbers.
    #[inline]
    pub(crate) fn key(self, n: u64, spacing: u64) -> Key {
        let mut bytes = [b'-'; 64];
        match self {
            Self::Decimal => write_decimal(n, &mut bytes[..16]),
            Self::Uuid => write_uuid(n, spacing, &mut bytes),
            Self::Prefix => {
                bytes[..48].copy_from_slice(PREFIX);
                write_decimal(n, &mut bytes[48..]);
            }
        }
        Key { bytes, len: self.bytes() }
    }
}

/// A key on the stack.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    bytes: [u8; 64],
    len: usize,
}

impl Deref for Key {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for Key {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[inline]
fn write_decimal(n: u64, out: &mut [u8]) {
    out[..8].copy_from_slice(&decimal_digits(n / 100_000_000));
    out[8..].copy_from_slice(&decimal_digits(n % 100_000_000));
}

/// Eight digits at once: the number is split into fours, pairs and digits within one word.
#[inline]
fn decimal_digits(n: u64) -> [u8; 8] {
    let fours = (n / 10_000) | ((n % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x7f_0000_007f;
    let pairs = hundreds | ((fours - hundreds * 100) << 16);
    let tens = ((pairs * 103) >> 10) & 0x000f_000f_000f_000f;
    (tens | ((pairs - tens * 10) << 8) | 0x3030_3030_3030_3030).to_le_bytes()
}

#[inline]
fn write_uuid(n: u64, spacing: u64, out: &mut [u8; 64]) {
    let offset = (u128::from(mix(n)) * u128::from(spacing)) >> 64;
    let (high, low) = (n * spacing + offset as u64, mix(mix(n)));
    let (middle, tail) = (hex_digits(high as u32), hex_digits((low >> 32) as u32));
    out[..8].copy_from_slice(&hex_digits((high >> 32) as u32));
    out[9..13].copy_from_slice(&middle[..4]);
    out[14..18].copy_from_slice(&middle[4..]);
    out[19..23].copy_from_slice(&tail[..4]);
    out[24..28].copy_from_slice(&tail[4..]);
    out[28..36].copy_from_slice(&hex_digits(low as u32));
}

#[inline]
fn hex_digits(n: u32) -> [u8; 8] {
    const ONES: u64 = 0x0101_0101_0101_0101;
    let n = u64::from(n);
    let n = (n | (n << 16)) & 0x0000_ffff_0000_ffff;
    let n = (n | (n << 8)) & 0x00ff_00ff_00ff_00ff;
    let nibbles = (n | (n << 4)) & (0xf * ONES);
    let letters = ((nibbles + 6 * ONES) >> 4) & ONES;
    (nibbles + u64::from(b'0') * ONES + letters * u64::from(b'a' - b'9' - 1)).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::{KeyShape, hex_digits};

    #[test]
    fn digits_are_those_of_the_formatter() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let n = rng.u64(..10u64.pow(16));
            assert_eq!(*KeyShape::Decimal.key(n, 1), *format!("{n:016}").as_bytes());
            assert_eq!(hex_digits(n as u32), format!("{:08x}", n as u32).as_bytes());
        }
    }

    #[test]
    fn keys_rise_with_their_numbers_in_every_shape() {
        for shape in [KeyShape::Decimal, KeyShape::Uuid, KeyShape::Prefix] {
            let key = |n| shape.key(n, u64::MAX / 20_000).to_vec();
            assert!((0..20_000).map(key).is_sorted_by(|a, b| a < b), "{shape:?}");
        }
    }
}
