//! The bounded set of open tables.
//!
//! Most are opened on demand, and closed when others need the room. A read-only handle also pins the
//! tables of its current manifest, which then stay readable when the writer removes them.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, UnitWeighter};

use super::Handle;
use crate::base::error::Result;

/// So many stay open beside the pinned ones, or a scan of the rest would open a table for each block.
const LEAST_ON_DEMAND: usize = 4;

/// Open files, by serial.
pub(crate) type Handles = HashMap<u64, Arc<Handle>>;

pub(super) struct OpenFiles {
    capacity: usize,
    pinned: RwLock<Handles>,
    on_demand: Cache<u64, Arc<Handle>>,
}

impl OpenFiles {
    pub(super) fn new(capacity: usize) -> Self {
        // One shard, since several would each evict before the whole is full.
        let capacity = capacity.min(1 << 20);
        let options = OptionsBuilder::new()
            .shards(1)
            .estimated_items_capacity(capacity)
            .weight_capacity(capacity as u64)
            .build();
        let on_demand = options.map_or_else(
            |_| Cache::new(capacity),
            |options| {
                Cache::with_options(
                    options,
                    UnitWeighter,
                    DefaultHashBuilder::default(),
                    DefaultLifecycle::default(),
                )
            },
        );
        Self { capacity, pinned: RwLock::default(), on_demand }
    }

    pub(super) fn get(&self, serial: u64) -> Option<Arc<Handle>> {
        self.on_demand.get(&serial).or_else(|| {
            // A file leaves the pinned ones for the others under this lock.
            let pinned = self.pinned.read();
            pinned.get(&serial).cloned().or_else(|| self.on_demand.get(&serial))
        })
    }

    pub(super) fn get_or_open(
        &self,
        serial: u64,
        open: impl FnOnce() -> Result<Handle>,
    ) -> Result<Arc<Handle>> {
        self.get(serial)
            .map_or_else(|| self.on_demand.get_or_insert_with(&serial, || open().map(Arc::new)), Ok)
    }

    /// Keeps a file open if that takes no other's place.
    pub(super) fn offer(&self, serial: u64, handle: Arc<Handle>) {
        if self.on_demand.weight() < self.on_demand.capacity() {
            self.on_demand.insert(serial, handle);
        }
    }

    /// Pins these instead of those so far, which stay open as far as there is room.
    pub(super) fn pin(&self, handles: Handles) {
        let mut pinned = self.pinned.write();
        let mut before = std::mem::replace(&mut *pinned, handles);
        for serial in pinned.keys() {
            before.remove(serial);
            self.on_demand.remove(serial);
        }
        self.on_demand
            .set_capacity(self.capacity.saturating_sub(pinned.len()).max(LEAST_ON_DEMAND) as u64);
        before.into_iter().for_each(|(serial, handle)| self.on_demand.insert(serial, handle));
    }

    pub(super) fn close(&self, serial: u64) {
        let unpinned = self.pinned.write().remove(&serial);
        drop((unpinned, self.on_demand.remove(&serial)));
    }

    pub(super) fn close_all(&self) {
        self.pinned.write().clear();
        self.on_demand.clear();
    }
}
