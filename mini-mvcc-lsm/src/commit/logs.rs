//! The supply of new logs.
//!
//! The manifest names a log before anything is written to it, so a missing one is always noticed.
//! That takes several syncs, which the background does ahead of time.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::error::Result;
use crate::fs::{Directory, FileKind};
use crate::manifest::LogRecord;
use crate::tree::Catalog;
use crate::wal;

pub(crate) struct Logs {
    dir: Arc<Directory>,
    catalog: Arc<Catalog>,
    spare: Mutex<Option<wal::Writer>>,
}

impl Logs {
    pub(crate) fn new(dir: Arc<Directory>, catalog: Arc<Catalog>) -> Self {
        Self { dir, catalog, spare: Mutex::new(None) }
    }

    /// Readies the next log, and says whether there was none ready.
    pub(crate) fn prepare(&self) -> Result<bool> {
        let mut spare = self.spare.lock();
        let was_missing = spare.is_none();
        if was_missing {
            *spare = Some(self.create()?);
        }
        Ok(was_missing)
    }

    /// The next log, made now if need be.
    pub(crate) fn take(&self) -> Result<wal::Writer> {
        let mut spare = self.spare.lock();
        spare.take().map_or_else(|| self.create(), Ok)
    }

    /// Forgets the next log, which a failure may have harmed. The next flush removes it.
    pub(super) fn discard_spare(&self) {
        *self.spare.lock() = None;
    }

    fn create(&self) -> Result<wal::Writer> {
        let (file, handle) = self.dir.create_numbered(FileKind::Log)?;
        let log = wal::Writer::create(file.clone(), handle)?;
        self.catalog.commit(|manifest| {
            manifest.logs.push(LogRecord { file, closed_len: log.len() });
            Ok(())
        })?;
        Ok(log)
    }
}
