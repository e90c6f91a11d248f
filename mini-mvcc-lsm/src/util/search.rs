//! Binary search over sorted keys that rarely touches the keys.
//!
//! Each key is stood in for by its head: the eight bytes after the prefix that all of them share.
//! Heads lie side by side, under layers that repeat every sixteenth. A search reads sixteen heads
//! of each layer at once, so it waits for memory once a layer, and whole keys only break ties.

use std::cmp::Ordering;
use std::ops::Range;

use smallvec::SmallVec;

use crate::base::key::{compare_keys, shared_prefix_len};
use crate::base::steps::count_step;

const FANOUT: usize = 16;
/// The top layer is read whole.
const TOP_LAYER: usize = 64;

#[derive(Default)]
pub(crate) struct Heads {
    prefix: SmallVec<[u8; 24]>,
    heads: Box<[u64]>,
    /// From the top down. Each has the last head of every full group of the layer below.
    layers: Vec<Box<[u64]>>,
}

impl Heads {
    pub(crate) fn new<'a>(count: usize, key: impl Fn(usize) -> &'a [u8]) -> Self {
        let Some(last) = count.checked_sub(1) else { return Self::default() };
        let prefix = &key(0)[..shared_prefix_len(key(0), key(last))];
        let heads: Box<[u64]> =
            (0..count).map(|i| head(key(i).get(prefix.len()..).unwrap_or_default())).collect();
        let mut layers = Vec::new();
        while let Some(below) =
            Some(layers.first().unwrap_or(&heads)).filter(|below| below.len() > TOP_LAYER)
        {
            layers.insert(0, below.iter().skip(FANOUT - 1).step_by(FANOUT).copied().collect());
        }
        Self { prefix: prefix.into(), heads, layers }
    }

    /// The items that the heads cannot tell from `key`. All before them are below it, and all after
    /// them above.
    #[inline]
    pub(crate) fn ties(&self, key: &[u8]) -> Range<usize> {
        let (start, rest) = key.split_at(self.prefix.len().min(key.len()));
        match compare_keys(start, &self.prefix) {
            Ordering::Less => return 0..0,
            Ordering::Greater => return self.heads.len()..self.heads.len(),
            Ordering::Equal => {}
        }
        let wanted = head(rest);
        let first = self.count(|head| head < wanted);
        match self.heads[first..] {
            [a, b, ..] if a == wanted && b == wanted => first..self.count(|head| head <= wanted),
            [a, ..] if a == wanted => first..first + 1,
            _ => first..first,
        }
    }

    #[inline]
    fn count(&self, is_before: impl Fn(u64) -> bool) -> usize {
        let count = |layer: &[u64], (start, width): (usize, usize)| {
            start
                + layer[start..layer.len().min(start + width)]
                    .iter()
                    .filter(|&&head| is_before(head))
                    .count()
        };
        count(
            &self.heads,
            self.layers
                .iter()
                .fold((0, TOP_LAYER), |group, layer| (count(layer, group) * FANOUT, FANOUT)),
        )
    }

    pub(crate) fn bytes(&self) -> usize {
        self.prefix.len() + size_of_val(&*self.heads) * FANOUT / (FANOUT - 1)
    }
}

/// The first index in `range` that is not before a target, or the range's end.
#[inline]
pub(crate) fn bisect(mut range: Range<usize>, is_before: impl Fn(usize) -> bool) -> usize {
    while !range.is_empty() {
        count_step();
        let middle = range.start.midpoint(range.end);
        if is_before(middle) { range.start = middle + 1 } else { range.end = middle }
    }
    range.start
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
        bisect(self.heads.ties(key), |i| {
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
            let mut keys: Vec<_> = (0..round * round / 20).map(|_| key(round % 11)).collect();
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
