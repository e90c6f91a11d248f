//! The peer port: Raft's messages on their way in, and tasks for the leader.

use std::sync::Arc;

use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use parking_lot::Mutex;
use tokio::task::block_in_place;
use tonic::Status;

use super::unimplemented;
use crate::error::{self, Result};
use crate::net::{self, Incoming, Outgoing};
use crate::node::{Failure, Node};
use crate::peers;
use crate::raft::{Snapshot, SnapshotData, SnapshotMeta, Types, Vote};
use crate::record::{
    self, Answer, Append, Appended, Ballot, Call, Candidacy, Cluster, Content, FORMAT, PeerRequest,
    PeerResponse, Refused, SnapshotPart, Task,
};
use crate::store::{Checkpoint, Unpacker};

/// Some entries, the last of which may be as large as a request, or a piece of a snapshot.
const MESSAGE_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub struct PeerService {
    node: Arc<Node>,
    /// The snapshot that is coming in, with the number of its transfer. A new one takes its place.
    incoming: Arc<Mutex<Option<(u64, Unpacker)>>>,
}

impl PeerService {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, incoming: Arc::default() }
    }

    pub async fn handle(self, request: Incoming) -> Outgoing {
        if request.uri().path() != peers::PATH {
            return unimplemented(request.uri().path());
        }
        net::unary(request, MESSAGE_BYTES, async |request| {
            Ok(PeerResponse { answer: Some(self.answer(request).await?) })
        })
        .await
    }

    async fn answer(&self, request: PeerRequest) -> Result<Answer, Status> {
        if let Some(reason) = self.admit(&request)? {
            return Ok(Answer::Expelled(reason.to_owned()));
        }
        if !matches!(request.call, Some(Call::Leader(_))) {
            self.node.check_running()?;
        }
        let raft = &self.node.raft;
        match request.call.ok_or_else(unknown_call)? {
            Call::Append(append) => self.append(append).await,
            Call::Vote(candidacy) => {
                raft.vote(vote_request(candidacy)?).await.map(ballot).map_err(stopped)
            }
            Call::PreVote(candidacy) => {
                raft.pre_vote(vote_request(candidacy)?).await.map(ballot).map_err(stopped)
            }
            Call::HandOver(it) => {
                let request =
                    TransferLeaderRequest::new(vote(it.vote)?, it.to, it.last.map(Into::into));
                let taken = raft.handle_transfer_leader(request).await.map_err(stopped)?;
                taken
                    .map(Answer::Done)
                    .map_err(|error| Status::failed_precondition(error.to_string()))
            }
            Call::Snapshot(part) => self.receive(part).await,
            Call::Leader(call) => Ok(self.lead(call.task.ok_or_else(unknown_call)?).await),
            Call::Describe(()) => Ok(Answer::Cluster(Cluster {
                id: self.node.identity.cluster_id,
                members: self.node.members(),
            })),
        }
    }

    /// Fails for a stranger, and gives the reason if the caller was a member once.
    fn admit(&self, request: &PeerRequest) -> Result<Option<&'static str>, Status> {
        let (own, from, to) =
            (&self.node.identity, request.from.unwrap_or_default(), request.to.unwrap_or_default());
        if request.format != FORMAT {
            return Err(Status::failed_precondition(format!(
                "this member speaks format {FORMAT}, not {}",
                request.format
            )));
        }
        if request.from.is_none() && request.call == Some(Call::Describe(())) {
            return Ok(None);
        }
        if request.cluster_id != own.cluster_id {
            return Err(Status::permission_denied(
                "the member at this address belongs to another cluster",
            ));
        }
        let control = self.node.store.control();
        if control.removed.contains(&from.member) {
            return Ok(Some(error::REMOVED));
        }
        if ![0, from.incarnation].contains(&control.incarnation_of(from.member)) {
            return Ok(Some(error::WIPED));
        }
        if to.member != own.member_id {
            return Err(Status::permission_denied("another member is at this address"));
        }
        if ![0, own.incarnation].contains(&to.incarnation) {
            self.node.peers.expel(error::WIPED);
            return Err(Status::permission_denied("the member at this address has lost its data"));
        }
        Ok(None)
    }

    async fn append(&self, append: Append) -> Result<Answer, Status> {
        let request = AppendEntriesRequest {
            vote: vote(append.vote)?,
            prev_log_id: append.previous.map(Into::into),
            entries: append.entries.into_iter().map(TryInto::try_into).collect::<Result<_>>()?,
            leader_commit: append.committed.map(Into::into),
        };
        Ok(match self.node.raft.append_entries(request).await.map_err(stopped)? {
            AppendEntriesResponse::Success => Answer::Done(()),
            AppendEntriesResponse::PartialSuccess(last) => {
                Answer::AppendedUpTo(Appended { last: last.map(Into::into) })
            }
            AppendEntriesResponse::Conflict => Answer::Conflict(()),
            AppendEntriesResponse::HigherVote(vote) => Answer::Vote(vote.into()),
        })
    }

    async fn receive(&self, part: SnapshotPart) -> Result<Answer, Status> {
        let vote = vote(part.vote)?;
        // Or a deposed leader would keep spoiling its successor's transfer.
        if vote.leader_id.term < self.node.term() {
            return Err(Status::failed_precondition("the snapshot is from an earlier term"));
        }
        let Some(checkpoint) = block_in_place(|| self.unpack(part))? else {
            return Ok(Answer::Done(()));
        };
        let membership = block_in_place(|| self.node.store.membership_in(&checkpoint))?;
        let meta = SnapshotMeta {
            last_log_id: checkpoint.applied().map(Into::into),
            last_membership: membership.try_into()?,
        };
        tracing::info!(index = meta.last_log_id.map(|id| id.index), "installing a snapshot");
        let installed = self.node.raft.install_full_snapshot(
            vote,
            Snapshot { meta, snapshot: SnapshotData::Received(checkpoint) },
        );
        Ok(Answer::Vote(installed.await.map_err(stopped)?.vote.into()))
    }

    fn unpack(
        &self,
        SnapshotPart { transfer, piece, .. }: SnapshotPart,
    ) -> Result<Option<Checkpoint>> {
        let (piece, mut incoming) = (piece.unwrap_or_default(), self.incoming.lock());
        if matches!(piece.content, Some(Content::Format(_))) {
            *incoming = Some((transfer, Unpacker::new(self.node.store.directory.temporary()?)));
        }
        let superseded = || {
            error::Refusal::new(tonic::Code::Aborted, "another snapshot has taken this one's place")
        };
        let (_, mut unpacker) =
            incoming.take_if(|(number, _)| *number == transfer).ok_or_else(superseded)?;
        let checkpoint = unpacker.add(piece)?;
        *incoming = checkpoint.is_none().then_some((transfer, unpacker));
        Ok(checkpoint)
    }

    async fn lead(&self, task: Task) -> Answer {
        let refusal = match self.node.lead_for_peer(task).await {
            Ok(reply) => return Answer::Reply(reply),
            Err(Failure::NotLeader) => return Answer::NotLeader(()),
            Err(Failure::Unknown) => error::LEADER_FAILED,
            Err(Failure::Refused(refusal)) => refusal,
        };
        Answer::Refused(Refused { code: refusal.code.into(), text: refusal.text.into_owned() })
    }
}

fn vote(vote: Option<record::Vote>) -> Result<Vote, Status> {
    vote.map(Vote::from).ok_or_else(|| Status::invalid_argument("the call has no vote"))
}

fn vote_request(candidacy: Candidacy) -> Result<VoteRequest<Types>, Status> {
    Ok(VoteRequest {
        vote: vote(candidacy.vote)?,
        last_log_id: candidacy.last.map(Into::into),
        leadership_transfer: candidacy.is_handed_over,
    })
}

fn ballot(response: VoteResponse<Types>) -> Answer {
    Answer::Ballot(Ballot {
        vote: Some(response.vote.into()),
        is_granted: response.vote_granted,
        last: response.last_log_id.map(Into::into),
    })
}

fn unknown_call() -> Status {
    Status::unimplemented("this member does not know the call")
}

fn stopped(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}
