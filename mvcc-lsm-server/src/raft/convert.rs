//! Between openraft's types and the records that stand for them.

use std::collections::BTreeMap;

use openraft::EntryPayload;
use openraft::impls::leader_id_std::LeaderId;

use super::{Entry, LogId, Membership, StoredMembership, Vote};
use crate::error::{Error, Result};
use crate::record::{self, AppliedMembership, Payload, PeerEntry, Voters};

impl From<LogId> for record::LogId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, index: id.index }
    }
}

impl From<record::LogId> for LogId {
    fn from(id: record::LogId) -> Self {
        Self::new_term_index(id.term, id.index)
    }
}

impl From<Vote> for record::Vote {
    fn from(Vote { leader_id, committed }: Vote) -> Self {
        Self { term: leader_id.term, member: leader_id.voted_for, is_committed: committed }
    }
}

impl From<record::Vote> for Vote {
    fn from(vote: record::Vote) -> Self {
        Self {
            leader_id: LeaderId { term: vote.term, voted_for: vote.member },
            committed: vote.is_committed,
        }
    }
}

impl From<&Membership> for record::Membership {
    fn from(membership: &Membership) -> Self {
        let voters = membership
            .get_joint_config()
            .iter()
            .map(|ids| Voters { ids: ids.iter().copied().collect() });
        let peers =
            membership.nodes().map(|(&id, peer)| PeerEntry { id, peer: Some(peer.clone()) });
        Self { voters: voters.collect(), peers: peers.collect() }
    }
}

impl TryFrom<record::Membership> for Membership {
    type Error = Error;

    fn try_from(record::Membership { voters, peers }: record::Membership) -> Result<Self> {
        if voters.is_empty() && peers.is_empty() {
            return Ok(Self::default());
        }
        let voters = voters.into_iter().map(|voters| voters.ids.into_iter().collect()).collect();
        let peers: BTreeMap<_, _> =
            peers.into_iter().map(|it| (it.id, it.peer.unwrap_or_default())).collect();
        Self::new(voters, peers).map_err(|error| Error::Damaged(error.to_string()))
    }
}

impl TryFrom<AppliedMembership> for StoredMembership {
    type Error = Error;

    fn try_from(AppliedMembership { id, membership }: AppliedMembership) -> Result<Self> {
        Ok(Self::new(id.map(LogId::from), membership.unwrap_or_default().try_into()?))
    }
}

pub(super) fn payload_of(entry: Entry) -> Payload {
    match entry.payload {
        EntryPayload::Blank => Payload::Blank(()),
        EntryPayload::Normal(command) => Payload::Command(command),
        EntryPayload::Membership(membership) => Payload::Membership((&membership).into()),
    }
}

impl From<Entry> for record::Entry {
    fn from(entry: Entry) -> Self {
        Self { id: Some(entry.log_id.into()), payload: Some(payload_of(entry)) }
    }
}

impl TryFrom<record::Entry> for Entry {
    type Error = Error;

    fn try_from(entry: record::Entry) -> Result<Self> {
        let unknown =
            || Error::Damaged("the log has an entry that this version does not know".into());
        let (id, payload) = entry.id.zip(entry.payload).ok_or_else(unknown)?;
        let payload = match payload {
            Payload::Blank(()) => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(command),
            Payload::Membership(membership) => EntryPayload::Membership(membership.try_into()?),
        };
        Ok(Self { log_id: id.into(), payload })
    }
}
