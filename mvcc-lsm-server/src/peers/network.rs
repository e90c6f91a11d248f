//! Raft's messages, on their way out.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use parking_lot::Mutex;
use tokio::task::block_in_place;

use super::Peers;
use crate::etcd::MemberId;
use crate::raft::{LogId, Snapshot, SnapshotData, Types, Vote};
use crate::record::{Answer, Append, Call, Candidacy, HandOver, Peer, SnapshotPart};
use crate::store::Packer;

/// For entries or a piece of a snapshot to be sent and made durable.
const CALL_TIME: Duration = Duration::from_secs(10);
/// For a member to open a snapshot, and to remove the data that it replaces.
const INSTALL_TIME: Duration = Duration::from_secs(300);
const RETRY_TIME: Duration = Duration::from_secs(1);
/// How long the log is kept after a snapshot was last being sent, for its receiver to catch up from there.
const CATCH_UP_TIME: Duration = Duration::from_secs(60);

/// When a piece of a snapshot was last taken by another member.
#[derive(Default)]
pub struct Transfers(Mutex<Option<Instant>>);

impl Transfers {
    pub fn need_the_log(&self) -> bool {
        self.0.lock().is_some_and(|last| last.elapsed() < CATCH_UP_TIME)
    }
}

/// For each member, the latest term in which this one led it, and how far it acknowledged the log then.
#[derive(Default)]
pub(super) struct Acknowledged(Mutex<HashMap<MemberId, (u64, Option<LogId>)>>);

impl Acknowledged {
    fn last(&self, member: MemberId, term: u64) -> Option<LogId> {
        self.0.lock().get(&member).filter(|known| known.0 == term)?.1
    }

    fn raise(&self, member: MemberId, term: u64, last: Option<LogId>) {
        let mut all = self.0.lock();
        let known = all.entry(member).or_default();
        *known = (term, last).max(*known);
    }
}

pub struct Network(pub Arc<Peers>);

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, member: MemberId, peer: &Peer) -> Link {
        Link { peers: self.0.clone(), member, peer: peer.clone(), is_failing: false }
    }
}

/// The way to one member.
pub struct Link {
    peers: Arc<Peers>,
    member: MemberId,
    peer: Peer,
    is_failing: bool,
}

type Outcome<T> = Result<T, Unreachable<Types>>;

impl Link {
    async fn call(&self, call: Call, patience: Duration) -> Outcome<Answer> {
        let answer =
            tokio::time::timeout(patience, self.peers.call(self.member, &self.peer, call)).await;
        answer.map_err(failed)?.map_err(failed)
    }

    async fn ask_for_vote(
        &self,
        call: fn(Candidacy) -> Call,
        request: VoteRequest<Types>,
    ) -> Outcome<VoteResponse<Types>> {
        let candidacy = Candidacy {
            vote: Some(request.vote.into()),
            last: request.last_log_id.map(Into::into),
            is_handed_over: request.leadership_transfer,
        };
        match self.call(call(candidacy), CALL_TIME).await? {
            Answer::Ballot(ballot) => {
                let vote = Vote::from(ballot.vote.unwrap_or_default());
                Ok(VoteResponse::new(vote, ballot.last.map(Into::into), ballot.is_granted))
            }
            _ => Err(unexpected()),
        }
    }

    async fn send_snapshot(&self, vote: Vote, data: SnapshotData) -> Outcome<Vote> {
        // A copy is not made for a member that is down.
        self.call(Call::Describe(()), CALL_TIME).await?;
        let checkpoint = block_in_place(|| data.into_checkpoint()).map_err(failed)?;
        let applied = checkpoint.applied().unwrap_or_default();
        if applied.term > vote.leader_id.term {
            return Err(failed("this member is the leader no more"));
        }
        let (mut pieces, transfer) = (Packer::new(checkpoint).map_err(failed)?, fastrand::u64(..));
        let member = format_args!("{:x}", self.member).to_string();
        tracing::info!(
            member,
            index = applied.index,
            bytes = pieces.bytes_left,
            "sending a snapshot"
        );
        while let Some(piece) = block_in_place(|| pieces.next_piece()).map_err(failed)? {
            let patience = if pieces.bytes_left == 0 { INSTALL_TIME } else { CALL_TIME };
            let acknowledged = self.peers.acknowledged.last(self.member, vote.leader_id.term);
            let part = SnapshotPart {
                vote: Some(vote.into()),
                transfer,
                piece: Some(piece),
                acknowledged: acknowledged.map(Into::into),
            };
            let answer = self.call(Call::Snapshot(part), patience).await?;
            *self.peers.transfers.0.lock() = Some(Instant::now());
            if let Answer::Vote(vote) = answer {
                return Ok(vote.into());
            }
        }
        Err(unexpected())
    }

    /// Says when a member stops answering, and not again for each try.
    fn note<T>(&mut self, outcome: Outcome<T>) -> Outcome<T> {
        if let (Err(error), false) =
            (&outcome, std::mem::replace(&mut self.is_failing, outcome.is_err()))
        {
            tracing::warn!(member = format!("{:x}", self.member), "{error}");
        }
        outcome
    }
}

fn failed(cause: impl ToString) -> Unreachable<Types> {
    Unreachable::from_string(cause)
}

fn unexpected() -> Unreachable<Types> {
    failed("the answer does not fit the call")
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let (has_previous, term) = (request.prev_log_id.is_some(), request.vote.leader_id.term);
        let last = request.entries.last().map(|entry| entry.log_id).or(request.prev_log_id);
        let append = Append {
            vote: Some(request.vote.into()),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
            acknowledged: self.peers.acknowledged.last(self.member, term).map_or(0, |id| id.index),
        };
        let answer = self.call(Call::Append(append), CALL_TIME).await;
        match self.note(answer)? {
            Answer::Done(()) => {
                self.peers.acknowledged.raise(self.member, term, last);
                Ok(AppendEntriesResponse::Success)
            }
            Answer::AppendedUpTo(up_to) => {
                Ok(AppendEntriesResponse::PartialSuccess(up_to.last.map(Into::into)))
            }
            Answer::Conflict(()) if has_previous => Ok(AppendEntriesResponse::Conflict),
            Answer::Vote(vote) => Ok(AppendEntriesResponse::HigherVote(vote.into())),
            _ => Err(unexpected().into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.ask_for_vote(Call::Vote, request).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.ask_for_vote(Call::PreVote, request).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let sent = tokio::select! {
            sent = self.send_snapshot(vote, snapshot.snapshot) => sent,
            closed = cancelled => return Err(closed.into()),
        };
        if sent.is_err() {
            // A member that can take no snapshot must not keep the log from being purged, nor the leader busy.
            *self.peers.transfers.0.lock() = None;
            tokio::time::sleep(RETRY_TIME).await;
        }
        let answer = self.note(sent)?;
        if answer == vote {
            let last = snapshot.meta.last_log_id;
            self.peers.acknowledged.raise(self.member, vote.leader_id.term, last);
        }
        Ok(SnapshotResponse::new(answer))
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let hand_over = HandOver {
            vote: Some((*request.from_leader()).into()),
            to: *request.to_node_id(),
            last: request.last_log_id().copied().map(Into::into),
        };
        self.call(Call::HandOver(hand_over), CALL_TIME).await?;
        Ok(Ok(()))
    }
}
