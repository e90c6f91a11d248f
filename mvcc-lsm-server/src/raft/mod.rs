//! What openraft needs of us: its types, a log and a state machine.

mod convert;
mod install;
mod log;
mod state_machine;
mod tail;
#[cfg(test)]
mod tests;

use std::fmt;

use openraft::vote::leader_id_std::{CommittedLeaderId, LeaderId};
use openraft::{Config, EntryPayload, SnapshotPolicy};

pub use install::install_snapshot;
pub use log::Log;
pub use state_machine::{SnapshotData, StateMachine};

use crate::error::Refusal;
use crate::etcd::MemberId;
use crate::record::{Command, Peer, Reply};

openraft::declare_raft_types!(
    pub Types:
        D = Command,
        R = Result<Reply, Refusal>,
        Node = Peer,
        LeaderId = LeaderId<u64, MemberId>,
);

/// A term has one leader at most, so an entry need not name it.
type Term = CommittedLeaderId<u64>;
pub type Raft = openraft::Raft<Types, StateMachine>;
pub type Entry = openraft::Entry<Term, EntryPayload<Command, MemberId, Peer>>;
pub type LogId = openraft::LogId<Term>;
pub type Vote = openraft::Vote<LeaderId<u64, MemberId>>;
pub type StoredMembership = openraft::StoredMembership<Term, MemberId, Peer>;
pub type Membership = openraft::Membership<MemberId, Peer>;
pub type Snapshot = openraft::type_config::alias::SnapshotOf<Types, SnapshotData>;
pub type SnapshotMeta = openraft::type_config::alias::SnapshotMetaOf<Types>;

/// Both times are in milliseconds.
pub fn config(heartbeat: u64, election: u64) -> Config {
    Config {
        heartbeat_interval: heartbeat,
        election_timeout_min: election * 5 / 8,
        election_timeout_max: election,
        // Without it, a member that was cut off deposes a sound leader when it comes back.
        enable_pre_vote: Some(true),
        // A leader that restarts has lost the timers of leases, and so has to begin a new term.
        enable_leader_restore: Some(false),
        backoff: "50ms 100ms 200ms 400ms 400ms".to_owned(),
        max_payload_entries: 1024,
        // Entries differ ten thousand times in size, so the node decides by bytes when to purge the log.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    }
}

/// Users' keys and values stay out of the server's own log.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a command")
    }
}
