//! Getting a task to the leader, from whichever member took the request.
//!
//! A task that changes anything is sent again only if it is certain that nothing came of the last try.
//!
//! Futures that the leader's own writes do not need are boxed. Otherwise every write would move their state about.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use prost::Message;
use tokio::sync::SemaphorePermit;
use tonic::Code;

use super::{Failure, Node, in_time};
use crate::error::{self, Refusal};
use crate::etcd::MemberId;
use crate::limits;
use crate::net::CallError;
use crate::record::{Action, Answer, Call, Command, LeaderCall, Peer, Reply, Task};

const RETRY: Duration = Duration::from_millis(50);

impl Node {
    /// Returns once a majority has the command and it has been applied.
    pub async fn propose(&self, action: Action) -> Result<Reply, Refusal> {
        let command = Command { time_ms: 0, action: Some(action) };
        let _room = self.take_room(&command)?;
        self.change(Task::Propose(command)).await
    }

    /// Has the leader make a change, and then waits for it here, so that whoever made it can read it.
    pub async fn change(&self, task: Task) -> Result<Reply, Refusal> {
        let reply = self.ask_leader(task).await?;
        if self.store.applied().is_none_or(|applied| applied.index < reply.index) {
            // The change stands, however far behind this member is.
            let applied = self.store.wait_until_applied(reply.index);
            _ = Box::pin(tokio::time::timeout(self.election_time(), applied)).await;
        }
        Ok(reply)
    }

    pub(super) fn take_room(&self, command: &Command) -> Result<SemaphorePermit<'_>, Refusal> {
        if self.is_stopping.load(Relaxed) {
            return Err(error::STOPPED);
        }
        self.room.try_acquire_many(room_for(command)).map_err(|_| error::TOO_MANY_REQUESTS)
    }

    pub async fn ask_leader(&self, task: Task) -> Result<Reply, Refusal> {
        let is_repeatable =
            matches!(task, Task::ReadIndex(()) | Task::Renew(_) | Task::TimeToLive(_));
        in_time(async {
            loop {
                self.check_running()?;
                let leader = self.standing(|it| {
                    let id = it.current_leader?;
                    Some((
                        id,
                        it.membership_config.get_node(&id).filter(|_| id != self.id()).cloned(),
                    ))
                });
                let outcome = match &leader {
                    Some((id, _)) if *id == self.id() => self.lead(task.clone()).await,
                    Some((id, Some(peer))) => Box::pin(self.forward(*id, peer, task.clone())).await,
                    _ => Err(Failure::NotLeader),
                };
                match outcome {
                    Ok(reply) => return Ok(reply),
                    Err(Failure::Refused(refusal)) => return Err(refusal),
                    Err(Failure::Unknown) if !is_repeatable => {
                        return self.check_running().and(Err(error::LEADER_FAILED));
                    }
                    Err(Failure::Unknown | Failure::NotLeader) => {}
                }
                let change = self.leader_is_not(leader.map(|(id, _)| id));
                _ = Box::pin(tokio::time::timeout(RETRY, change)).await;
            }
        })
        .await
    }

    async fn forward(&self, leader: MemberId, peer: &Peer, task: Task) -> Result<Reply, Failure> {
        let is_replaced = async {
            self.leader_is_not(Some(leader)).await;
            // One that has handed over still answers.
            tokio::time::sleep(4 * RETRY).await;
        };
        let answer = tokio::select! {
            answer = self.peers.call(leader, peer, Call::Leader(LeaderCall { task: Some(task) })) => answer,
            () = is_replaced => return Err(Failure::Unknown),
        };
        match answer {
            Ok(Answer::Reply(reply)) => Ok(reply),
            Ok(Answer::Refused(refused)) => {
                Err(Refusal::new(Code::from_i32(refused.code), refused.text).into())
            }
            Ok(Answer::NotLeader(())) | Err(CallError::NotSent(_)) => Err(Failure::NotLeader),
            Ok(_) | Err(CallError::Failed(_)) => Err(Failure::Unknown),
        }
    }

    /// It also returns when Raft has stopped.
    pub(super) async fn leader_is_not(&self, leader: Option<MemberId>) {
        let mut standing = self.raft.server_metrics();
        while standing.borrow_watched().current_leader == leader && standing.changed().await.is_ok()
        {
        }
    }
}

/// What it takes of the limit on proposals, which so also bounds their number.
pub(super) fn room_for(command: &Command) -> u32 {
    command.encoded_len().clamp(limits::PROPOSAL_BYTES / limits::PROPOSALS, limits::PROPOSAL_BYTES)
        as u32
}
