//! Commits of any size, written straight into tables.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use super::Db;
use crate::base::clock::to_millis;
use crate::base::error::{Error, Limit, Result};
use crate::base::key::{Entry, Timestamp, compare_keys};
use crate::batch::Payload;
use crate::commit::Request;
use crate::engine::Engine;
use crate::table::RunWriter;

impl Db {
    /// Loads `rows`, whose keys must rise, as one atomic and durable commit of any size. Rows out of
    /// order are refused and change nothing.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// db.ingest((0..1000u32).map(|n| (n.to_be_bytes(), n.to_string())))?;
    /// assert_eq!(db.get(7u32.to_be_bytes())?.unwrap(), "7");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn ingest<K, V>(&self, rows: impl IntoIterator<Item = (K, V)>) -> Result<Timestamp>
    where
        K: AsRef<[u8]>,
        V: AsRef<[u8]>,
    {
        let mut ingest = self.begin_ingest()?;
        rows.into_iter().try_for_each(|(key, value)| ingest.put(key, value))?;
        ingest.commit()
    }

    /// Starts an [`ingest`](Self::ingest) that is fed row by row, and can delete keys and choose its
    /// timestamp.
    pub fn begin_ingest(&self) -> Result<Ingest> {
        self.engine.check_writable()?;
        let run = self.engine.run_writer(self.engine.default_keyspace().id);
        Ok(Ingest { engine: self.engine.clone(), run: Ok(run), time: None })
    }
}

/// A commit of any size in the making. Nothing of it is visible until it commits, and dropping it
/// abandons it. After one failed call, every later one fails the same way.
#[must_use = "nothing is written until `commit`"]
pub struct Ingest {
    engine: Arc<Engine>,
    run: Result<RunWriter>,
    time: Option<SystemTime>,
}

impl Ingest {
    /// Adds a row. Its key must be above every key so far.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.add(key.as_ref(), Some(value.as_ref()))
    }

    /// Adds a delete. Its key must be above every key so far.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.add(key.as_ref(), None)
    }

    /// Dates the commit, as [`WriteBatch::time`](crate::WriteBatch::time) does.
    pub fn time(&mut self, time: SystemTime) -> &mut Self {
        self.time = Some(time);
        self
    }

    /// Commits at the next timestamp, and returns it.
    pub fn commit(self) -> Result<Timestamp> {
        self.commit_with(Request::default())
    }

    /// Commits at `ts`, which must be above every timestamp so far.
    pub fn commit_at(self, ts: Timestamp) -> Result<Timestamp> {
        self.commit_with(Request { ts: Some(ts), ..Request::default() })
    }

    pub(crate) fn add(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let run = self.run.as_mut().map_err(|error| error.clone())?;
        let mut add = || {
            self.engine.committer()?;
            Limit::Key.check(key.len())?;
            Limit::Value.check(value.map_or(0, <[u8]>::len))?;
            if run.last_key().is_some_and(|last| compare_keys(key, last).is_le()) {
                return Err(Error::OutOfOrder { key: Bytes::copy_from_slice(key) });
            }
            // The timestamp is not known yet. The manifest will supply it.
            run.add(Entry::new(key, 0, value))
        };
        add().inspect_err(|error| self.run = Err(error.clone()))
    }

    pub(crate) fn commit_with(self, request: Request<'_>) -> Result<Timestamp> {
        let run = self.run?;
        let committer = self.engine.committer()?;
        let tables = run.finish()?;
        let request = Request { time: self.time.map(to_millis), ..request };
        committer.commit(Payload::Tables(&tables), &request)
    }
}

impl fmt::Debug for Ingest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ingest").finish_non_exhaustive()
    }
}
