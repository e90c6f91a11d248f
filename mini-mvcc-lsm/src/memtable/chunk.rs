//! Sealed versions, flat and sorted.

use std::sync::Arc;

use super::hash_index::HashIndex;
use crate::base::entry::{Entry, Kind};
use crate::base::error::Result;
use crate::base::key::{Position, Timestamp, compare_positions, first_of};
use crate::base::range::KeyRange;
use crate::base::source::Source;
use crate::base::steps::count_step;
use crate::util::filter::{Filter, HashedKey};
use crate::util::search::{Heads, bisect};

/// A cursor passes over no more versions or groups than this in one step, so that its caller can stop at
/// the end of a range.
const MOST_PASSED: usize = 64;
/// So many neighbouring versions make a group.
const GROUP: usize = 64;

/// Immutable and never empty. It holds one commit, or a small share of a memtable, so its offsets
/// fit in 32 bits.
pub(crate) struct Chunk {
    versions: Versions,
    heads: Heads,
    filter: Filter,
    hash_index: HashIndex,
    /// The highest timestamp of each group.
    newest: Box<[Timestamp]>,
    pub min_ts: Timestamp,
    pub max_ts: Timestamp,
    /// How many merges have gone into it.
    pub generation: u8,
}

struct Versions {
    /// Each key, followed by its value.
    data: Vec<u8>,
    slots: Vec<Slot>,
}

#[derive(Clone, Copy)]
struct Slot {
    ts: Timestamp,
    at: u32,
    key_len: u16,
    kind: Kind,
}

impl Versions {
    #[inline]
    fn position(&self, index: usize) -> Position<'_> {
        let slot = self.slots[index];
        (&self.data[slot.at as usize..][..slot.key_len.into()], slot.ts)
    }

    #[inline]
    fn entry(&self, index: usize) -> Option<Entry<'_>> {
        let slot = self.slots.get(index)?;
        let end = self.slots.get(index + 1).map_or(self.data.len(), |next| next.at as usize);
        let (key, value) = self.data[slot.at as usize..end].split_at(slot.key_len.into());
        Some(Entry { key, ts: slot.ts, kind: slot.kind, value })
    }
}

impl Chunk {
    pub(crate) fn len(&self) -> usize {
        self.versions.slots.len()
    }

    /// The bytes of its keys and values.
    pub(crate) fn data_bytes(&self) -> usize {
        self.versions.data.len()
    }

    /// At most `most` evenly spaced versions in `range`, each with the number that it stands for.
    pub(crate) fn sample(
        &self,
        range: &KeyRange,
        most: usize,
    ) -> impl Iterator<Item = (Entry<'_>, f64)> {
        let start = self.count_before((range.start(), Timestamp::MAX));
        let end = range.end().map_or(self.len(), |end| self.count_before((end, Timestamp::MAX)));
        let count = end.saturating_sub(start);
        let samples = count.min(most);
        // Irregular, so that keys with equal numbers of versions do not all show the same one.
        let mut jitter = fastrand::Rng::with_seed(self.max_ts);
        (0..samples).filter_map(move |n| {
            let part = n * count / samples..(n + 1) * count / samples;
            Some((self.versions.entry(start + jitter.usize(part.clone()))?, part.len() as f64))
        })
    }

    #[inline]
    pub(super) fn get(&self, key: &HashedKey<'_>, ts: Timestamp) -> Option<Entry<'_>> {
        if self.min_ts > ts || !self.filter.may_contain(key) {
            return None;
        }
        let newest = self.hash_index.candidates(key.hash).find_map(|bucket| {
            // Compared by way of the bucket, not the slot, so that both are fetched at once.
            let starts_with_key = self.versions.data[bucket.at as usize..].starts_with(key.bytes);
            self.versions
                .entry(bucket.index())
                .filter(|entry| starts_with_key && entry.key.len() == key.bytes.len())
        })?;
        if newest.ts <= ts {
            return Some(newest);
        }
        self.versions
            .entry(self.count_before((key.bytes, ts)))
            .filter(|entry| entry.key == key.bytes)
    }

    fn count_before(&self, target: Position<'_>) -> usize {
        let ties = self.heads.ties(target.0);
        let is_the_key = |index| self.versions.position(index).0 == target.0;
        if ties.len() > 2 && is_the_key(ties.start) && is_the_key(ties.end - 1) {
            // Many versions of one key: their timestamps alone decide.
            return bisect(ties, |i| self.versions.slots[i].ts > target.1);
        }
        bisect(ties, |i| compare_positions(self.versions.position(i), target).is_lt())
    }
}

pub(crate) struct ChunkBuilder {
    versions: Versions,
    hashes: Vec<u64>,
}

impl ChunkBuilder {
    pub(crate) fn new(versions: usize, data_bytes: usize) -> Self {
        let (data, slots) = (Vec::with_capacity(data_bytes), Vec::with_capacity(versions));
        Self { versions: Versions { data, slots }, hashes: Vec::with_capacity(versions) }
    }

    /// Versions must come in order.
    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>) {
        let Versions { data, slots } = &mut self.versions;
        slots.push(Slot {
            ts: entry.ts,
            at: data.len() as u32,
            key_len: entry.key.len() as u16,
            kind: entry.kind,
        });
        data.extend_from_slice(entry.key);
        data.extend_from_slice(entry.value);
        self.hashes.push(HashedKey::new(entry.key).hash);
    }

    pub(crate) fn finish(self, generation: u8) -> Option<Arc<Chunk>> {
        let Self { versions, hashes } = self;
        let newest: Box<[_]> = versions
            .slots
            .chunks(GROUP)
            .filter_map(|group| group.iter().map(|slot| slot.ts).max())
            .collect();
        let (min_ts, max_ts) =
            (versions.slots.iter().map(|slot| slot.ts).min()?, *newest.iter().max()?);
        let heads = Heads::new(versions.slots.len(), |i| versions.position(i).0);
        let is_newest = |&i: &usize| {
            i == 0
                || hashes[i] != hashes[i - 1]
                || versions.position(i).0 != versions.position(i - 1).0
        };
        let keys =
            (0..hashes.len()).filter(is_newest).map(|i| (hashes[i], i, versions.slots[i].at));
        let hash_index = HashIndex::new(hashes.len(), keys);
        Some(Arc::new(Chunk {
            versions,
            heads,
            hash_index,
            newest,
            filter: Filter::new(&hashes),
            min_ts,
            max_ts,
            generation,
        }))
    }
}

pub(crate) struct ChunkCursor {
    chunk: Arc<Chunk>,
    /// Out of range when on no entry.
    index: usize,
    /// If there are any: versions at or below the first, or above the second, may be passed over.
    wanted: Option<(Timestamp, Timestamp)>,
}

impl ChunkCursor {
    pub(crate) fn new(chunk: Arc<Chunk>) -> Self {
        Self { index: chunk.len(), chunk, wanted: None }
    }

    pub(crate) fn between(chunk: Arc<Chunk>, after: Timestamp, until: Timestamp) -> Self {
        let is_all = after < chunk.min_ts && until >= chunk.max_ts;
        Self { wanted: (!is_all).then_some((after, until)), ..Self::new(chunk) }
    }

    #[inline]
    fn go_to(&mut self, index: usize, forward: bool) {
        self.index = index;
        if let Some(wanted) = self.wanted {
            self.pass_unwanted(wanted, forward);
        }
    }

    fn pass_unwanted(&mut self, (after, until): (Timestamp, Timestamp), forward: bool) {
        for _ in 0..MOST_PASSED {
            let Some(slot) = self.chunk.versions.slots.get(self.index) else { return };
            let group = self.index / GROUP;
            let passed = if self.chunk.newest[group] <= after {
                group * GROUP..(group + 1) * GROUP
            } else if slot.ts <= after || slot.ts > until {
                self.index..self.index + 1
            } else {
                return;
            };
            count_step();
            self.index = if forward { passed.end } else { passed.start.wrapping_sub(1) };
        }
    }
}

impl Source for ChunkCursor {
    #[inline]
    fn entry(&self) -> Option<Entry<'_>> {
        self.chunk.versions.entry(self.index)
    }

    fn seek(&mut self, target: Position<'_>) -> Result<()> {
        self.go_to(self.chunk.count_before(target), true);
        Ok(())
    }

    fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        let before = end.map_or(self.chunk.len(), |end| self.chunk.count_before(first_of(end)));
        self.go_to(before.wrapping_sub(1), false);
        Ok(())
    }

    #[inline]
    fn next(&mut self) -> Result<()> {
        self.go_to(self.index.saturating_add(1), true);
        Ok(())
    }

    fn prev(&mut self) -> Result<()> {
        if self.index < self.chunk.len() {
            self.go_to(self.index.wrapping_sub(1), false);
        }
        Ok(())
    }

    fn max_ts(&self) -> Timestamp {
        self.chunk.max_ts
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::steps::assert_growth;

    #[test]
    fn a_seek_does_not_go_through_all_old_versions_to_find_a_new_one() {
        assert_growth(2, |count| {
            let mut chunk = ChunkBuilder::new(0, 0);
            (0..count).for_each(|n| chunk.add(Entry::new(&n.to_be_bytes(), 1, None)));
            chunk.add(Entry::new(b"new", 2, None));
            let mut cursor = ChunkCursor::between(chunk.finish(0).unwrap(), 1, Timestamp::MAX);
            move || {
                cursor.seek_first().unwrap();
                assert!(cursor.entry().is_some());
            }
        });
    }
}
