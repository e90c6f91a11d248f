//! The store, as openraft's state machine.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use prost::Message;
use tokio::task::block_in_place;

use super::convert::payload_of;
use super::{LogId, Snapshot, SnapshotMeta, StoredMembership, Types};
use crate::error::Result;
use crate::etcd::Request;
use crate::record::{Action, Command, Payload};
use crate::store::{Checkpoint, Store};

#[derive(Clone)]
pub struct StateMachine(pub Arc<Store>);

pub enum SnapshotData {
    /// To be copied when it is sent. The copy may be further on than the snapshot says, which does no harm: its
    /// receiver goes by the copy, and passes over the entries that it has.
    Live(Arc<Store>),
    Received(Checkpoint),
}

impl SnapshotData {
    pub fn into_checkpoint(self) -> Result<Checkpoint> {
        match self {
            Self::Live(store) => store.checkpoint(),
            Self::Received(checkpoint) => Ok(checkpoint),
        }
    }
}

impl StateMachine {
    fn snapshot(&self) -> Result<Snapshot> {
        let (applied, membership) = block_in_place(|| self.0.applied_state());
        let meta = SnapshotMeta {
            last_log_id: applied.map(LogId::from),
            last_membership: membership.try_into()?,
        };
        Ok(Snapshot { meta, snapshot: SnapshotData::Live(self.0.clone()) })
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let meta = self.snapshot()?.meta;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let (id, payload) = (entry.log_id.into(), payload_of(entry));
            let (is_quick, apply) = (is_quick(&payload), || self.0.apply(id, payload));
            let result = if is_quick { apply() } else { block_in_place(apply) }?;
            if let Some(responder) = responder {
                responder.send(result);
            }
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMeta, data: SnapshotData) -> io::Result<()> {
        Ok(block_in_place(|| self.0.install(data.into_checkpoint()?))?)
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.snapshot()?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotData;

    /// The log may be purged as far as this snapshot goes, so the state is made durable.
    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let snapshot = self.snapshot()?;
        block_in_place(|| self.0.persist())?;
        Ok(snapshot)
    }
}

/// Whether it touches only a few small keys. Anything else must not hold up a thread of the runtime, but
/// handing that thread's work to another costs more than a small write.
fn is_quick(payload: &Payload) -> bool {
    const SMALL_BYTES: usize = 4 << 10;
    let is_on_one_key = |request: &Option<Request>| match request {
        Some(Request::Range(range)) => range.range_end.is_empty(),
        Some(Request::Delete(delete)) => delete.range_end.is_empty(),
        other => matches!(other, Some(Request::Put(_))),
    };
    let Payload::Command(command @ Command { action: Some(action), .. }) = payload else {
        return false;
    };
    command.encoded_len() <= SMALL_BYTES
        && match action {
            Action::Put(_) | Action::Grant(_) => true,
            Action::Delete(delete) => delete.range_end.is_empty(),
            Action::Txn(txn) => {
                txn.compare.iter().all(|compare| compare.range_end.is_empty())
                    && txn.success.iter().chain(&txn.failure).all(|it| is_on_one_key(&it.request))
            }
            _ => false,
        }
}
