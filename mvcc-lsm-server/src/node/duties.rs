//! What a member does without being asked.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;
use openraft::Instant as _;
use openraft::async_runtime::WatchReceiver;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use super::{Failure, Node};
use crate::error::{self, Error, Refusal, Result};
use crate::etcd::Revision;
use crate::limits;
use crate::raft::Log;
use crate::record::{Action, Attributes, Call, Command, Task};

const TICK: Duration = Duration::from_millis(100);
/// The log is cut after this much. It keeps one to two times as much, for members that are a little behind.
const LOG_BYTES: u64 = 128 << 20;
const LEASES_PER_TICK: usize = 512;

pub struct Duties {
    pub log: Log,
    /// The log is also cut after this many entries.
    pub log_entries: u64,
    pub compaction: Option<Compaction>,
    pub client_urls: Vec<String>,
}

/// How much history the leader keeps without being told to compact.
#[derive(Clone, Copy)]
pub enum Compaction {
    Age(Duration),
    Revisions(Revision),
}

impl Node {
    /// Returns only when this member has to stop, and says why.
    pub async fn run(&self, duties: Duties) -> String {
        let work = async {
            tokio::join!(
                self.announce(duties.client_urls.clone()),
                self.end_leases(),
                self.purge_log(&duties),
                self.persist_changes(),
                self.compact(duties.compaction),
                self.tend_membership(),
                self.stay_in_touch(),
                self.probe_leader(),
            )
        };
        let mut expelled = self.peers.expelled.subscribe();
        tokio::select! {
            reason = expelled.wait_for(Option::is_some) => reason.ok().and_then(|it| it.clone()).unwrap_or_default(),
            _ = work => String::new(),
        }
    }

    /// Tells the cluster that it has started. That entry comes after all that it can have applied before.
    async fn announce(&self, client_urls: Vec<String>) {
        let (id, name, incarnation) =
            (self.id(), self.identity.name.clone(), self.identity.incarnation);
        let attributes = Attributes { id, name, client_urls, incarnation };
        self.wait_for_a_leader().await;
        loop {
            match self.propose(Action::Publish(attributes.clone())).await {
                Ok(reply) => break self.store.wait_until_applied(reply.index).await,
                Err(refusal) if refusal.text == error::WIPED => {
                    return self.peers.expel(error::WIPED);
                }
                Err(refusal) => {
                    tracing::warn!("waiting for a majority of the cluster: {}", refusal.text)
                }
            }
            sleep(5 * TICK).await;
        }
        self.is_ready.send_replace(true);
        tracing::info!(
            urls = attributes.client_urls.join(","),
            revision = self.store.data().revision(),
            "ready for clients"
        );
    }

    async fn wait_for_a_leader(&self) {
        let mut next_warning = Instant::now() + limits::REQUEST_TIME;
        while self.leading_term().is_none() && !self.has_been_called.load(Ordering::Relaxed) {
            if Instant::now() > next_warning {
                next_warning += limits::REQUEST_TIME;
                let own = self.members().into_iter().find(|member| member.id == self.id());
                tracing::warn!(
                    peer_urls = own.map(|own| own.peer_urls.join(",")),
                    "waiting for a majority of the cluster: no leader has called this member"
                );
            }
            sleep(TICK / 10).await;
        }
    }

    /// No lease can be renewed while the leader lacks a majority, so that time does not count.
    async fn end_leases(&self) {
        let mut last_round = Instant::now();
        loop {
            sleep(TICK).await;
            let confirmed = self.raft.metrics().borrow_watched().last_quorum_acked;
            let has_majority = self.raft.voter_ids().eq([self.id()])
                || confirmed.is_some_and(|at| at.elapsed() < self.election_time());
            let (Some(term), now) = (self.leading_term().filter(|_| has_majority), Instant::now())
            else {
                continue;
            };
            let was_away = now - last_round > self.election_time();
            let expired = self.store.with_leases(|leases| {
                if was_away {
                    leases.renew_all(now);
                }
                leases.lead(term, now).take_expired(now, LEASES_PER_TICK)
            });
            let end =
                |expiry| self.append(Command { time_ms: 0, action: Some(Action::Expire(expiry)) });
            // A lease that is still there comes up again.
            _ = timeout(limits::REQUEST_TIME, join_all(expired.into_iter().map(end))).await;
            last_round = Instant::now();
        }
    }

    /// Each round makes the state durable, and purges the log as far as the round before had done that.
    async fn purge_log(&self, duties: &Duties) {
        let mut bytes_before = 0;
        loop {
            sleep(TICK).await;
            let durable = self.raft.metrics().borrow_watched().snapshot.map_or(0, |id| id.index);
            let entries = self.store.applied().map_or(0, |id| id.index).saturating_sub(durable);
            let bytes = duties.log.bytes_appended();
            if entries < duties.log_entries && bytes - bytes_before < LOG_BYTES {
                continue;
            }
            bytes_before = bytes;
            let trigger = self.raft.trigger();
            let purged = if self.peers.transfers.need_the_log() {
                Ok(())
            } else {
                trigger.purge_log(durable).await
            };
            if purged.and(trigger.snapshot().await).is_err() {
                return;
            }
        }
    }

    /// After a compaction, so that its space returns. And after a change of the members, since a restarted one
    /// has to know whom to turn away before it has a leader to replay its log.
    async fn persist_changes(&self) {
        let mut persisted = None;
        loop {
            sleep(TICK).await;
            let state = {
                let control = self.store.control();
                Some((control.compacted, control.membership.id, control.attributes.len()))
            };
            if state != persisted {
                let store = self.store.clone();
                match tokio::task::spawn_blocking(move || store.persist())
                    .await
                    .map_err(|it| Error::Io(it.into()))
                    .flatten()
                {
                    Ok(()) => persisted = state,
                    Err(error) => {
                        tracing::warn!(%error, "cannot save the state yet");
                        sleep(100 * TICK).await;
                    }
                }
            }
        }
    }

    async fn compact(&self, keep: Option<Compaction>) {
        let Some(keep) = keep else { return };
        let period = match keep {
            Compaction::Age(age) => {
                (age / 10).clamp(Duration::from_secs(1), Duration::from_secs(300))
            }
            Compaction::Revisions(_) => Duration::from_secs(10),
        };
        loop {
            sleep(period).await;
            match self.compact_once(keep).await.map_err(Refusal::from) {
                Err(refusal) if refusal != error::COMPACTED => {
                    tracing::warn!("cannot compact: {}", refusal.text)
                }
                _ => {}
            }
        }
    }

    async fn compact_once(&self, keep: Compaction) -> Result<()> {
        let data = self.store.data();
        let revision = match keep {
            Compaction::Revisions(count) => data.revision() - count,
            Compaction::Age(age) => match SystemTime::now().checked_sub(age) {
                Some(then) => block_in_place(|| data.db.ts_at(then))? as Revision,
                None => 0,
            },
        };
        if self.leading_term().is_some() && revision > self.store.compacted().max(1) {
            self.propose(Action::Compact(revision)).await?;
        }
        Ok(())
    }

    async fn tend_membership(&self) {
        loop {
            sleep(2 * TICK).await;
            if let Ok(Err(Failure::Refused(refusal))) =
                timeout(limits::REQUEST_TIME, self.complete_membership()).await
            {
                tracing::warn!("cannot change the voters yet: {}", refusal.text);
            }
        }
    }

    async fn probe_leader(&self) {
        loop {
            sleep(5 * TICK).await;
            let confirmed =
                timeout(2 * self.election_time(), self.ask_leader(Task::ReadIndex(()))).await;
            self.is_in_touch.store(matches!(confirmed, Ok(Ok(_))), Ordering::Relaxed);
        }
    }

    /// No one calls a member that has been removed, so it has to ask. This also reports changes of its standing.
    async fn stay_in_touch(&self) {
        let (mut leader, mut is_running, mut reported) = (None, true, HashMap::new());
        loop {
            sleep(5 * TICK).await;
            if let Some(new) = self.leader().filter(|&new| leader.replace(new) != Some(new)) {
                tracing::info!(
                    leader = format!("{new:x}"),
                    term = self.term(),
                    "a leader is known"
                );
            }
            if let (Err(refusal), true) = (self.check_running(), is_running) {
                is_running = false;
                tracing::error!("{}", refusal.text);
            }
            if self.store.control().removed.contains(&self.id()) {
                self.peers.expel(error::REMOVED);
            }
            let members = self.standing(|standing| standing.membership_config.clone());
            let known = self
                .identity
                .peers
                .iter()
                .filter_map(|entry| Some((&entry.id, entry.peer.as_ref()?)));
            let known = known.filter(|_| members.nodes().next().is_none());
            let others: Vec<_> =
                members.nodes().chain(known).filter(|(id, _)| **id != self.id()).collect();
            if let Some((id, peer)) = fastrand::choice(others) {
                let answer =
                    timeout(5 * TICK, self.peers.call(*id, peer, Call::Describe(()))).await;
                // Without a leader, nothing else would say why the members do not find each other.
                if let Ok(Err(error)) = answer
                    && reported.insert(*id, error.to_string()) != Some(error.to_string())
                {
                    tracing::warn!(member = format!("{id:x}"), "{error}");
                }
            }
        }
    }
}
