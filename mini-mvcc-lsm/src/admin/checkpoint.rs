//! Backups.

use std::path::Path;

use super::target::Target;
use crate::base::config::Config;
use crate::base::error::Result;
use crate::base::key::{ReadAt, Timestamp};
use crate::db::Db;

impl Db {
    /// Makes `dir`, which must be absent or empty, a database equal to this one, with its history,
    /// pins and retention. Writes go on meanwhile. Returns the copy's latest timestamp.
    ///
    /// Tables and finished value files are hard-linked where possible, which is quick and takes no space, but shares the disk's
    /// fate. An interrupted copy refuses to open, with [`IncompleteCopy`](crate::Error::IncompleteCopy).
    /// After a failure `dir` is empty again. For [`Stale`](crate::Error::Stale), refresh and try once more.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path().join("db"))?;
    /// db.put("a", "1")?;
    /// db.checkpoint(dir.path().join("backup"))?;
    /// let backup = mini_mvcc_lsm::Db::open(dir.path().join("backup"))?;
    /// assert_eq!(backup.get("a")?.unwrap(), "1");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn checkpoint(&self, dir: impl AsRef<Path>) -> Result<Timestamp> {
        let engine = &self.engine;
        engine.check_open()?;
        let latest = self.latest_ts();
        // The view keeps its files on disk. Its manifest may be ahead of `latest`, and then sets the pace.
        let view = engine.view();
        let reached_time = engine.reached_time();
        let ts = latest.max(view.manifest.durable_ts());
        let last_value_file = view.manifest.values().files().next_back().map(|file| file.number());
        let unused_number = view
            .manifest
            .files()
            .map(|file| file.name.number)
            .chain(last_value_file)
            .max()
            .unwrap_or(0)
            + 1;
        let fs = engine.dir().fs.clone();
        // It only writes, and the source may have as many files open as it is allowed.
        let config = Config { max_open_files: 1, ..engine.config().clone() };
        let target = Target::create(fs, dir.as_ref(), &config, unused_number)?;
        target
            .discarding_on_failure(target.finish(&view, ReadAt { ts, time: reached_time }, true))
            .map(|()| ts)
    }
}
