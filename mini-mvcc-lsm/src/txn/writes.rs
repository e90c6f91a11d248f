//! What a transaction has written, in all keyspaces. A clone costs nothing.

use rpds::RedBlackTreeMapSync as Map;

use crate::base::error::Result;
use crate::base::keyspace::{DEFAULT_ID, KeyspaceId};
use crate::batch::{WriteBatch, WriteSet};
use crate::snapshot::Overlay;

#[derive(Clone, Default)]
pub(super) struct Overlays {
    default: Overlay,
    /// Apart, so that a transaction in the default keyspace alone pays for no lookup.
    others: Map<KeyspaceId, Overlay>,
    size: usize,
}

impl Overlays {
    pub(super) fn is_empty(&self) -> bool {
        self.size == 0
    }

    /// Those of one keyspace, if there are any.
    #[inline]
    pub(super) fn of(&self, keyspace: KeyspaceId) -> Option<&Overlay> {
        let overlay =
            if keyspace == DEFAULT_ID { &self.default } else { self.others.get(&keyspace)? };
        (!overlay.is_empty()).then_some(overlay)
    }

    /// Makes a `change`, which is also given the size of the writes to other keyspaces.
    #[inline]
    pub(super) fn edit(
        &mut self,
        keyspace: KeyspaceId,
        change: impl FnOnce(&mut Overlay, usize) -> Result<()>,
    ) -> Result<()> {
        if keyspace != DEFAULT_ID && !self.others.contains_key(&keyspace) {
            self.others.insert_mut(keyspace, Overlay::default());
        }
        let overlay = self.others.get_mut(&keyspace).unwrap_or(&mut self.default);
        let others = self.size - overlay.size();
        change(overlay, others)?;
        self.size = others + overlay.size();
        Ok(())
    }

    pub(super) fn to_writes(&self) -> Result<WriteSet> {
        let mut batch = WriteBatch::new();
        self.default.add_to(&mut batch, DEFAULT_ID);
        self.others.iter().for_each(|(&keyspace, overlay)| overlay.add_to(&mut batch, keyspace));
        batch.into_writes()
    }
}
