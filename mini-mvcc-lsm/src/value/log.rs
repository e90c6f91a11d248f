//! The value files that commits append to.
//!
//! A commit writes its large values before it takes the write lock, so small commits do not wait for
//! that. One that is to be synced also makes them durable first. The others leave that to the next sync
//! of the log, which sees to them before the log itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Encoded, Reference, Uses, ValueFile, ValueFiles, ValueWriter};
use crate::base::error::Result;

pub(crate) struct ValueLog {
    pub threshold: usize,
    writer: Mutex<ValueWriter>,
    /// The files that logged commits need, each with how far, where that is not durable yet.
    unsynced: Mutex<BTreeMap<u64, (Arc<ValueFile>, u64)>>,
}

impl ValueLog {
    pub(crate) fn new(files: &Arc<ValueFiles>) -> Self {
        let writer = Mutex::new(ValueWriter::new(files.clone()));
        Self { threshold: files.threshold, writer, unsynced: Mutex::default() }
    }

    /// Goes on in `file`, which no table may name.
    pub(crate) fn reopen(&self, file: &Arc<ValueFile>) -> Result<()> {
        self.writer.lock().reopen(file)
    }

    pub(crate) fn append(&self, value: &[u8]) -> Result<(Arc<ValueFile>, Reference)> {
        let encoded = Encoded::new(value);
        self.writer.lock().append(&encoded)
    }

    /// Notes what a commit needs, before it goes into the log.
    pub(crate) fn note_logged(&self, values: &Uses) {
        for used in values.iter().filter(|used| !used.file.is_durable(used.end)) {
            let mut unsynced = self.unsynced.lock();
            let (_, end) =
                unsynced.entry(used.file.number()).or_insert_with(|| (used.file.clone(), 0));
            *end = used.end.max(*end);
        }
    }

    /// Makes the values of every logged commit durable.
    pub(crate) fn persist(&self) -> Result<()> {
        let unsynced = Vec::from_iter(self.unsynced.lock().values().cloned());
        unsynced.iter().try_for_each(|(file, end)| file.persist(*end))
    }

    /// Finishes the files of a write buffer that is about to be flushed. None changes from then on.
    pub(crate) fn finish(&self, values: &Uses) -> Result<()> {
        if !values.is_empty() {
            self.writer.lock().seal();
        }
        values.files().try_for_each(|file| file.finish())
    }

    /// After a failure, once every commit is in tables: starts afresh in a new file.
    pub(crate) fn reset(&self) {
        self.writer.lock().seal();
        self.unsynced.lock().clear();
    }

    /// Lets go of the files that it has no more use for.
    pub(crate) fn release(&self) {
        self.unsynced.lock().retain(|_, (file, end)| !file.is_durable(*end));
        self.writer.try_lock().iter_mut().for_each(|writer| writer.seal_if_unused());
    }
}
