//! A watcher of the server's own, for calls that wait until some keys change.

use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;

use super::ClientService;
use crate::error::{self, Result};
use crate::etcd::Revision;
use crate::keys::Keys;
use crate::node::Node;
use crate::watchers::{Notice, Queue, Serial, new_serial};

/// It misses no change that a read after its creation could have missed.
pub(super) struct Subscription {
    node: Arc<Node>,
    serial: Serial,
    keys: Keys,
    queue: Arc<Queue>,
    _room: OwnedSemaphorePermit,
}

impl Subscription {
    pub(super) fn new(service: &ClientService, keys: Keys) -> Result<Self> {
        let room =
            service.watchers.clone().try_acquire_owned().map_err(|_| error::TOO_MANY_REQUESTS)?;
        let subscription = Self {
            node: service.node.clone(),
            serial: new_serial(),
            keys,
            queue: Arc::default(),
            _room: room,
        };
        subscription.register();
        Ok(subscription)
    }

    /// Returns the revision after which it gets all changes.
    fn register(&self) -> Revision {
        let (watchers, mut latest) = (&self.node.store.watchers, -1);
        while let published = watchers.register(self.serial, &self.keys, latest + 1, &self.queue)
            && published > latest
        {
            latest = published;
        }
        latest
    }

    /// Waits for changes, and returns their revisions. One may stand for many before it.
    pub(super) async fn changes(&self) -> Result<Vec<Revision>> {
        // A member that learns of no changes would keep its caller waiting, and all who wait behind that one.
        let (period, mut periods_without_leader) = (self.node.election_time(), 0);
        while tokio::time::timeout(period, self.queue.is_filled.notified()).await.is_err() {
            self.node.check_running()?;
            periods_without_leader =
                if self.node.hears_leader() { 0 } else { periods_without_leader + 1 };
            if periods_without_leader > 3 {
                return Err(error::NO_LEADER.into());
            }
        }
        let (notices, _) = self.node.store.watchers.drain(&self.queue);
        let revision = |(_, notice)| match notice {
            Notice::Events(events) => Some(events.first()?.kv.as_ref()?.mod_revision),
            Notice::Behind(_) => Some(self.register()),
        };
        Ok(notices.into_iter().filter_map(revision).collect())
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.node.store.watchers.remove(self.serial, &self.keys);
    }
}
