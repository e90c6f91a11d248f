//! Merging sources into one order.

use std::cmp::Ordering;

use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::{Position, Timestamp, compare_positions, first_of};
use crate::base::range::{KeyRange, successor};
use crate::base::source::Source;

/// Skipping this few versions is quicker by stepping than by a seek.
const STEPS_BEFORE_SEEKING: usize = 4;

/// Every version of all its sources, travelling one way at a time as a [`Source`] does.
pub(crate) struct Merge<S> {
    sources: Vec<S>,
    /// A binary heap of the sources that are on an entry. The one to come next is first.
    heap: Vec<Node>,
    forward: bool,
}

#[derive(Clone, Copy)]
struct Node {
    /// The first 16 bytes of the source's key, which settle most comparisons without it.
    head: u128,
    source: usize,
}

impl<S: Source> Merge<S> {
    pub(crate) fn new(sources: Vec<S>) -> Self {
        Self { heap: Vec::with_capacity(sources.len()), sources, forward: true }
    }

    #[inline(always)]
    pub(crate) fn entry(&self) -> Option<Entry<'_>> {
        self.sources[self.heap.first()?.source].entry()
    }

    /// See [`Source::until`].
    #[inline]
    pub(crate) fn until(&self) -> Option<Timestamp> {
        self.sources[self.heap.first()?.source].until()
    }

    /// Which of the sources the entry comes from.
    pub(crate) fn source(&self) -> Option<usize> {
        self.heap.first().map(|node| node.source)
    }

    /// Leaves it on no entry, until a seek.
    pub(crate) fn clear(&mut self) {
        self.heap.clear();
    }

    pub(crate) fn seek_first(&mut self) -> Result<()> {
        self.seek(first_of(&[]))
    }

    pub(crate) fn seek(&mut self, target: Position<'_>) -> Result<()> {
        self.restart(true, |source| source.seek(target))
    }

    pub(crate) fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        self.restart(false, |source| source.seek_before(end))
    }

    #[inline(always)]
    pub(crate) fn next(&mut self) -> Result<()> {
        self.move_first(S::next)
    }

    pub(crate) fn prev(&mut self) -> Result<()> {
        self.move_first(S::prev)
    }

    /// Goes on to `target`, moving only the sources that are still before it.
    pub(crate) fn forward_to(&mut self, target: Position<'_>) -> Result<()> {
        let mut steps = 0;
        while self.entry().is_some_and(|entry| compare_positions(entry.position(), target).is_lt())
        {
            steps += 1;
            self.move_first(|source| {
                if steps <= STEPS_BEFORE_SEEKING { source.next() } else { source.seek(target) }
            })?;
        }
        Ok(())
    }

    /// Leaps over versions in `range` that are older than `ts`, as far as each source can tell where
    /// they end.
    pub(crate) fn skip_older(&mut self, ts: Timestamp, range: &KeyRange) -> Result<()> {
        for Node { source: index, .. } in std::mem::take(&mut self.heap) {
            let source = &mut self.sources[index];
            if let Some(entry) = source.entry().filter(|entry| range.contains(entry.key)) {
                let newer = source.next_newer(ts, self.forward)?.filter(|key| range.contains(key));
                match (self.forward, newer, range.end()) {
                    (_, Some(key), _) if key == entry.key => {}
                    (true, Some(key), _) => source.seek(first_of(&key))?,
                    (true, None, Some(end)) => source.seek(first_of(end))?,
                    (true, None, None) => continue,
                    (false, Some(key), _) => source.seek_before(Some(&successor(&key)))?,
                    (false, None, _) => source.seek_before(Some(range.start()))?,
                }
            }
            self.heap
                .extend(source.entry().map(|entry| Node { head: head(entry.key), source: index }));
        }
        self.heapify();
        Ok(())
    }

    fn restart(&mut self, forward: bool, seek: impl Fn(&mut S) -> Result<()>) -> Result<()> {
        self.forward = forward;
        self.heap.clear();
        for (index, source) in self.sources.iter_mut().enumerate() {
            seek(source)?;
            self.heap
                .extend(source.entry().map(|entry| Node { head: head(entry.key), source: index }));
        }
        self.heapify();
        Ok(())
    }

    #[inline(always)]
    fn move_first(&mut self, step: impl FnOnce(&mut S) -> Result<()>) -> Result<()> {
        let alone = self.heap.len() == 1;
        let Some(first) = self.heap.first_mut() else { return Ok(()) };
        let source = &mut self.sources[first.source];
        step(source)?;
        // A lone source needs no ordering, and says for itself when it has ended.
        if !alone {
            match source.entry() {
                Some(entry) => first.head = head(entry.key),
                None => _ = self.heap.swap_remove(0),
            }
            self.sift_down(0);
        }
        Ok(())
    }

    fn heapify(&mut self) {
        (0..self.heap.len() / 2).rev().for_each(|at| self.sift_down(at));
    }

    #[inline]
    fn sift_down(&mut self, mut at: usize) {
        let node = self.heap[at];
        while let Some(&left) = self.heap.get(2 * at + 1) {
            let right_first =
                self.heap.get(2 * at + 2).is_some_and(|&right| self.comes_before(right, left));
            let child = 2 * at + 1 + usize::from(right_first);
            if !self.comes_before(self.heap[child], node) {
                break;
            }
            self.heap[at] = self.heap[child];
            at = child;
        }
        self.heap[at] = node;
    }

    #[inline(always)]
    fn comes_before(&self, a: Node, b: Node) -> bool {
        let is_less =
            if a.head == b.head { self.compare_whole(a, b).is_lt() } else { a.head < b.head };
        is_less == self.forward
    }

    fn compare_whole(&self, a: Node, b: Node) -> Ordering {
        let entries = self.sources[a.source].entry().zip(self.sources[b.source].entry());
        entries.map_or(Ordering::Equal, |(a, b)| compare_positions(a.position(), b.position()))
    }
}

#[inline]
fn head(key: &[u8]) -> u128 {
    u128::from_be_bytes(key.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 16];
        padded[..key.len()].copy_from_slice(key);
        padded
    }))
}
