//! Handing commands to Raft in groups.
//!
//! Each group costs a write and a sync of the log on every member, and a call on each follower. So while one is
//! under way, the commands that come gather into the next. A command that comes alone never waits.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use openraft::errors::RaftError;
use openraft::impls::ProgressResponder;
use openraft::raft::ClientWriteResult;
use openraft::type_config::alias::OneshotReceiverOf;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::routing::room_for;
use super::{Failure, Node};
use crate::raft::Types;
use crate::record::{Command, Reply};

/// After this the next group goes regardless, so that a slow network has several under way.
const MOST_DELAY: Duration = Duration::from_millis(2);

type Responder = ProgressResponder<Types, ClientWriteResult<Types>>;

#[derive(Default)]
pub(super) struct Waiting {
    commands: Mutex<Vec<(Command, Responder)>>,
    has_any: Notify,
}

/// A command goes on when its caller gives up, and so goes on counting against the limit on proposals.
struct Outcome<'a> {
    receiver: Option<OneshotReceiverOf<Types, ClientWriteResult<Types>>>,
    node: &'a Node,
    bytes: u32,
}

impl Drop for Outcome<'_> {
    fn drop(&mut self) {
        if let (Some(receiver), Ok(runtime)) =
            (self.receiver.take(), tokio::runtime::Handle::try_current())
        {
            let room = self.node.room.clone().acquire_many_owned(self.bytes);
            runtime.spawn(async move {
                let _room = room.await;
                _ = receiver.await;
            });
        }
    }
}

impl Node {
    /// Dates the command, and returns once it has been applied.
    pub(super) async fn append(&self, command: Command) -> Result<Reply, Failure> {
        let (responder, outcome) = Responder::complete_only();
        let mut outcome =
            Outcome { receiver: Some(outcome), node: self, bytes: room_for(&command) };
        self.proposals.commands.lock().push((command, responder));
        self.proposals.has_any.notify_one();
        let result = outcome.receiver.as_mut().ok_or(Failure::Unknown)?.await;
        outcome.receiver = None;
        Ok(result.map_err(|_| Failure::Unknown)?.map_err(RaftError::APIError)?.data?)
    }

    pub async fn run_proposals(&self) {
        let mut awaited = 0;
        let next_index = || self.store.applied().map_or(0, |id| id.index + 1);
        loop {
            self.proposals.has_any.notified().await;
            if next_index() <= awaited {
                _ = tokio::time::timeout(MOST_DELAY, self.store.wait_until_applied(awaited)).await;
            }
            let group = std::mem::take(&mut *self.proposals.commands.lock());
            let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            awaited = if group.is_empty() { awaited } else { next_index() };
            for (command, responder) in group {
                let command = Command { time_ms: since_1970.as_millis() as u64, ..command };
                // If Raft has stopped it drops the responder, which tells the caller.
                _ = self.raft.client_write_ff(command, Some(responder)).await;
            }
        }
    }
}
