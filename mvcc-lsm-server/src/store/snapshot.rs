//! Snapshots: copying the whole state, and replacing it with a copy.
//!
//! No copy is kept. One is made whenever someone asks, by hard links, so deleted data is never held on to.

use std::sync::Arc;

use prost::Message;
use tempfile::TempDir;

use super::{Control, Store, load};
use crate::error::{Error, Result};
use crate::kv::Data;
use crate::record::{AppliedMembership, LogId, Pending, Position};

/// The whole state at one position. Its files go with it.
pub struct Checkpoint {
    /// A closed, durable database.
    pub folder: TempDir,
    pub pending: Pending,
}

impl Checkpoint {
    pub fn applied(&self) -> Option<LogId> {
        self.pending.position.and_then(|position| position.applied)
    }
}

impl Store {
    /// The last applied entry, and the membership as of that.
    pub fn applied_state(&self) -> (Option<LogId>, AppliedMembership) {
        let unstored = self.unstored.lock();
        (unstored.position.applied, self.control().membership.clone())
    }

    /// Copies the present state or a later one. Entries are applied meanwhile.
    pub fn checkpoint(&self) -> Result<Checkpoint> {
        let _alone = self.upkeep.lock();
        let (mut pending, folder) = (self.unstored.lock().pending(), self.directory.temporary()?);
        let revision = self.data().db.checkpoint(folder.path())?;
        if pending.position.is_none_or(|position| position.revision.unsigned_abs() != revision) {
            // A later commit has taken along what was pending.
            let copy = self.options.clone().read_only(true).open(folder.path())?;
            let position = copy
                .find_keyspace(Data::STATE)
                .map(|state| state.get(Data::POSITION))
                .transpose()?;
            let position = position
                .flatten()
                .ok_or_else(|| Error::Damaged("the data has no position".into()))?;
            pending = Pending { position: Some(Position::decode(position)?), rows: Vec::new() };
        }
        Ok(Checkpoint { folder, pending })
    }

    /// The membership that `checkpoint` holds. It fails if that could not be installed.
    pub fn membership_in(&self, checkpoint: &Checkpoint) -> Result<AppliedMembership> {
        let data = Data::open(&self.options.clone().read_only(true), checkpoint.folder.path())?;
        load(&data, Some(checkpoint.pending.clone()))
            .map(|(Control { membership, .. }, _)| membership)
    }

    /// Reads fail while the files are exchanged.
    pub fn install(&self, checkpoint: Checkpoint) -> Result<()> {
        let (_alone, mut unstored) = (self.upkeep.lock(), self.unstored.lock());
        self.data().db.close()?;
        self.directory.install(checkpoint.folder.path(), &checkpoint.pending)?;
        let data = Data::open(&self.options, &self.directory.data())?;
        self.directory.mark_folders()?;
        let (control, loaded) = load(&data, Some(checkpoint.pending))?;
        (*self.control.write(), *unstored) = (control, loaded);
        *self.data.write() = Arc::new(data);
        self.watchers.leap_to(unstored.position.revision);
        self.applied.send_replace(unstored.position.applied);
        Ok(())
    }
}
