//! Binary search over sorted keys that rarely touches the keys.
//!
//! Each key is stood in for by its head: the eight bytes after the prefix that all of them share.
//! Heads lie side by side, so a search costs few cache misses, and whole keys only break ties.

use crate::key::{compare_keys, shared_prefix_len};

#[derive(Default)]
pub(crate) struct Heads {
    prefix: Box<[u8]>,
    heads: Box<[u64]>,
}

impl Heads {
    pub(crate) fn new<'a>(count: usize, key: impl Fn(usize) -> &'a [u8]) -> Self {
        let Some(last) = count.checked_sub(1) else { return Self::default() };
        let prefix = &key(0)[..shared_prefix_len(key(0), key(last))];
        let heads =
            (0..count).map(|i| head(key(i).get(prefix.len()..).unwrap_or_default())).collect();
        Self { prefix: prefix.into(), heads }
    }

    /// How many items come before a target whose key is `key`. `is_before` decides for the items that
    /// the heads cannot.
    #[inline]
    pub(crate) fn count_before(&self, key: &[u8], is_before: impl Fn(usize) -> bool) -> usize {
        let (start, rest) = key.split_at(self.prefix.len().min(key.len()));
        match compare_keys(start, &self.prefix) {
            std::cmp::Ordering::Less => return 0,
            std::cmp::Ordering::Greater => return self.heads.len(),
            std::cmp::Ordering::Equal => {}
        }
        let wanted = head(rest);
        let mut low = self.heads.partition_point(|&head| head < wanted);
        let mut high = match self.heads[low..] {
            [first, second, ..] if first == wanted && second == wanted => {
                low + self.heads[low..].partition_point(|&head| head == wanted)
            }
            [first, ..] if first == wanted => low + 1,
            _ => return low,
        };
        while low < high {
            let middle = low.midpoint(high);
            if is_before(middle) { low = middle + 1 } else { high = middle }
        }
        low
    }

    pub(crate) fn bytes(&self) -> usize {
        self.prefix.len() + size_of_val(&*self.heads)
    }
}

#[inline]
fn head(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_be_bytes(*word),
        None => bytes
            .iter()
            .zip((0..8).rev())
            .fold(0, |head, (&byte, place)| head | u64::from(byte) << (8 * place)),
    }
}

/// Sorted keys in one allocation, with their heads.
#[derive(Default)]
pub(crate) struct SortedKeys {
    bytes: Box<[u8]>,
    /// Where each key starts, and where the last one ends.
    offsets: Box<[usize]>,
    heads: Heads,
}

impl SortedKeys {
    pub(crate) fn new(keys: &[&[u8]]) -> Self {
        let ends = keys.iter().scan(0, |end, key| {
            *end += key.len();
            Some(*end)
        });
        let offsets = std::iter::once(0).chain(ends).collect();
        Self { bytes: keys.concat().into(), offsets, heads: Heads::new(keys.len(), |i| keys[i]) }
    }

    pub(crate) fn len(&self) -> usize {
        self.heads.heads.len()
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.offsets[index]..self.offsets[index + 1]]
    }

    /// How many keys are below `key`. Of those equal to it, `tie_is_before` says which count too.
    #[inline]
    pub(crate) fn count_before(&self, key: &[u8], tie_is_before: impl Fn(usize) -> bool) -> usize {
        self.heads.count_before(key, |i| {
            let order = compare_keys(self.get(i), key);
            order.is_lt() || order.is_eq() && tie_is_before(i)
        })
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.offsets) + self.heads.bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::SortedKeys;

    #[test]
    fn search_agrees_with_a_plain_binary_search() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut key = |prefix: usize| {
            let tail: Vec<u8> =
                (0..rng.usize(..12)).map(|_| [0, 0, 0, 255][rng.usize(..4)]).collect();
            [vec![7; prefix], tail].concat()
        };
        for round in 0..200 {
            let mut keys: Vec<_> = (0..round % 50).map(|_| key(round % 11)).collect();
            keys.sort();
            let sorted = SortedKeys::new(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>());
            for probe in (0..100).map(|n| key(n % 12)).chain(keys.clone()) {
                assert_eq!(
                    sorted.count_before(&probe, |_| false),
                    keys.partition_point(|k| *k < probe)
                );
                assert_eq!(
                    sorted.count_before(&probe, |_| true),
                    keys.partition_point(|k| *k <= probe)
                );
            }
        }
    }
}
