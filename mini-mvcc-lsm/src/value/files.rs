//! The value files of one directory, each as one object however many tables and memtables use it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::file::{HEADER_BYTES, header};
use super::{ValueCache, ValueFile, read_id};
use crate::base::config::Config;
use crate::base::error::{Error, Result};
use crate::fs::{Directory, FileKind, FileName};
use crate::util::metrics::Counter;

pub(crate) struct ValueFiles {
    dir: Arc<Directory>,
    cache: Arc<dyn ValueCache>,
    /// A value of this size or more belongs in one.
    pub threshold: usize,
    /// The size at which one ends.
    pub file_bytes: u64,
    pub bytes_written: Counter,
    by_number: Mutex<BTreeMap<u64, Weak<ValueFile>>>,
}

impl ValueFiles {
    pub(crate) fn new(dir: Arc<Directory>, cache: Arc<dyn ValueCache>, config: &Config) -> Self {
        let (threshold, file_bytes) =
            (config.large_value_bytes, config.sizes().table.saturating_mul(4));
        Self {
            dir,
            cache,
            threshold,
            file_bytes,
            bytes_written: Counter::default(),
            by_number: Mutex::default(),
        }
    }

    /// The file of this number. One that is not in use yet stays on disk when it is dropped.
    pub(crate) fn get(&self, number: u64) -> Arc<ValueFile> {
        let mut by_number = self.by_number.lock();
        by_number.get(&number).and_then(Weak::upgrade).unwrap_or_else(|| {
            let stored = self.dir.adopt(FileName { number, kind: FileKind::Values });
            add(&mut by_number, ValueFile::new(stored, self.cache.clone()))
        })
    }

    /// Those that anything holds.
    pub(crate) fn in_use(&self) -> Vec<Arc<ValueFile>> {
        self.by_number.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn create(&self) -> Result<Arc<ValueFile>> {
        let ((stored, handle), id) =
            (self.dir.create_numbered(FileKind::Values)?, self.dir.fs.unique_id());
        handle.write_all(&header(id), 0)?;
        let file = ValueFile::new(stored, self.cache.clone());
        file.set_id(id);
        file.extend(HEADER_BYTES, false);
        *file.writable.write() = Some(Arc::new(handle));
        Ok(add(&mut self.by_number.lock(), file))
    }

    /// For the writer, once it has loaded the database: from now on a file goes with its last user.
    pub(crate) fn take_over(&self) -> Result<()> {
        for file in self.in_use() {
            self.dir.skip_numbers_below(file.number() + 1);
            if file.id() == 0 {
                match file.handle().and_then(|handle| Ok((handle.size()?, read_id(&handle)?))) {
                    Ok((size, id)) => {
                        file.extend(size, false);
                        file.set_id(id);
                    }
                    // That is an error for those who read its values, and for no one else.
                    Err(Error::Corruption { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
            file.stored.set_keep(false);
        }
        Ok(())
    }

    /// Fails if someone has taken away a file that is being written.
    pub(crate) fn check_in_place(&self) -> Result<()> {
        self.in_use().iter().try_for_each(|file| file.check_unless_busy())
    }
}

fn add(by_number: &mut BTreeMap<u64, Weak<ValueFile>>, file: ValueFile) -> Arc<ValueFile> {
    // Seldom enough to cost nothing, and often enough to keep the dead ones few.
    if by_number.len().is_power_of_two() {
        by_number.retain(|_, file| file.strong_count() > 0);
    }
    let file = Arc::new(file);
    by_number.insert(file.number(), Arc::downgrade(&file));
    file
}
