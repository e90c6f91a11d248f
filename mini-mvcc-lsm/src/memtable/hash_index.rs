//! A hash table from a key to its newest version in a chunk.
//!
//! A search by order waits for memory four times: heads, heads, slot, data. With this it waits twice,
//! since the slot and the data are fetched together.

use crate::util::filter::pick;

/// Open addressing, at most three quarters full.
pub(super) struct HashIndex(Box<[Bucket]>);

#[derive(Clone, Copy)]
pub(super) struct Bucket {
    /// The number of the version's slot in the low bits, and some of its key's hash above them.
    tagged_index: u32,
    /// Where its data starts.
    pub at: u32,
}

/// A chunk is one commit at most, and so has fewer than 2²⁷ versions.
const INDEX_MASK: u32 = (1 << 27) - 1;
const VACANT: u32 = u32::MAX;

impl Bucket {
    pub(super) fn index(self) -> usize {
        (self.tagged_index & INDEX_MASK) as usize
    }
}

impl HashIndex {
    /// Takes each key's hash, slot number and offset. There are at most `most` of them.
    pub(super) fn new(most: usize, keys: impl Iterator<Item = (u64, usize, u32)>) -> Self {
        let mut table = vec![Bucket { tagged_index: VACANT, at: 0 }; most + most / 3 + 1];
        for (hash, index, at) in keys {
            let mut place = pick(hash, table.len());
            while table[place].tagged_index != VACANT {
                place = if place + 1 < table.len() { place + 1 } else { 0 };
            }
            table[place] = Bucket { tagged_index: hash as u32 & !INDEX_MASK | index as u32, at };
        }
        Self(table.into())
    }

    /// The versions that may have a key with this hash.
    #[inline]
    pub(super) fn candidates(&self, hash: u64) -> impl Iterator<Item = Bucket> {
        let (wrapped, from_here) = self.0.split_at(pick(hash, self.0.len()));
        let occupied =
            from_here.iter().chain(wrapped).take_while(|bucket| bucket.tagged_index != VACANT);
        occupied
            .filter(move |bucket| (bucket.tagged_index ^ hash as u32) & !INDEX_MASK == 0)
            .copied()
    }
}
