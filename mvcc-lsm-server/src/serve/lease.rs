//! The Lease service.

use futures_util::{StreamExt, TryStreamExt};
use tonic::Streaming;

use super::ClientService;
use crate::error::{self, Refusal, Result};
use crate::etcd::{
    Done, GrantRequest, LeaseRef, LeaseResponse, LeasesResponse, TimeToLiveRequest,
    TimeToLiveResponse,
};
use crate::kv::Budget;
use crate::limits;
use crate::net::Responses;
use crate::record::{Action, Reply, Task};

impl ClientService {
    pub(super) async fn grant(&self, request: GrantRequest) -> Result<LeaseResponse> {
        let id = if request.id == 0 { fastrand::i64(1..) } else { request.id };
        let reply = self.node.propose(Action::Grant(GrantRequest { id, ..request })).await?;
        Ok(LeaseResponse { header: self.node.header(reply.revision), id, ttl: reply.ttl })
    }

    pub(super) async fn revoke(&self, LeaseRef { id }: LeaseRef) -> Result<Done> {
        let reply = self.node.propose(Action::Revoke(id)).await?;
        Ok(Done { header: self.node.header(reply.revision) })
    }

    /// One stream may carry thousands of leases, so several renewals are under way at once.
    pub(super) fn keep_alive(&self, requests: Streaming<LeaseRef>) -> Responses<LeaseResponse> {
        let node = self.node.clone();
        let renew = move |LeaseRef { id }| {
            let node = node.clone();
            async move {
                let header = node.header(node.store.data().revision());
                let ttl =
                    if_found(node.ask_leader(Task::Renew(id)).await)?.map_or(0, |reply| reply.ttl);
                Ok(LeaseResponse { header, id, ttl })
            }
        };
        requests.map_ok(renew).try_buffered(limits::RENEWALS_PER_STREAM).boxed()
    }

    pub(super) async fn time_to_live(
        &self,
        TimeToLiveRequest { id, keys }: TimeToLiveRequest,
    ) -> Result<TimeToLiveResponse> {
        let reply = if_found(self.node.ask_leader(Task::TimeToLive(id)).await)?;
        let (ttl, granted_ttl) =
            reply.as_ref().map_or((-1, 0), |reply| (reply.ttl, reply.granted_ttl));
        let mut response =
            TimeToLiveResponse { id, ttl, granted_ttl, ..TimeToLiveResponse::default() };
        if keys && reply.is_some() {
            self.node.linearize().await?;
            let keys = self.read_ranges(move |node| {
                let (keys, mut budget) = (node.store.data().keys_of(id), Budget::default());
                keys.map(|key| key.and_then(|key| budget.spend(key.len()).map(|()| key))).collect()
            });
            response.keys = keys.await?;
        }
        Ok(TimeToLiveResponse {
            header: self.node.header(self.node.store.data().revision()),
            ..response
        })
    }

    pub(super) async fn leases(&self, (): ()) -> Result<LeasesResponse> {
        self.node.linearize().await?;
        let leases = self.node.store.control().leases.ids().map(|id| LeaseRef { id }).collect();
        Ok(LeasesResponse { header: self.node.header(self.node.store.data().revision()), leases })
    }
}

/// These calls answer for an unknown lease with a time to live, and not with an error.
fn if_found(reply: Result<Reply, Refusal>) -> Result<Option<Reply>, Refusal> {
    match reply {
        Err(refusal) if refusal == error::LEASE_NOT_FOUND => Ok(None),
        reply => reply.map(Some),
    }
}
