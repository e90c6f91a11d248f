//! Keeping the engine from taking a timestamp that the user means to choose.
//!
//! An idle database makes an empty commit only if that frees the space of expired values. It frees
//! none while a reader holds the latest commit, since that reader keeps all that is visible there.
//! Unlike the stored option, this needs no reopening and ends with the process, however that ends.

use mini_mvcc_lsm::{Db, KeyRange, Snapshot, Timestamp};

use crate::failure::Result;

pub struct ExpiryHold<'a> {
    db: &'a Db,
    latest: Snapshot,
}

impl<'a> ExpiryHold<'a> {
    pub fn new(db: &'a Db) -> Self {
        Self { db, latest: db.snapshot() }
    }

    /// Makes a commit, and holds that one from then on.
    pub fn commit(&mut self, commit: impl FnOnce() -> Result<Timestamp>) -> Result<Timestamp> {
        // A feed holds every later commit too, and so the new one until it has its snapshot.
        let _feed = self.db.all_changes(KeyRange::default(), self.db.latest_ts())?;
        let ts = commit()?;
        self.latest = self.db.snapshot();
        Ok(ts)
    }
}
