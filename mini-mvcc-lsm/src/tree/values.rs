//! Getting from a version to its value, which may lie in a value file.

use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::{Tree, View};
use crate::base::entry::{Put, Stored};
use crate::base::error::Result;
use crate::value::{Reference, Uses, ValueFile};

impl Tree {
    /// The value of a put that was found in this tree.
    #[inline]
    pub(crate) fn load(&self, stored: Stored) -> Result<Put> {
        load(stored, |reference| self.value_file(reference)?.read(reference, true))
    }

    /// The same for one of many, which is kept out of the cache.
    pub(crate) fn load_in_passing(&self, stored: Stored) -> Result<Put> {
        load(stored, |reference| self.value_file(reference)?.read(reference, false))
    }

    pub(crate) fn value_file(&self, reference: &Reference) -> Result<Arc<ValueFile>> {
        let in_tables =
            self.record.levels.all_runs().iter().find_map(|run| run.values.file_of(reference));
        let in_memory =
            || self.memtables().find_map(|memtable| memtable.values().file_of(reference).cloned());
        in_tables.cloned().or_else(in_memory).ok_or_else(|| reference.unlisted())
    }

    /// The value files that its memtables refer to.
    pub(crate) fn unflushed_values(&self) -> Uses {
        let mut all = Uses::default();
        self.memtables().for_each(|memtable| all.add_all(&memtable.values()));
        all
    }
}

impl View {
    pub(crate) fn unflushed_values(&self) -> Uses {
        let mut all = Uses::default();
        self.trees().for_each(|tree| all.add_all(&tree.unflushed_values()));
        all
    }

    /// Every value file that it refers to.
    pub(crate) fn values(&self) -> Uses {
        [self.manifest.values(), self.unflushed_values()].iter().collect()
    }

    /// The size of those files. Those that tables refer to do not grow any more.
    pub(crate) fn value_file_bytes(&self) -> u64 {
        let (flushed, bytes) = self.flushed_values.get_or_init(|| {
            let files = self.manifest.values();
            let bytes = files.file_bytes();
            (files, bytes)
        });
        let unflushed = self.unflushed_values();
        let others = unflushed.files().filter(|file| !flushed.contains(file.number()));
        others.fold(*bytes, |sum, file| sum.saturating_add(file.len()))
    }
}

#[inline]
fn load(mut stored: Stored, read: impl FnOnce(&Reference) -> Result<Bytes>) -> Result<Put> {
    let (ts, entry) = (stored.ts, stored.entry());
    let (deadline, skipped) = (entry.deadline(), entry.value.len() - entry.payload().len());
    if let Some(reference) = Reference::of(entry)? {
        return Ok(Put { ts, deadline, value: read(&reference)? });
    }
    stored.value.advance(skipped);
    Ok(Put { ts, deadline, value: stored.value })
}
