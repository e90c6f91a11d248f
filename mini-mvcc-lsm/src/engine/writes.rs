//! The calls that commit.

use super::Engine;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceId;
use crate::batch::WriteBatch;
use crate::commit::Committer;
use crate::table::RunWriter;

impl Engine {
    /// What takes commits and locks, if this handle may write.
    #[inline]
    pub(crate) fn committer(&self) -> Result<&Committer> {
        Ok(&self.writer()?.committer)
    }

    #[inline]
    pub(crate) fn write(&self, batch: WriteBatch, ts: Option<Timestamp>) -> Result<Timestamp> {
        batch.named.values().try_for_each(|keyspace| self.check_keyspace(keyspace))?;
        self.committer()?.write(batch, ts)
    }

    /// Fails unless a write could be made now.
    pub(crate) fn check_writable(&self) -> Result<()> {
        self.writer()?;
        self.health.check_writable()
    }

    /// A number that no other owner of locks has had since the database was opened.
    pub(crate) fn next_owner_id(&self) -> u64 {
        self.owner_ids.next()
    }

    /// Starts the tables of an ingest.
    pub(crate) fn run_writer(&self, keyspace: KeyspaceId) -> RunWriter {
        let mut run = RunWriter::new(self.tables.clone(), keyspace, self.config.sizes().table);
        run.use_thread = self.config.background_threads;
        run
    }

    pub(crate) fn sync_log(&self) -> Result<()> {
        self.writer()?.pipeline.sync()
    }
}
