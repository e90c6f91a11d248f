//! Commits of any size, written straight into tables.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use super::{Db, Keyspace};
use crate::base::clock::to_millis;
use crate::base::deadline::{Deadline, Expiry};
use crate::base::entry::Content;
use crate::base::error::{Error, Result};
use crate::base::key::{Timestamp, compare_keys};
use crate::base::keyspace::KeyspaceId;
use crate::base::message::{Message, new_message};
use crate::batch::{Payload, point_size};
use crate::commit::Request;
use crate::engine::Engine;
use crate::table::{RunWriter, Table};

const MOST_OPEN_RUNS: usize = 8;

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
        self.default.ingest(rows)
    }

    /// Starts an [`ingest`](Self::ingest) that is fed row by row, and can delete keys and choose its
    /// timestamp.
    pub fn begin_ingest(&self) -> Result<Ingest> {
        self.default.begin_ingest()
    }
}

impl Keyspace {
    /// As [`Db::ingest`], in this keyspace.
    pub fn ingest<K, V>(&self, rows: impl IntoIterator<Item = (K, V)>) -> Result<Timestamp>
    where
        K: AsRef<[u8]>,
        V: AsRef<[u8]>,
    {
        let mut ingest = self.begin_ingest()?;
        rows.into_iter().try_for_each(|(key, value)| ingest.put(key, value))?;
        ingest.commit()
    }

    /// As [`Db::begin_ingest`], in this keyspace.
    pub fn begin_ingest(&self) -> Result<Ingest> {
        self.check()?;
        Ingest::begin(&self.engine, self.state.id)
    }
}

/// A commit of any size in the making. Nothing of it is visible until it commits, and dropping it
/// abandons it. After one failed call, every later one fails the same way.
#[must_use = "nothing is written until `commit`"]
pub struct Ingest {
    engine: Arc<Engine>,
    /// The keyspace that it was begun on.
    home: KeyspaceId,
    runs: Result<Runs>,
    time: Option<SystemTime>,
    pub(crate) message: Option<Message>,
}

impl Ingest {
    pub(crate) fn begin(engine: &Arc<Engine>, home: KeyspaceId) -> Result<Self> {
        engine.check_writable()?;
        Ok(Self {
            engine: engine.clone(),
            home,
            runs: Ok(Runs::default()),
            time: None,
            message: None,
        })
    }

    /// Adds a row. Its key must be above every key so far.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.add(self.home, key.as_ref(), Some(value.as_ref()))
    }

    /// Adds a row that expires, as [`Db::put_expiring`] does.
    pub fn put_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        self.add_until(self.home, key.as_ref(), value.as_ref(), expiry.into())
    }

    /// Adds a delete. Its key must be above every key so far.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.add(self.home, key.as_ref(), None)
    }

    /// The same calls, aimed at `keyspace`. Keys must rise within each keyspace. It is quickest to
    /// feed one keyspace after another.
    pub fn on(&mut self, keyspace: &Keyspace) -> IngestOn<'_> {
        if self.runs.is_ok()
            && let Err(error) = self.engine.check_keyspace(&keyspace.state)
        {
            self.runs = Err(error);
        }
        IngestOn { ingest: self, keyspace: keyspace.state.id }
    }

    /// Dates the commit, as [`WriteBatch::time`](crate::WriteBatch::time) does.
    pub fn time(&mut self, time: SystemTime) -> &mut Self {
        self.time = Some(time);
        self
    }

    /// Gives the commit a message, as [`WriteBatch::message`](crate::WriteBatch::message) does.
    pub fn message(&mut self, text: impl AsRef<str>) -> &mut Self {
        match new_message(text.as_ref()) {
            Ok(message) => self.message = message,
            Err(error) if self.runs.is_ok() => self.runs = Err(error),
            Err(_) => {}
        }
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

    pub(crate) fn add<'a>(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        content: impl Into<Content<'a>>,
    ) -> Result<()> {
        let content = content.into();
        let runs = self.runs.as_mut().map_err(|error| error.clone())?;
        let mut add = || {
            self.engine.committer()?;
            point_size(key, content)?;
            let run = runs.writer(&self.engine, keyspace)?;
            if run.last_key().is_some_and(|last| compare_keys(key, last).is_le()) {
                return Err(Error::OutOfOrder { key: Bytes::copy_from_slice(key) });
            }
            // The timestamp is not known yet. The manifest will supply it.
            run.add_content(key, 0, content)
        };
        add().inspect_err(|error| self.runs = Err(error.clone()))
    }

    fn add_until(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        value: &[u8],
        expiry: Expiry,
    ) -> Result<()> {
        self.runs.as_ref().map_err(Error::clone)?;
        let deadline = Deadline::new(expiry).inspect_err(|error| self.runs = Err(error.clone()))?;
        self.add(keyspace, key, Content::put(value, Some(deadline)))
    }

    pub(crate) fn commit_with(self, request: Request<'_>) -> Result<Timestamp> {
        let runs = self.runs?;
        let committer = self.engine.committer()?;
        self.engine.view().check_alive(self.home)?;
        let tables = runs.finish()?;
        let request = Request { time: self.time.map(to_millis), ..request };
        committer.commit(Payload::Tables(&tables, self.message.as_ref()), &request)
    }
}

/// An [`Ingest`], aimed at one keyspace.
#[derive(Debug)]
#[must_use = "only calls on this value go to the keyspace"]
pub struct IngestOn<'a> {
    ingest: &'a mut Ingest,
    keyspace: KeyspaceId,
}

impl IngestOn<'_> {
    /// Adds a row. Its key must be above every key of this keyspace so far.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.ingest.add(self.keyspace, key.as_ref(), Some(value.as_ref()))
    }

    /// As [`Ingest::put_expiring`].
    pub fn put_expiring(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<()> {
        self.ingest.add_until(self.keyspace, key.as_ref(), value.as_ref(), expiry.into())
    }

    /// Adds a delete. Its key must be above every key of this keyspace so far.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.ingest.add(self.keyspace, key.as_ref(), None)
    }
}

/// The run of each keyspace. Only a few have a table under way, since that takes a descriptor, a
/// thread and buffers.
#[derive(Default)]
struct Runs {
    /// The one that was used last is last.
    open: Vec<(KeyspaceId, RunWriter)>,
    paused: BTreeMap<KeyspaceId, RunWriter>,
}

impl Runs {
    #[inline]
    fn writer(&mut self, engine: &Engine, keyspace: KeyspaceId) -> Result<&mut RunWriter> {
        if self.open.last().is_none_or(|(id, _)| *id != keyspace) {
            self.switch_to(engine, keyspace)?;
        }
        let last = self.open.len() - 1;
        Ok(&mut self.open[last].1)
    }

    fn switch_to(&mut self, engine: &Engine, keyspace: KeyspaceId) -> Result<()> {
        let open = self.open.iter().position(|(id, _)| *id == keyspace);
        let run = open.map(|at| self.open.remove(at).1).or_else(|| self.paused.remove(&keyspace));
        self.open.push((keyspace, run.unwrap_or_else(|| engine.run_writer(keyspace))));
        if self.open.len() > MOST_OPEN_RUNS {
            let (id, run) = self.open.remove(0);
            self.paused.entry(id).or_insert(run).pause()?;
        }
        Ok(())
    }

    /// By keyspace, and then by key.
    fn finish(mut self) -> Result<Vec<Arc<Table>>> {
        self.paused.extend(self.open);
        let runs = self.paused.into_values().map(RunWriter::finish);
        Ok(runs.collect::<Result<Vec<_>>>()?.concat())
    }
}

impl fmt::Debug for Ingest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ingest").finish_non_exhaustive()
    }
}
