//! Writing a block.
//!
//! A block is its restart points, then all its keys, then all its values. With the keys together, a
//! search touches few cache lines, and LZ4 finds more to share.

use crate::base::entry::Entry;
use crate::base::key::{SUFFIX_BYTES, Timestamp, shared_prefix_len, suffix};
use crate::util::codec::Encode;

/// Every so many keys, one is stored whole.
const RESTART_INTERVAL: usize = 8;

#[derive(Default)]
pub(super) struct BlockBuilder {
    restarts: Vec<u8>,
    keys: Vec<u8>,
    values: Vec<u8>,
    count: usize,
    /// These outlive the block, for the index and for the next block's first key.
    pub last_key: Vec<u8>,
    pub last_ts: Timestamp,
}

impl BlockBuilder {
    /// Adds the next version, and says whether its key differs from the one before.
    #[inline]
    pub(super) fn add(&mut self, entry: Entry<'_>) -> bool {
        let common = shared_prefix_len(&self.last_key, entry.key);
        let same_key = common == entry.key.len() && common == self.last_key.len();
        let (shared_key, shared_suffix) = if self.count.is_multiple_of(RESTART_INTERVAL) {
            self.restarts.put_u32(self.keys.len() as u32);
            self.restarts.put_u32(self.values.len() as u32);
            (0, 0)
        } else if same_key {
            (common, (self.last_ts ^ entry.ts).leading_zeros() as usize / 8)
        } else {
            (common, 0)
        };
        let shared = shared_key + shared_suffix;
        self.keys.push(entry.kind as u8);
        self.keys.put_varint(shared as u64);
        self.keys.put_varint((entry.key.len() + SUFFIX_BYTES - shared) as u64);
        self.keys.put_varint(entry.value.len() as u64);
        self.keys.extend_from_slice(&entry.key[shared_key..]);
        self.keys.extend_from_slice(&suffix(entry.ts)[shared_suffix..]);
        self.values.extend_from_slice(entry.value);
        self.count += 1;
        self.last_key.truncate(common);
        self.last_key.extend_from_slice(&entry.key[common..]);
        self.last_ts = entry.ts;
        !same_key
    }

    /// 0 while it is empty.
    #[inline]
    pub(super) fn size(&self) -> usize {
        self.restarts.len() + self.keys.len() + self.values.len()
    }

    /// Moves the block into `out`, and starts the next.
    pub(super) fn finish(&mut self, out: &mut Vec<u8>) {
        out.put_u32(self.count.div_ceil(RESTART_INTERVAL) as u32);
        out.put_u32(self.keys.len() as u32);
        for part in [&mut self.restarts, &mut self.keys, &mut self.values] {
            out.append(part);
        }
        self.count = 0;
    }
}
