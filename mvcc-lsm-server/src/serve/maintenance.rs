//! The Maintenance service.

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use prost::Message;
use sha2::{Digest, Sha256};
use tokio::task::block_in_place;
use tonic::Code;

use super::ClientService;
use super::responses::responses_of;
use crate::error::{self, Refusal, Result};
use crate::etcd::{
    AlarmRequest, AlarmResponse, Done, HashRequest, HashResponse, MemberRef, SnapshotResponse,
    StatusResponse,
};
use crate::kv::Reader;
use crate::net::Responses;
use crate::record::Action;
use crate::store::Packer;

/// Clients choose features by it, so it is the version of the protocol and not of this program.
pub(super) const ETCD_VERSION: &str = "3.4.23";

/// `etcdctl` takes a snapshot for whole only if it is some sectors and then a SHA-256 of them.
pub const SECTOR_BYTES: usize = 512;
pub const DIGEST_BYTES: usize = 32;

impl ClientService {
    pub(super) async fn status(&self, (): ()) -> Result<StatusResponse> {
        let (node, stats) =
            (&self.node, self.blocking(|node| Ok(node.store.data().db.stats())).await?);
        let mut errors =
            Vec::from_iter(node.leader().is_none().then(|| error::NO_LEADER.text.into_owned()));
        errors.extend(
            node.check_running().err().map(|refusal| refusal.text.into_owned()).or(stats.failure),
        );
        let alarms = node.store.control().alarms.clone();
        errors.extend(alarms.iter().map(|it| {
            format!(
                "memberID:{} alarm:{} ",
                it.member_id,
                format!("{:?}", it.kind()).to_uppercase()
            )
        }));
        let committed = node.raft.metrics().borrow_watched().local_committed;
        Ok(StatusResponse {
            header: node.header(stats.latest_ts as i64),
            version: ETCD_VERSION.to_owned(),
            db_size: stats.disk_bytes as i64,
            db_size_in_use: stats.disk_bytes as i64,
            leader: node.leader().unwrap_or(0),
            raft_index: committed.map_or(0, |id| id.index),
            raft_term: node.term(),
            raft_applied_index: node.store.applied().map_or(0, |id| id.index),
            errors,
            is_learner: node
                .members()
                .iter()
                .any(|member| member.id == node.id() && member.is_learner),
        })
    }

    pub(super) async fn hash(&self, request: HashRequest) -> Result<HashResponse> {
        self.read_ranges(move |node| {
            let (data, compacted) = (node.store.data(), node.store.compacted());
            let latest = data.revision();
            let reader = match request.revision {
                ..=0 => Reader::latest(&data),
                revision if revision < compacted => return Err(error::COMPACTED.into()),
                revision if revision > latest => return Err(error::FUTURE_REVISION.into()),
                revision => Reader::at(&data, revision)?,
            };
            let header = node.header(latest.max(reader.revision()));
            Ok(HashResponse { header, hash: reader.hash()?, compact_revision: compacted })
        })
        .await
    }

    pub(super) async fn alarm(&self, request: AlarmRequest) -> Result<AlarmResponse> {
        let reply = self.node.propose(Action::Alarm(request)).await?;
        Ok(AlarmResponse { header: self.node.header(reply.revision), alarms: reply.alarms })
    }

    /// Space returns by itself.
    pub(super) async fn defragment(&self, (): ()) -> Result<Done> {
        Ok(Done { header: self.node.header(self.node.store.data().revision()) })
    }

    pub(super) async fn move_leader(&self, MemberRef { id }: MemberRef) -> Result<Done> {
        self.node.move_leader(id).await?;
        Ok(Done { header: self.node.header(self.node.store.data().revision()) })
    }

    /// Each piece follows its length. Zeros then fill the last sector.
    pub(super) async fn snapshot(&self) -> Result<Responses<SnapshotResponse>> {
        // A member that has only just joined has nothing to give.
        if self.node.store.applied().is_none() {
            self.node.wait_until_ready().await?;
        }
        let pieces = self.blocking(|node| Packer::new(node.store.checkpoint()?)).await;
        // On `Unavailable`, etcdctl would try again for ever and show no reason.
        let mut pieces = pieces.map_err(|cause| {
            Refusal::new(Code::FailedPrecondition, format!("cannot make a snapshot: {cause}"))
        })?;
        Ok(responses_of(async move |mut responses| {
            let (mut digest, mut sent) = (Sha256::new(), 0);
            while let Some(piece) = block_in_place(|| pieces.next_piece())? {
                let blob = Bytes::from(piece.encode_length_delimited_to_vec());
                digest.update(&blob);
                sent = (sent + blob.len()) % SECTOR_BYTES;
                let remaining_bytes = pieces.bytes_left + DIGEST_BYTES as u64;
                responses.send(SnapshotResponse { remaining_bytes, blob }).await?;
            }
            let zeros = vec![0; sent.next_multiple_of(SECTOR_BYTES) - sent];
            digest.update(&zeros);
            let blob = [&zeros[..], &digest.finalize()].concat().into();
            responses.send(SnapshotResponse { remaining_bytes: 0, blob }).await
        }))
    }
}
