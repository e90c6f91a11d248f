//! A member's database, and its keyspaces.

use std::path::Path;

use bytes::Bytes;
use mini_mvcc_lsm::{Db, Durability, KeyRange, Keyspace, Options, Retention, Timestamp};

use crate::error::Result;
use crate::etcd::{LeaseId, Revision};

/// The users' values lie in the keyspace `default` as they are, so that the command can read them.
pub struct Data {
    pub db: Db,
    /// For each key of `default`, its [`Version`](crate::record::Version).
    pub versions: Keyspace,
    /// The [`Events`](crate::record::Events) of each revision.
    pub events: Keyspace,
    /// Each key that has a lease, after the id of that.
    pub lease_keys: Keyspace,
    /// The position, and the [rows](crate::record::Row) of the state that takes no revision.
    pub state: Keyspace,
}

impl Data {
    pub const STATE: &str = "server.state";
    /// The key of the position in that keyspace.
    pub const POSITION: &str = "position";

    /// Commits are not synced one by one: the Raft log has them, and is kept until they are.
    pub fn open(options: &Options, path: &Path) -> Result<Self> {
        let options = options.clone().durability(Durability::Buffered).expiry_commits(false);
        let db = options.retention(Retention::Forever).open(path)?;
        let without_history = |name| -> Result<_> {
            let keyspace = db.keyspace(name)?;
            if keyspace.retention() != Retention::None {
                keyspace.set_retention(Retention::None)?;
            }
            Ok(keyspace)
        };
        Ok(Self {
            versions: db.keyspace("server.versions")?,
            events: without_history("server.events")?,
            lease_keys: without_history("server.lease-keys")?,
            state: without_history(Self::STATE)?,
            db,
        })
    }

    pub fn revision(&self) -> Revision {
        self.db.latest_ts() as Revision
    }

    /// In order.
    pub fn keys_of(&self, lease: LeaseId) -> impl Iterator<Item = Result<Bytes>> + use<> {
        let keys = self.lease_keys.keys(KeyRange::prefix(lease.to_be_bytes()));
        keys.map(|key| Ok(key?.slice(size_of::<LeaseId>()..)))
    }

    /// Lets the engine free what no read at `compacted` or later can see.
    pub fn forget_before(&self, compacted: Revision) -> Result<()> {
        let floor = timestamp(compacted);
        if self.db.oldest_ts() < floor {
            // A watch at the floor finds the keys of a large delete in the revision before it.
            self.versions.forget_before(floor - 1)?;
            self.db.keyspace("default")?.forget_before(floor)?;
        }
        Ok(())
    }
}

/// A negative revision is as early as any.
pub(super) fn timestamp(revision: Revision) -> Timestamp {
    revision.try_into().unwrap_or(0)
}

pub(super) fn lease_key(lease: LeaseId, key: &[u8]) -> Vec<u8> {
    [&lease.to_be_bytes(), key].concat()
}
