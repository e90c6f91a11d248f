//! The bytes of one file: what reads see, and what is safe.

use std::collections::BTreeSet;
use std::sync::Arc;

use fastrand::Rng;

#[derive(Clone, Default)]
pub struct Content {
    visible: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
    unsynced: Vec<Change>,
}

#[derive(Clone)]
enum Change {
    Write { offset: usize, bytes: Arc<[u8]> },
    Truncate(usize),
}

impl Content {
    pub fn synced(bytes: Arc<Vec<u8>>) -> Self {
        Self { visible: bytes.clone(), durable: bytes, unsynced: Vec::new() }
    }

    pub fn visible(&self) -> &[u8] {
        &self.visible
    }

    pub fn durable(&self) -> Arc<Vec<u8>> {
        self.durable.clone()
    }

    pub fn is_dirty(&self) -> bool {
        !self.unsynced.is_empty()
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.change(Change::Write { offset, bytes: bytes.into() });
    }

    pub fn truncate(&mut self, size: usize) {
        self.change(Change::Truncate(size));
    }

    fn change(&mut self, change: Change) {
        change.apply(Arc::make_mut(&mut self.visible));
        self.unsynced.push(change);
    }

    pub fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            change.apply(Arc::make_mut(&mut self.durable));
        }
    }

    /// As on Linux, the pages that did not arrive count as clean: reads still see them, and no later
    /// sync writes them.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        self.durable = self.torn(rng);
        self.unsynced.clear();
    }

    /// What is on the disk if each page was last written back at a moment of its own.
    pub fn torn(&self, rng: &mut Rng) -> Arc<Vec<u8>> {
        if !self.is_dirty() || rng.u8(..5) == 0 {
            return self.durable();
        }
        let page_bytes = [16, 64, 512, 4096][rng.usize(..4)];
        let changes = self.unsynced.len();
        let pages: BTreeSet<_> = self.unsynced.iter().flat_map(|c| c.pages(page_bytes)).collect();
        let one_in = [2, 8, pages.len().max(1)][rng.usize(..3)];
        // For each page, how many of the changes it has seen.
        let mut seen = vec![changes; pages.last().map_or(0, |last| last + 1)];
        for page in pages {
            if rng.usize(..one_in) == 0 {
                seen[page] = rng.usize(..changes);
            }
        }

        let mut disk = self.durable.to_vec();
        let exposes_junk = rng.u8(..4) == 0;
        let mut shortest = disk.len();
        for (index, change) in self.unsynced.iter().enumerate() {
            match change {
                Change::Truncate(_) if rng.bool() => {}
                Change::Truncate(size) => {
                    change.apply(&mut disk);
                    shortest = shortest.min(*size);
                }
                Change::Write { offset, bytes } => {
                    let (old_end, end) = (disk.len(), offset + bytes.len());
                    disk.resize(old_end.max(end), 0);
                    if exposes_junk {
                        rng.fill(&mut disk[old_end..]);
                    }
                    for page in change.pages(page_bytes).filter(|&page| index < seen[page]) {
                        let from = (page * page_bytes).max(*offset);
                        let to = ((page + 1) * page_bytes).min(end);
                        disk[from..to].copy_from_slice(&bytes[from - offset..to - offset]);
                    }
                }
            }
        }
        if rng.u8(..3) == 0 {
            disk.truncate(rng.usize(shortest..=disk.len()));
        }
        Arc::new(disk)
    }
}

impl Change {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Truncate(size) => file.resize(*size, 0),
            Self::Write { offset, bytes } => {
                let end = offset + bytes.len();
                file.resize(file.len().max(end), 0);
                file[*offset..end].copy_from_slice(bytes);
            }
        }
    }

    fn pages(&self, page_bytes: usize) -> std::ops::Range<usize> {
        match self {
            Self::Write { offset, bytes } if !bytes.is_empty() => {
                offset / page_bytes..(offset + bytes.len()).div_ceil(page_bytes)
            }
            _ => 0..0,
        }
    }
}
