//! A running member: getting requests to the leader, and what the leader does with them.

mod duties;
mod leader;
mod members;
mod proposals;
mod reads;
mod routing;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use openraft::metrics::RaftServerMetrics;
use tokio::sync::{Mutex, Semaphore};
use tonic::Code;

pub use duties::{Compaction, Duties};
pub use leader::Failure;

use crate::error::{self, Refusal};
use crate::etcd::{Header, MemberId, Revision};
use crate::limits;
use crate::peers::Peers;
use crate::raft::{Raft, Types};
use crate::record::Identity;
use crate::store::Store;

pub struct Node {
    pub identity: Identity,
    pub store: Arc<Store>,
    pub raft: Raft,
    pub peers: Arc<Peers>,
    /// Set once it has applied all that it had before it last stopped, so that no read goes back in time.
    pub is_ready: tokio::sync::watch::Sender<bool>,
    is_stopping: AtomicBool,
    /// Set once a leader has reached it. One that none can reach may be a copy of the real member.
    pub has_been_called: AtomicBool,
    /// Whether the last try to reach a leader that has a majority succeeded.
    is_in_touch: AtomicBool,
    reads: reads::Waiting,
    proposals: proposals::Waiting,
    /// What is left of the limit on proposals, in bytes.
    room: Arc<Semaphore>,
    /// Held by the leader while it changes the members.
    changing_members: Mutex<()>,
}

impl Node {
    pub fn new(identity: Identity, store: Arc<Store>, raft: Raft, peers: Arc<Peers>) -> Self {
        let (is_ready, is_stopping, reads, proposals, changing_members) = Default::default();
        let room = Arc::new(Semaphore::new(limits::PROPOSAL_BYTES));
        Self {
            identity,
            store,
            raft,
            peers,
            is_ready,
            is_stopping,
            has_been_called: false.into(),
            is_in_touch: true.into(),
            reads,
            proposals,
            room,
            changing_members,
        }
    }

    pub fn id(&self) -> MemberId {
        self.identity.member_id
    }

    fn standing<T>(&self, read: impl FnOnce(&RaftServerMetrics<Types>) -> T) -> T {
        read(&self.raft.server_metrics().borrow_watched())
    }

    /// A follower stands for election about twice this long after it last heard from its leader.
    pub fn election_time(&self) -> Duration {
        Duration::from_millis(self.raft.config().election_timeout_max)
    }

    /// Once Raft has stopped, what it last knew counts for nothing.
    pub fn leader(&self) -> Option<MemberId> {
        self.standing(|standing| standing.current_leader).filter(|_| self.check_running().is_ok())
    }

    /// Raft goes on naming a leader that is out of reach until there is another. This knows better.
    pub fn hears_leader(&self) -> bool {
        self.leader().is_some() && self.is_in_touch.load(Ordering::Relaxed)
    }

    pub fn term(&self) -> u64 {
        self.standing(|standing| standing.vote.leader_id.term)
    }

    /// Its term, if it takes itself for the leader.
    fn leading_term(&self) -> Option<u64> {
        self.standing(|it| (it.state == ServerState::Leader).then_some(it.vote.leader_id.term))
    }

    pub fn header(&self, revision: Revision) -> Option<Header> {
        Some(Header {
            cluster_id: self.identity.cluster_id,
            member_id: self.id(),
            revision,
            raft_term: self.term(),
        })
    }

    /// Fails once Raft has stopped, as it does when the log or the data cannot be written.
    pub fn check_running(&self) -> Result<(), Refusal> {
        match &self.raft.metrics().borrow_watched().running_state {
            Ok(()) => Ok(()),
            Err(openraft::errors::Fatal::Stopped) => Err(error::STOPPED),
            Err(fatal) => Err(Refusal::new(
                Code::Unavailable,
                format!("this member cannot write, and has to be restarted: {fatal}"),
            )),
        }
    }

    pub async fn wait_until_ready(&self) -> Result<(), Refusal> {
        if *self.is_ready.borrow() {
            return Ok(());
        }
        let mut is_ready = self.is_ready.subscribe();
        let ready =
            async { is_ready.wait_for(|&is| is).await.map(drop).map_err(|_| error::STOPPED) };
        Box::pin(in_time(ready)).await
    }
}

/// As an `async fn` it would take the room of `work` twice.
fn in_time<T>(
    work: impl Future<Output = Result<T, Refusal>>,
) -> impl Future<Output = Result<T, Refusal>> {
    tokio::time::timeout(limits::REQUEST_TIME, work).map(|it| it.unwrap_or(Err(error::TIMED_OUT)))
}
