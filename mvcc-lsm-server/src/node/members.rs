//! Listing and changing the members.
//!
//! Every member joins without a vote, so that adding one never costs the cluster its majority. Unless it was
//! added as a learner, the leader gives it a vote as soon as it has caught up.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, Instant};
use tokio::sync::MutexGuard;
use tonic::Code;

use super::{Failure, Node, in_time};
use crate::error::{self, Refusal};
use crate::etcd::{Member, MemberAddRequest, MemberId, MemberUpdateRequest};
use crate::limits;
use crate::net::Url;
use crate::raft::Membership;
use crate::record::{Peer, PeerEntry, Reply};

/// A member that lacks no more entries than this has caught up.
const CAUGHT_UP: u64 = 1024;

type Change = ChangeMembers<MemberId, Peer>;

impl Node {
    /// As far as this member has applied the log. One that has not started yet has no name.
    pub fn members(&self) -> Vec<Member> {
        let control = self.store.control();
        let member = |PeerEntry { id, peer }: &PeerEntry| {
            let Peer { urls: peer_urls, is_learner } = peer.clone().unwrap_or_default();
            let started = control.attributes.get(id).cloned().unwrap_or_default();
            Member {
                id: *id,
                name: started.name,
                peer_urls,
                client_urls: started.client_urls,
                is_learner,
            }
        };
        control.membership.membership.iter().flat_map(|it| &it.peers).map(member).collect()
    }

    pub(super) async fn add_member(&self, request: MemberAddRequest) -> Result<Reply, Failure> {
        let (_alone, members) = self.begin_change().await?;
        let peer = Peer {
            urls: unused_urls(&members, &request.peer_urls, 0)?,
            is_learner: request.is_learner,
        };
        if members.nodes().count() >= limits::MEMBERS {
            return Err(Refusal::new(
                Code::ResourceExhausted,
                format!("a cluster has at most {} members", limits::MEMBERS),
            )
            .into());
        }
        let is_used =
            |id: &_| members.get_node(id).is_some() || self.store.control().removed.contains(id);
        let member = std::iter::repeat_with(|| fastrand::u64(1..))
            .find(|id| !is_used(id))
            .unwrap_or_default();
        Ok(Reply {
            member,
            ..self.change_members(Change::AddNodes([(member, peer)].into())).await?
        })
    }

    pub(super) async fn remove_member(&self, id: MemberId) -> Result<Reply, Failure> {
        let (_alone, members) = self.begin_change().await?;
        members.get_node(&id).ok_or(error::MEMBER_NOT_FOUND)?;
        let mut voters: BTreeSet<_> = members.voter_ids().collect();
        if !voters.remove(&id) {
            return self.change_members(Change::RemoveNodes([id].into())).await;
        }
        if voters.is_empty() {
            return Err(error::TOO_FEW_STARTED.into());
        }
        let responsive = self.responsive();
        if voters.iter().filter(|id| responsive.contains_key(id)).count() <= voters.len() / 2 {
            return Err(error::UNHEALTHY.into());
        }
        self.change_members(Change::RemoveVoters([id].into())).await
    }

    pub(super) async fn update_member(
        &self,
        MemberUpdateRequest { id, peer_urls }: MemberUpdateRequest,
    ) -> Result<Reply, Failure> {
        let (_alone, members) = self.begin_change().await?;
        let urls = unused_urls(&members, &peer_urls, id)?;
        let peer = Peer { urls, ..*members.get_node(&id).ok_or(error::MEMBER_NOT_FOUND)? };
        self.change_members(Change::SetNodes([(id, peer)].into())).await
    }

    pub(super) async fn promote_member(&self, id: MemberId) -> Result<Reply, Failure> {
        let (_alone, members) = self.begin_change().await?;
        let peer = members.get_node(&id).ok_or(error::MEMBER_NOT_FOUND)?;
        if !peer.is_learner {
            return Err(error::NOT_A_LEARNER.into());
        }
        if !self.has_caught_up(id) {
            return Err(error::LEARNER_NOT_READY.into());
        }
        let peer = Peer { is_learner: false, ..peer.clone() };
        let reply = self.change_members(Change::SetNodes([(id, peer)].into())).await?;
        // If this fails, the leader of the day does it later.
        Ok(self.change_members(Change::AddVoterIds([id].into())).await.unwrap_or(reply))
    }

    /// Gives votes to the members that are due one, and finishes a change that a leader has left half done.
    pub(super) async fn complete_membership(&self) -> Result<(), Failure> {
        let due = |members: &Membership| {
            let wants_vote = |id: &_| members.get_node(id).is_some_and(|peer| !peer.is_learner);
            let is_joint = members.get_joint_config().len() > 1;
            let id = members
                .learner_ids()
                .filter(wants_vote)
                .find(|&id| !is_joint && self.has_caught_up(id));
            (is_joint || id.is_some()).then(|| Change::AddVoterIds(id.into_iter().collect()))
        };
        if self.leading_term().is_some() && due(&self.membership()).is_some() {
            let (_alone, members) = self.begin_change().await?;
            if let Some(change) = due(&members) {
                self.change_members(change).await?;
            }
        }
        Ok(())
    }

    fn membership(&self) -> Membership {
        self.standing(|standing| standing.membership_config.membership().clone())
    }

    async fn begin_change(&self) -> Result<(MutexGuard<'_, ()>, Membership), Failure> {
        let alone = self.changing_members.lock().await;
        self.confirm_term().await?;
        Ok((alone, self.membership()))
    }

    async fn change_members(&self, change: Change) -> Result<Reply, Failure> {
        let has_two_steps = matches!(change, Change::RemoveVoters(_) | Change::AddVoterIds(_));
        match self.raft.change_membership(change, false).await.map_err(Failure::from) {
            // The first step may have been taken.
            Err(Failure::NotLeader) if has_two_steps => Err(Failure::Unknown),
            changed => Ok(changed?.data?),
        }
    }

    /// The members that have lately answered this leader, itself included, each with how many entries it lacks.
    fn responsive(&self) -> BTreeMap<MemberId, u64> {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let last = metrics.last_log_index.unwrap_or(0);
        let lag = |id| Some(last.saturating_sub((*metrics.replication.as_ref()?.get(id)?)?.index));
        let heard = metrics
            .heartbeat
            .iter()
            .flatten()
            .filter(|(_, at)| at.is_some_and(|at| at.elapsed() < 2 * self.election_time()));
        heard.filter_map(|(id, _)| Some((*id, lag(id)?))).chain([(self.id(), 0)]).collect()
    }

    fn has_caught_up(&self, id: MemberId) -> bool {
        self.responsive().get(&id).is_some_and(|&lag| lag <= CAUGHT_UP)
    }

    pub async fn move_leader(&self, to: MemberId) -> Result<(), Refusal> {
        self.leading_term().ok_or(error::NOT_LEADER)?;
        if !self.membership().voter_ids().any(|id| id == to) {
            return Err(error::BAD_TRANSFEREE);
        }
        if to != self.id() {
            // A leader that offers its place stops taking writes, whether or not anyone takes it.
            self.responsive().get(&to).ok_or(error::UNHEALTHY)?;
            self.raft.trigger().transfer_leader(to).await.map_err(|_| error::STOPPED)?;
        }
        in_time(async {
            while let leader = self.leader()
                && leader != Some(to)
            {
                self.check_running()?;
                self.leader_is_not(leader).await;
            }
            Ok(())
        })
        .await
    }

    /// Takes no more writes, finishes those that it has, and passes its leadership on.
    pub async fn step_aside(&self) {
        self.is_stopping.store(true, Relaxed);
        let patience = Duration::from_secs(2);
        _ = tokio::time::timeout(patience, self.room.acquire_many(limits::PROPOSAL_BYTES as u32))
            .await;
        let (voters, responsive) = (self.membership(), self.responsive());
        let others = voters.voter_ids().filter(|&id| id != self.id());
        let best = others.filter_map(|id| Some((*responsive.get(&id)?, id))).min();
        if let Some((_, successor)) = best.filter(|_| self.leading_term().is_some()) {
            match tokio::time::timeout(patience, self.move_leader(successor)).await {
                Ok(Ok(())) => {
                    tracing::info!(to = format!("{successor:x}"), "handed over the leadership")
                }
                _ => tracing::warn!(
                    "could not hand over the leadership; the others will hold an election"
                ),
            }
        }
    }
}

/// `urls` in their usual form, if they are well formed and no member but `owner` has any of them.
fn unused_urls(
    members: &Membership,
    urls: &[String],
    owner: MemberId,
) -> Result<Vec<String>, Refusal> {
    let urls: Result<BTreeSet<_>, _> =
        urls.iter().map(|url| url.parse::<Url>().map(|url| url.to_string())).collect();
    let urls = urls
        .ok()
        .filter(|urls| {
            (1..=limits::URL_BYTES_PER_MEMBER).contains(&urls.iter().map(String::len).sum())
        })
        .ok_or(error::BAD_URLS)?;
    let mut taken =
        members.nodes().filter(|(id, _)| **id != owner).flat_map(|(_, peer)| &peer.urls);
    if taken.any(|url| urls.contains(url)) {
        Err(error::PEER_URLS_EXIST)
    } else {
        Ok(urls.into_iter().collect())
    }
}
