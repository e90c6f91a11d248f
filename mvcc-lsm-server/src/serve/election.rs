//! The Lock and Election services.
//!
//! They follow the recipe of `etcdctl lock` and `elect`, so both kinds of client exclude each other. Each contender
//! puts the key `NAME/LEASE`, and the one whose key was created first has its turn.

use bytes::Bytes;
use tonic::Code;

use super::ClientService;
use super::responses::responses_of;
use super::subscription::Subscription;
use crate::error::{self, Error, Refusal, Result};
use crate::etcd::{
    CampaignRequest, CampaignResponse, Compare, CompareTarget, DeleteRequest, Done, GrantRequest,
    KeyValue, LeaderKey, LeaderResponse, LockResponse, Operand, ProclaimRequest, PutRequest,
    PutResponse, RangeRequest, Request, RequestOp, Revision, SortOrder, SortTarget, TxnRequest,
    TxnResponse,
};
use crate::keys::Keys;
use crate::kv::check_length;
use crate::net::Responses;

/// In seconds, for a contender that brings no lease.
const DEFAULT_TTL: i64 = 60;

impl ClientService {
    pub(super) async fn lock(&self, request: CampaignRequest) -> Result<LockResponse> {
        let CampaignResponse { header, leader } = self.campaign(request).await?;
        Ok(LockResponse { header, key: leader.unwrap_or_default().key })
    }

    pub(super) async fn unlock(&self, request: CampaignRequest) -> Result<Done> {
        let request = DeleteRequest { key: request.name, ..DeleteRequest::default() };
        Ok(Done { header: self.delete(request).await?.header })
    }

    /// Returns once it is the caller's turn.
    pub(super) async fn campaign(&self, request: CampaignRequest) -> Result<CampaignResponse> {
        let CampaignRequest { name, mut lease, value } = request;
        if lease == 0 {
            lease = self.grant(GrantRequest { id: 0, ttl: DEFAULT_TTL }).await?.id;
        }
        let key = Bytes::from([&name[..], format!("/{lease:x}").as_bytes()].concat());
        let put =
            PutRequest { key: key.clone(), value, lease, prev_kv: true, ..PutRequest::default() };
        // In a task of its own, so that a caller who gives up meanwhile is still withdrawn.
        let entered = tokio::spawn(self.clone().enter(put)).await;
        let (create_revision, mut withdrawal) =
            entered.map_err(|panic| Error::Io(panic.into()))??;

        // Each waits for the one just ahead of it, so that a hand-over wakes only one.
        let mut watched: Option<(Bytes, Subscription)> = None;
        let header = loop {
            let request = RangeRequest {
                max_create_revision: create_revision,
                limit: 2,
                keys_only: true,
                ..contenders(&name, SortOrder::Descend)
            };
            let found = self.range(request).await?;
            withdrawal.is_due |= found.kvs.len() > 1;
            match (&found.kvs[..], &watched) {
                ([own, ..], _) if own.key != key || own.create_revision != create_revision => {
                    return Err(expired());
                }
                ([], _) => return Err(expired()),
                ([_], _) => break found.header,
                ([_, ahead, ..], Some((key, subscription))) if *key == ahead.key => {
                    _ = subscription.changes().await?
                }
                ([_, ahead, ..], _) => {
                    watched = Some((
                        ahead.key.clone(),
                        Subscription::new(self, Keys::One(ahead.key.clone()))?,
                    ))
                }
            }
        };
        withdrawal.is_due = false;
        Ok(CampaignResponse {
            header,
            leader: Some(LeaderKey { name, key, create_revision, lease }),
        })
    }

    /// Returns the revision that created the key.
    async fn enter(self, put: PutRequest) -> Result<(Revision, Withdrawal)> {
        let key = put.key.clone();
        let PutResponse { header, prev_kv } = self.put(put).await?;
        let revision = header.unwrap_or_default().revision;
        // A key that was there may hold the lock for an earlier call.
        let withdrawal = Withdrawal { service: self, key, revision, is_due: prev_kv.is_none() };
        Ok((prev_kv.map_or(revision, |kv| kv.create_revision), withdrawal))
    }

    pub(super) async fn proclaim(
        &self,
        ProclaimRequest { leader, value }: ProclaimRequest,
    ) -> Result<Done> {
        let LeaderKey { key, create_revision, lease, .. } = leader.ok_or_else(no_leader_given)?;
        let put =
            Request::Put(PutRequest { key: key.clone(), value, lease, ..PutRequest::default() });
        let response = self
            .provided(key, CompareTarget::Create, Operand::Create(create_revision), put)
            .await?;
        if response.succeeded {
            Ok(Done { header: response.header })
        } else {
            Err(refusal("election: not leader"))
        }
    }

    pub(super) async fn resign(&self, request: ProclaimRequest) -> Result<Done> {
        let LeaderKey { key, create_revision, .. } = request.leader.ok_or_else(no_leader_given)?;
        let delete =
            Request::Delete(DeleteRequest { key: key.clone(), ..DeleteRequest::default() });
        let response = self
            .provided(key, CompareTarget::Create, Operand::Create(create_revision), delete)
            .await?;
        Ok(Done { header: response.header })
    }

    pub(super) async fn leader(&self, request: CampaignRequest) -> Result<LeaderResponse> {
        let response = self.leader_at(&request.name, 0).await?;
        if response.kv.is_some() { Ok(response) } else { Err(refusal("election: no leader")) }
    }

    /// The present leader, and then each new one and each new value.
    pub(super) async fn observe(
        self,
        CampaignRequest { name, .. }: CampaignRequest,
    ) -> Result<Responses<LeaderResponse>> {
        let RangeRequest { key, range_end, .. } = contenders(&name, SortOrder::Ascend);
        check_length(&key)?;
        let subscription = Subscription::new(&self, Keys::new(&key, &range_end))?;
        Ok(responses_of(async move |mut responses| {
            let (mut last, mut reached) = (None::<KeyValue>, 0);
            let mut revisions = vec![0];
            loop {
                for revision in revisions {
                    if revision != 0 && revision <= reached {
                        continue;
                    }
                    let response = self.leader_at(&name, revision).await?;
                    reached = response.header.unwrap_or_default().revision;
                    if response.kv.is_some() && response.kv != last {
                        last.clone_from(&response.kv);
                        responses.send(response).await?;
                    }
                }
                revisions = subscription.changes().await?;
            }
        }))
    }

    /// It reads the present if `revision` is 0, or has been compacted. The header says which it has read.
    async fn leader_at(&self, name: &[u8], revision: Revision) -> Result<LeaderResponse> {
        let at = |revision| RangeRequest {
            revision,
            limit: 1,
            serializable: revision != 0,
            ..contenders(name, SortOrder::Ascend)
        };
        let (header, mut kvs) = match self.range(at(revision)).await.map_err(Refusal::from) {
            Ok(found) if revision != 0 => (self.node.header(revision), found.kvs),
            Err(refusal) if refusal == error::COMPACTED => {
                self.range(at(0)).await.map(|it| (it.header, it.kvs))?
            }
            found => found.map(|it| (it.header, it.kvs))?,
        };
        Ok(LeaderResponse { header, kv: kvs.pop() })
    }

    /// Makes a write, provided that `key` has this revision.
    async fn provided(
        &self,
        key: Bytes,
        target: CompareTarget,
        revision: Operand,
        write: Request,
    ) -> Result<TxnResponse> {
        let compare = vec![Compare {
            key,
            target: target.into(),
            operand: Some(revision),
            ..Compare::default()
        }];
        self.txn(TxnRequest {
            compare,
            success: vec![RequestOp { request: Some(write) }],
            failure: Vec::new(),
        })
        .await
    }
}

/// Deletes the key of a contender that has given up, unless it has been put again since, as a new try does.
struct Withdrawal {
    service: ClientService,
    key: Bytes,
    revision: Revision,
    is_due: bool,
}

impl Drop for Withdrawal {
    fn drop(&mut self) {
        let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| self.is_due)
        else {
            return;
        };
        let (service, key, revision) = (self.service.clone(), self.key.clone(), self.revision);
        runtime.spawn(async move {
            let delete = Request::Delete(DeleteRequest { key: key.clone(), ..DeleteRequest::default() });
            if let Err(error) = service.provided(key, CompareTarget::Mod, Operand::Mod(revision), delete).await {
                tracing::warn!(%error, "the key of a contender that gave up stays until its lease ends");
            }
        });
    }
}

/// In the order in which they came.
fn contenders(name: &[u8], order: SortOrder) -> RangeRequest {
    RangeRequest {
        key: [name, b"/"].concat().into(),
        range_end: [name, b"0"].concat().into(),
        sort_target: SortTarget::Create.into(),
        sort_order: order.into(),
        ..RangeRequest::default()
    }
}

fn refusal(text: &str) -> Error {
    Refusal::new(Code::Unknown, text).into()
}

fn no_leader_given() -> Error {
    refusal(r#""leader" field must be provided"#)
}

fn expired() -> Error {
    refusal("mutex: session is expired")
}
