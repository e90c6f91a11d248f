//! A database in a temporary directory.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mini_mvcc_lsm::{Db, Options};
use tempfile::TempDir;

use super::{TestClock, TestFs};

/// Sizes at which a few hundred writes make many tables.
pub fn tiny() -> Options {
    Options::new().memtable_bytes(8 << 10).table_bytes(2 << 10).block_bytes(128)
}

/// [`tiny`], with no background threads.
pub fn stepped() -> Options {
    tiny().manual_background()
}

/// A new database on a [`TestFs`] and a [`TestClock`].
pub fn open(options: Options) -> (Rig, Db) {
    let (fs, clock) = (TestFs::default(), Arc::new(TestClock::new()));
    let options = options.fs(Arc::new(fs.clone())).clock(clock.clone());
    let rig = Rig { dir: tempfile::tempdir().unwrap(), fs, clock, options };
    let db = rig.open_with(|options| options).unwrap();
    (rig, db)
}

/// What outlives a database handle.
pub struct Rig {
    pub dir: TempDir,
    pub fs: TestFs,
    pub clock: Arc<TestClock>,
    pub options: Options,
}

impl Rig {
    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    pub fn open_with(&self, change: impl FnOnce(Options) -> Options) -> mini_mvcc_lsm::Result<Db> {
        change(self.options.clone()).open(self.path())
    }

    #[track_caller]
    pub fn reopen(&self, db: Db) -> Db {
        db.close().unwrap();
        self.open_with(|options| options).unwrap()
    }

    /// The files with this extension, in order.
    pub fn files(&self, extension: &str) -> Vec<PathBuf> {
        let mut files = files_in(self.path());
        files.retain(|file| file.extension().is_some_and(|found| found == extension));
        files
    }

    /// The size of the directory. Files that go while it is measured count as gone.
    pub fn disk_bytes(&self) -> u64 {
        files_in(self.path())
            .iter()
            .filter_map(|file| file.metadata().ok())
            .map(|file| file.len())
            .sum()
    }
}

/// What a process killed now would leave of `dir`, provided that nothing is writing to it.
pub fn copy_files(dir: &Path) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    for file in files_in(dir) {
        fs::copy(&file, copy.path().join(file.file_name().unwrap())).unwrap();
    }
    copy
}

/// Each file in `dir` with its bytes.
pub fn contents(dir: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    files_in(dir).into_iter().map(|file| (file.clone(), fs::read(file).unwrap())).collect()
}

fn files_in(dir: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}
