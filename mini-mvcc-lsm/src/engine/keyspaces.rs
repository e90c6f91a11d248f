//! The calls that find, create and drop keyspaces.

use std::sync::Arc;

use super::Engine;
use crate::base::error::{Error, Result};
use crate::base::keyspace::KeyspaceState;

impl Engine {
    #[inline]
    pub(crate) fn default_keyspace(&self) -> &Arc<KeyspaceState> {
        &self.views.default_keyspace
    }

    pub(crate) fn find_keyspace(&self, name: &str) -> Option<Arc<KeyspaceState>> {
        self.views.current().find(name).cloned()
    }

    /// Fails unless this database is open, and `keyspace` is one of its own that has not been dropped.
    #[inline]
    pub(crate) fn check_keyspace(&self, keyspace: &KeyspaceState) -> Result<()> {
        self.check_open()?;
        if keyspace.database != self.default_keyspace().database {
            return Err(Error::ForeignKeyspace { name: keyspace.name.clone() });
        }
        keyspace.check_alive()
    }
}
