//! The calls that look after the database: background work on demand, retention and pins.

use super::Engine;
use crate::base::config::Retention;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::{DEFAULT_ID, KeyspaceId, KeyspaceState};
use crate::base::range::KeyRange;
use crate::manifest::{Manifest, PinRecord};
use crate::mvcc::{ReaderKind, Scope};

impl Engine {
    pub(crate) fn flush(&self) -> Result<()> {
        self.writer()?.jobs.flush()
    }

    pub(crate) fn compact(&self, scope: Scope<'_>) -> Result<()> {
        self.writer()?.jobs.compact_all(scope)
    }

    pub(crate) fn compact_range(&self, keyspace: KeyspaceId, keys: KeyRange) -> Result<()> {
        self.writer()?.jobs.compact_range(keyspace, keys)
    }

    pub(crate) fn settle(&self) -> Result<()> {
        self.writer()?.jobs.settle()
    }

    pub(crate) fn reclaim(&self) -> Result<()> {
        self.writer()?.jobs.reclaim()
    }

    pub(crate) fn resume(&self) -> Result<()> {
        self.writer()?.jobs.resume()
    }

    #[cfg(feature = "testing")]
    pub(crate) fn step(&self) -> Result<bool> {
        self.writer()?.jobs.step()
    }

    #[cfg(feature = "testing")]
    pub(crate) fn compact_if_due(&self) -> Result<bool> {
        self.writer()?.jobs.compactor.compact_due()
    }

    pub(crate) fn redate(&self) -> Result<Option<Timestamp>> {
        let first = self.writer()?.pipeline.redate()?;
        self.readers.read_clock().map(|()| first)
    }

    /// Gives up the history below `ts`. Reads are refused at once, as far as feeds allow, and later
    /// jobs drop the versions.
    pub(crate) fn forget_before(&self, scope: Scope<'_>, ts: Timestamp) -> Result<()> {
        let writer = self.writer()?;
        let latest = self.latest_ts();
        if ts > latest {
            return Err(Error::TooNew { ts, latest });
        }
        // A floor is never above a commit that a power cut could take back.
        if ts > self.views.current().manifest.flushed_ts {
            self.flush()?;
        }
        self.change_manifest(|manifest| {
            for tree in scope.trees(&self.view()) {
                let floor = self.readers.raise_floor(&tree.keyspace, ts);
                manifest.keyspaces.edit(tree.id(), |record| {
                    (record.floor, record.gc_floor) =
                        (record.floor.max(floor), record.gc_floor.max(ts));
                });
            }
            Ok(())
        })?;
        writer.jobs.signals.compact.raise();
        Ok(())
    }

    pub(crate) fn set_retention(&self, id: KeyspaceId, retention: Option<Retention>) -> Result<()> {
        self.change_manifest(|manifest| {
            if id == DEFAULT_ID {
                manifest.retention = retention.unwrap_or(manifest.retention);
            } else {
                manifest.keyspaces.edit(id, |record| record.retention = retention);
            }
            Ok(())
        })?;
        self.readers.read_clock()
    }

    pub(crate) fn pin(&self, keyspace: &KeyspaceState, name: &str, ts: Timestamp) -> Result<()> {
        let writer = self.writer()?;
        let _no_drops = writer.keyspace_changes.lock();
        // Held until the pin takes over, so that no collection slips in between.
        let held = self.hold_at(keyspace, ts, ReaderKind::Snapshot)?;
        writer.pipeline.sync()?;
        self.change_manifest(|manifest| {
            // Looked up here, where no re-dating can come between.
            let time = self.view().time_of(ts)?.or(held.pin_time);
            if let Some(taken) = manifest.pins.get(name) {
                return Err(Error::PinExists { name: name.to_owned(), ts: taken.ts });
            }
            let (lacking, pins) = (held.lacking(), manifest.pins.clone());
            let alike = pins.starting_at(ts).take_while(|(_, pin)| pin.ts == ts);
            for (other, pin) in alike.filter(|(_, pin)| pin.lacking != *lacking) {
                manifest.pins.insert(other, PinRecord { lacking: lacking.clone(), ..pin.clone() });
            }
            manifest.pins.insert(name, PinRecord { ts, time, lacking: lacking.clone() });
            Ok(())
        })
    }

    pub(crate) fn unpin(&self, name: &str) -> Result<Timestamp> {
        self.change_manifest(|manifest| {
            manifest.pins.remove(name).ok_or_else(|| Error::NoSuchPin { name: name.to_owned() })
        })
    }

    pub(super) fn change_manifest<T>(
        &self,
        edit: impl FnOnce(&mut Manifest) -> Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        self.writer()?.catalog.commit(edit)
    }
}
