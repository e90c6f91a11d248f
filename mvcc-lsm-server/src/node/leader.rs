//! What the leader does for any member.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use openraft::ReadPolicy;
use openraft::errors::{ClientWriteError, RaftError};
use tonic::Code;

use super::Node;
use crate::error::{self, Refusal};
use crate::etcd::LeaseId;
use crate::raft::{LogId, Types};
use crate::record::{Reply, Task};

pub enum Failure {
    Refused(Refusal),
    /// Nothing was done.
    NotLeader,
    /// The task may yet take effect.
    Unknown,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<RaftError<Types, ClientWriteError<Types>>> for Failure {
    fn from(error: RaftError<Types, ClientWriteError<Types>>) -> Self {
        match error {
            RaftError::APIError(ClientWriteError::ForwardToLeader(_)) => Self::NotLeader,
            // This member has lost the entry, but another may have it and commit it.
            RaftError::APIError(ClientWriteError::LogEntryDiscarded(_)) | RaftError::Fatal(_) => {
                Self::Unknown
            }
            RaftError::APIError(other) => {
                Refusal::new(Code::FailedPrecondition, other.to_string()).into()
            }
        }
    }
}

impl Node {
    /// Does a task that another member has sent.
    pub async fn lead_for_peer(&self, task: Task) -> Result<Reply, Failure> {
        if self.is_stopping.load(Relaxed) || self.check_running().is_err() {
            return Err(Failure::NotLeader);
        }
        let _room =
            if let Task::Propose(command) = &task { Some(self.take_room(command)?) } else { None };
        self.lead(task).await
    }

    pub(super) async fn lead(&self, task: Task) -> Result<Reply, Failure> {
        match task {
            Task::Propose(command) => self.append(command).await,
            Task::ReadIndex(()) => {
                Ok(Reply { index: Box::pin(self.read_id()).await?.index, ..Reply::default() })
            }
            Task::Renew(id) => Box::pin(self.renew(id)).await,
            Task::TimeToLive(id) => Box::pin(self.time_to_live(id)).await,
            Task::AddMember(request) => Box::pin(self.add_member(request)).await,
            Task::RemoveMember(id) => Box::pin(self.remove_member(id)).await,
            Task::UpdateMember(request) => Box::pin(self.update_member(request)).await,
            Task::PromoteMember(id) => Box::pin(self.promote_member(id)).await,
        }
    }

    async fn time_to_live(&self, id: LeaseId) -> Result<Reply, Failure> {
        let (term, now) = (self.confirm_term().await?, Instant::now());
        let found = self.store.with_leases(|leases| leases.lead(term, now).time_left(id, now));
        let (lease, left) = found.ok_or(error::LEASE_NOT_FOUND)?;
        let index = self.store.applied().map_or(0, |applied| applied.index);
        Ok(Reply { index, ttl: left.as_secs() as i64, granted_ttl: lease.ttl, ..Reply::default() })
    }

    /// A renewal counts only if this member is still the leader afterwards. Then any successor starts its own
    /// timer later than the client sent the request.
    async fn renew(&self, id: LeaseId) -> Result<Reply, Failure> {
        let term = self.leading_term().ok_or(Failure::NotLeader)?;
        // From then on it knows every grant, and every end that a predecessor proposed.
        if self.store.applied().is_none_or(|applied| applied.term != term) {
            self.confirm_term().await?;
        }
        let now = Instant::now();
        let lease = self.store.with_leases(|leases| leases.lead(term, now).renew(id, now));
        // It does not wait for entries to be applied, which a large delete could delay past the lease's end.
        if self.read_id().await?.leader_id.term != term {
            return Err(Failure::NotLeader);
        }
        let lease = lease.ok_or(error::LEASE_NOT_FOUND)?;
        Ok(Reply { ttl: lease.ttl, ..Reply::default() })
    }

    /// The entry up to which all is committed, once a majority has confirmed that this member leads.
    async fn read_id(&self) -> Result<LogId, Failure> {
        let confirmed = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
        confirmed.map(|it| *it.read_log_id().log_id()).map_err(|_| Failure::NotLeader)
    }

    /// Its term, once a majority has confirmed that it leads and it has applied all that came before.
    pub(super) async fn confirm_term(&self) -> Result<u64, Failure> {
        let term = self.leading_term().ok_or(Failure::NotLeader)?;
        self.linearize().await.map_err(|_| Failure::NotLeader)?;
        self.store
            .applied()
            .map(|applied| applied.term)
            .filter(|&it| it == term)
            .ok_or(Failure::NotLeader)
    }
}
