//! The peer port: Raft's messages on their way in, and tasks for the leader.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Error, Result, bail, ensure};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use parking_lot::Mutex;
use tokio::task::block_in_place;

use crate::error;
use crate::net::{self, Admission, Socket};
use crate::node::{Failure, Node};
use crate::raft::{self, Snapshot, SnapshotData, SnapshotMeta, Types, Vote};
use crate::record::{
    self, Answer, Append, Appended, Ballot, Call, Candidacy, Cluster, Content, FORMAT, PeerRequest,
    PeerResponse, Refused, SnapshotPart, Task,
};
use crate::store::{Checkpoint, Unpacker};

/// Some entries, the last of which may be as large as a request, or a piece of a snapshot.
const MESSAGE_BYTES: usize = 8 << 20;
const UNKNOWN_CALL: &str = "this member does not know the call";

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

    pub async fn serve(self, socket: impl Socket, admission: Admission) -> Result<()> {
        let respond = |request: PeerRequest| {
            let (service, verdict) = (self.clone(), self.admit(&request));
            if request.from.is_some() && matches!(verdict, Ok(None)) {
                admission.grant();
            }
            async move {
                let answer = match verdict {
                    Ok(None) => service.answer(request).await,
                    Ok(Some(reason)) => Ok(Answer::Expelled(reason.to_owned())),
                    Err(refusal) => Err(refusal),
                };
                PeerResponse {
                    answer: Some(answer.unwrap_or_else(|it| Answer::Failed(format!("{it:#}")))),
                }
            }
        };
        net::serve_calls(socket, MESSAGE_BYTES, &admission, respond).await
    }

    async fn answer(&self, request: PeerRequest) -> Result<Answer> {
        if !matches!(request.call, Some(Call::Leader(_))) {
            self.node.check_running().map_err(error::Error::from)?;
        }
        let raft = &self.node.raft;
        match request.call.context(UNKNOWN_CALL)? {
            Call::Append(append) => self.append(append).await,
            Call::Vote(candidacy) => {
                raft.vote(vote_request(candidacy)?).await.map(ballot).map_err(Error::from)
            }
            Call::PreVote(candidacy) => {
                raft.pre_vote(vote_request(candidacy)?).await.map(ballot).map_err(Error::from)
            }
            Call::HandOver(it) => {
                let request =
                    TransferLeaderRequest::new(vote(it.vote)?, it.to, it.last.map(Into::into));
                let taken = raft.handle_transfer_leader(request).await?;
                Ok(Answer::Done(taken?))
            }
            Call::Snapshot(part) => Box::pin(self.receive(part)).await,
            Call::Leader(call) => Ok(self.lead(call.task.context(UNKNOWN_CALL)?).await),
            Call::Describe(()) => Ok(Answer::Cluster(Cluster {
                id: self.node.identity.cluster_id,
                members: self.node.members(),
            })),
        }
    }

    /// Fails for a stranger, and gives the reason if the caller was a member once.
    fn admit(&self, request: &PeerRequest) -> Result<Option<&'static str>> {
        let (own, from, to) =
            (&self.node.identity, request.from.unwrap_or_default(), request.to.unwrap_or_default());
        ensure!(
            request.format == FORMAT,
            "this member speaks format {FORMAT}, not {}",
            request.format
        );
        if request.from.is_none() && request.call == Some(Call::Describe(())) {
            return Ok(None);
        }
        ensure!(
            request.cluster_id == own.cluster_id,
            "the member at this address belongs to another cluster"
        );
        let control = self.node.store.control();
        ensure!(
            request.founding == 0 || [0, request.founding].contains(&control.founding),
            "the member at this address is from another founding of the cluster. Stop whichever is left over, \
             but keep its directory: if the others have lost their data, it has the only copy"
        );
        if control.removed.contains(&from.member) {
            return Ok(Some(error::REMOVED));
        }
        if ![0, from.incarnation].contains(&control.incarnation_of(from.member)) {
            return Ok(Some(error::WIPED));
        }
        ensure!(to.member == own.member_id, "another member is at this address");
        if ![0, own.incarnation].contains(&to.incarnation) {
            self.node.peers.expel(error::WIPED);
            bail!("the member at this address has lost its data");
        }
        Ok(None)
    }

    async fn append(&self, append: Append) -> Result<Answer> {
        self.node.has_been_called.store(true, Relaxed);
        let must_have_previous = append.previous.is_some_and(|id| id.index <= append.acknowledged);
        let request = AppendEntriesRequest {
            vote: vote(append.vote)?,
            prev_log_id: append.previous.map(Into::into),
            entries: append
                .entries
                .into_iter()
                .map(TryInto::try_into)
                .collect::<error::Result<_>>()?,
            leader_commit: append.committed.map(Into::into),
        };
        Ok(match self.node.raft.append_entries(request).await? {
            AppendEntriesResponse::Success => Answer::Done(()),
            AppendEntriesResponse::PartialSuccess(last) => {
                Answer::AppendedUpTo(Appended { last: last.map(Into::into) })
            }
            AppendEntriesResponse::Conflict if must_have_previous => {
                // The next leader could not tell.
                let noted = block_in_place(|| self.node.store.directory.note_set_back());
                self.node.peers.expel(error::SET_BACK);
                noted?;
                bail!("the member has lost entries that it had acknowledged");
            }
            AppendEntriesResponse::Conflict => Answer::Conflict(()),
            AppendEntriesResponse::HigherVote(vote) => Answer::Vote(vote.into()),
        })
    }

    async fn receive(&self, part: SnapshotPart) -> Result<Answer> {
        let (vote, acknowledged) = (vote(part.vote)?, part.acknowledged.map(Into::into));
        // Or a deposed leader would keep spoiling its successor's transfer.
        ensure!(vote.leader_id.term >= self.node.term(), "the snapshot is from an earlier term");
        let Some(checkpoint) = block_in_place(|| self.unpack(part))? else {
            return Ok(Answer::Done(()));
        };
        let membership = block_in_place(|| self.node.store.membership_in(&checkpoint))?;
        let meta = SnapshotMeta {
            last_log_id: checkpoint.applied().map(Into::into),
            last_membership: membership.try_into()?,
        };
        tracing::info!(index = meta.last_log_id.map(|id| id.index), "installing a snapshot");
        let snapshot = Snapshot { meta, snapshot: SnapshotData::Received(checkpoint) };
        let answer = raft::install_snapshot(&self.node.raft, vote, acknowledged, snapshot).await?;
        // Raft passes over a snapshot whose entries it has, even if those are not synced yet.
        block_in_place(|| self.node.store.directory.log.sync())?;
        Ok(Answer::Vote(answer.into()))
    }

    fn unpack(
        &self,
        SnapshotPart { transfer, piece, .. }: SnapshotPart,
    ) -> Result<Option<Checkpoint>> {
        let (piece, mut incoming) = (piece.unwrap_or_default(), self.incoming.lock());
        if matches!(piece.content, Some(Content::Format(_))) {
            *incoming = Some((transfer, Unpacker::new(self.node.store.directory.temporary()?)));
        }
        let current = incoming.take_if(|(number, _)| *number == transfer);
        let (_, mut unpacker) = current.context("another snapshot has taken this one's place")?;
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

fn vote(vote: Option<record::Vote>) -> Result<Vote> {
    vote.map(Vote::from).context("the call has no vote")
}

fn vote_request(candidacy: Candidacy) -> Result<VoteRequest<Types>> {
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
