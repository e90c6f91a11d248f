//! The calls that find, create and drop keyspaces.

use std::sync::Arc;

use super::Engine;
use crate::base::error::{Error, Result};
use crate::base::key::{ReadAt, Timestamp};
use crate::base::keyspace::{DEFAULT_ID, KeyspaceState};
use crate::base::message::Message;
use crate::base::range::KeyRange;
use crate::tree::Rows;

impl Engine {
    #[inline]
    pub(crate) fn default_keyspace(&self) -> &Arc<KeyspaceState> {
        &self.views.default_keyspace
    }

    pub(crate) fn find_keyspace(&self, name: &str) -> Option<Arc<KeyspaceState>> {
        self.views.current().find(name).cloned()
    }

    /// Finds the keyspace, or creates it durably.
    pub(crate) fn keyspace(&self, name: &str) -> Result<Arc<KeyspaceState>> {
        self.check_open()?;
        if let Some(found) = self.find_keyspace(name) {
            return Ok(found);
        }
        let writer = self.writer()?;
        let _alone = writer.keyspace_changes.lock();
        if self.find_keyspace(name).is_none() {
            // The name may still be in the manifest. While writes go on, every drop so far is durable.
            let drops = self.views.current().pending_drops.clone();
            self.change_manifest(|manifest| {
                drops.iter().for_each(|dropped| manifest.keyspaces.remove(dropped));
                manifest.keyspaces.create(manifest.keyspaces.next_id, name);
                Ok(())
            })?;
        }
        self.existing_keyspace(name)
    }

    pub(crate) fn drop_keyspace(&self, name: &str, message: Option<Message>) -> Result<Timestamp> {
        let writer = self.writer()?;
        let _alone = writer.keyspace_changes.lock();
        let keyspace = self.existing_keyspace(name)?;
        if keyspace.id == DEFAULT_ID {
            let reason = "it cannot be dropped; a range delete empties it".to_owned();
            return Err(Error::InvalidKeyspaceName { name: name.to_owned(), reason });
        }
        self.check_unpinned(&keyspace)?;
        let dropped = writer
            .committer
            .drop_keyspace(keyspace.id, message, |tree| self.readers.begin_drop(tree));
        self.readers.end_drop();
        writer.jobs.signals.cleanup.raise();
        dropped
    }

    fn existing_keyspace(&self, name: &str) -> Result<Arc<KeyspaceState>> {
        self.find_keyspace(name).ok_or_else(|| Error::NoSuchKeyspace { name: name.to_owned() })
    }

    /// Fails if a pin sees a row of `keyspace`.
    fn check_unpinned(&self, keyspace: &Arc<KeyspaceState>) -> Result<()> {
        let view = self.view();
        let pins = view.manifest.pins.starting_at(0);
        for (name, pin) in pins.filter(|(_, pin)| !pin.lacking.contains(keyspace.id)) {
            let at = ReadAt { ts: pin.ts, time: view.read_time(pin.ts, pin.time)? };
            let mut rows =
                view.with_tree(keyspace, |tree| Rows::new(tree, KeyRange::default(), at));
            rows.next()?;
            if rows.key().is_some() {
                return Err(Error::KeyspacePinned {
                    name: keyspace.name.clone(),
                    pin: name.to_owned(),
                });
            }
        }
        Ok(())
    }

    /// Fails unless this database is open, and `keyspace` is one of its own that has not been dropped.
    #[inline]
    pub(crate) fn check_keyspace(&self, keyspace: &KeyspaceState) -> Result<()> {
        self.check_open()?;
        if keyspace.database.id != self.default_keyspace().database.id {
            return Err(Error::ForeignKeyspace { name: keyspace.name.clone() });
        }
        keyspace.check_alive()
    }
}
