//! Versions and their order.
//!
//! A stored key is the user's key followed by the inverted timestamp, big-endian. Versions sort by
//! user key and then newest first. The two parts are always compared apart: as plain bytes, the
//! versions of `a` and `a\0` would interleave.

use std::cmp::Ordering;

use crate::base::clock::Millis;

/// The position of a commit in the database's history. 0 is the empty database.
pub type Timestamp = u64;

/// The longest key.
pub const MAX_KEY_BYTES: usize = 65_535;
/// The longest value.
pub const MAX_VALUE_BYTES: usize = 256 << 20;
/// The largest batch or transaction: its keys and values, plus 8 bytes for each write.
pub const MAX_BATCH_BYTES: usize = 1 << 30;
/// The longest message of a commit.
pub const MAX_MESSAGE_BYTES: usize = 4 << 10;

/// The length of the timestamp at the end of a stored key.
pub(crate) const SUFFIX_BYTES: usize = 8;

/// What fixes a read: the last commit that it sees, and the time by which values have expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReadAt {
    pub ts: Timestamp,
    pub time: Millis,
}

/// What a commit is known by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub ts: Timestamp,
    /// The timestamp of the commit before it, which need not be `ts - 1`.
    pub previous: Timestamp,
    pub time: Millis,
}

/// A place in the order of versions. No version has timestamp 0, so `(key, 0)` is just past `key`.
pub(crate) type Position<'a> = (&'a [u8], Timestamp);

/// The position before every version of `key`.
pub(crate) fn first_of(key: &[u8]) -> Position<'_> {
    (key, Timestamp::MAX)
}

#[inline]
pub(crate) fn compare_positions(a: Position<'_>, b: Position<'_>) -> Ordering {
    compare_keys(a.0, b.0).then(b.1.cmp(&a.1))
}

/// Byte order. For short keys, comparing words in line beats calling `memcmp`.
#[inline]
pub(crate) fn compare_keys(mut a: &[u8], mut b: &[u8]) -> Ordering {
    while let (Some((x, a_rest)), Some((y, b_rest))) =
        (a.split_first_chunk(), b.split_first_chunk())
    {
        if x != y {
            return u64::from_be_bytes(*x).cmp(&u64::from_be_bytes(*y));
        }
        (a, b) = (a_rest, b_rest);
    }
    a.iter().cmp(b)
}

#[inline]
pub(crate) fn shared_prefix_len(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(x, y)| x == y).count();
    whole + a[whole..].iter().zip(&b[whole..]).take_while(|(x, y)| x == y).count()
}

pub(crate) fn suffix(ts: Timestamp) -> [u8; SUFFIX_BYTES] {
    (!ts).to_be_bytes()
}

/// Splits a stored key, unless it is too short to be one.
#[inline]
pub(crate) fn split_stored(stored: &[u8]) -> Option<Position<'_>> {
    stored.split_last_chunk().map(|(key, suffix)| (key, !u64::from_be_bytes(*suffix)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: [&[u8]; 9] = [
        b"",
        b"a",
        b"a\0",
        b"aaaaaaaa",
        b"aaaaaaaa\0",
        b"aaaaaaaaaaaaaaaab",
        b"aaaaaaab",
        b"ab",
        b"a\xff",
    ];

    #[test]
    fn versions_of_prefix_keys_do_not_interleave() {
        let sorted: Vec<Position> =
            KEYS.iter().flat_map(|key| [u64::MAX, 256, 1].map(|ts| (*key, ts))).collect();
        for (i, a) in sorted.iter().enumerate() {
            for (j, b) in sorted.iter().enumerate() {
                assert_eq!(compare_positions(*a, *b), i.cmp(&j), "{a:?} {b:?}");
            }
        }
    }

    #[test]
    fn stored_key_ends_with_the_inverted_timestamp() {
        assert_eq!(split_stored(b"k\xff\xff\xff\xff\xff\xff\xff\xfa"), Some((&b"k"[..], 5)));
        assert_eq!(suffix(5), *b"\xff\xff\xff\xff\xff\xff\xff\xfa");
        assert_eq!(split_stored(b"short"), None);
    }
}
