//! Three members under faults, with clients at work. `FAULTS` says how many to cause.

mod clients;
mod history;
mod proxy;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::process::Signal;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::client::put;
use crate::etcd::*;
use crate::process::{self, eventually, roster};
use clients::Clients;
use history::{Call, History};
use proxy::Network;

/// Small, so that a member which is away for a second needs a snapshot.
const FLAGS: [&str; 2] = ["--snapshot-count", "20"];

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Pause,
    CutOff,
    CutOutgoing,
    CutIncoming,
    CutOneLink,
    Stop,
    KillAll,
    Replace,
}

const FAULTS: [Fault; 9] = {
    use Fault::*;
    [Kill, Pause, CutOff, CutOutgoing, CutIncoming, CutOneLink, Stop, KillAll, Replace]
};

struct Run {
    members: Vec<(MemberId, process::Member)>,
    network: Network,
    clients: Arc<Clients>,
    /// Of the members that have been replaced.
    logs: String,
}

#[tokio::test(flavor = "multi_thread")]
async fn no_fault_breaks_a_promise() {
    let count = std::env::var("FAULTS").map_or(2 * FAULTS.len(), |count| count.parse().unwrap());
    let mut run = Run::start().await;
    let (mut work, mut watchers) = (JoinSet::new(), JoinSet::new());
    (0..6).for_each(|_| _ = work.spawn(run.clients.clone().read_and_write()));
    (0..3).for_each(|_| _ = work.spawn(run.clients.clone().hold_leases()));
    (0..2).for_each(|nth| _ = watchers.spawn(run.clients.clone().watch(nth)));
    for nth in 0..count {
        run.cause(FAULTS[nth % FAULTS.len()], nth).await;
    }
    run.clients.is_over.store(true, Relaxed);
    work.join_all().await;
    let history = run.finish().await;
    assert!(watchers.try_join_next().is_none(), "a watcher has failed");

    history.check_watches().unwrap();
    history.check_linearizable().unwrap();
    let leases = history.check_leases().unwrap();
    let answered = history.operations.iter().filter(|it| it.returned.is_some()).count();
    let snapshots = run.logs.matches("installing a snapshot").count();
    println!(
        "{count} faults, {answered} of {} calls answered, {} revisions, {leases} leases ended, {snapshots} snapshots",
        history.operations.len(),
        history.watches[0].len()
    );
    assert!(answered > 30 * count && leases > 0 && snapshots > 0 && !run.logs.contains("panicked"));
    assert!(run.network.held.load(Relaxed) > 0, "no message has met a cut");
    plant_faults_in(&history);
}

/// Shows that the checks can fail.
fn plant_faults_in(history: &History) {
    let all = &history.operations;
    let ends_before = |a: usize, b: usize| {
        all[a].key == all[b].key && all[a].returned.is_some_and(|(at, _)| at < all[b].called)
    };
    let write_before = |later: usize| {
        (0..later).rev().find(|&at| all[at].call.written().is_some() && ends_before(at, later))
    };
    let mut reads = (0..all.len())
        .filter(|&at| matches!(all[at].call, Call::Get(_)) && all[at].returned.is_some());
    let (read, new, old) = reads
        .find_map(|read| write_before(read).and_then(|new| Some((read, new, write_before(new)?))))
        .unwrap();

    let mut stale = history.clone();
    stale.operations[read].call = Call::Get(all[old].call.written());
    assert!(stale.check_linearizable().is_err());
    let mut lost = history.clone();
    lost.operations[new].call = Call::Put(u64::MAX);
    assert!(lost.check_watches().is_err());
    let mut gap = history.clone();
    gap.watches[1].remove(3);
    assert!(gap.check_watches().is_err());
    let mut early = history.clone();
    early.promised.values_mut().for_each(|until| *until += Duration::from_secs(600));
    assert!(early.check_leases().is_err());
}

impl Run {
    async fn start() -> Self {
        let network = Network::default();
        let members = [network.member("a"), network.member("b"), network.member("c")];
        let roster = roster(&members);
        let mut members =
            members.map(|member| member.with(&FLAGS).with(&["--initial-cluster", &roster]));
        members.iter_mut().for_each(process::Member::start);
        let mut run =
            Self { members: Vec::new(), network, clients: Clients::new(), logs: String::new() };
        for member in members {
            run.admit(member).await;
        }
        run
    }

    async fn admit(&mut self, member: process::Member) {
        member.healthy().await;
        self.members.push((member.client().id().await, member));
        *self.clients.members.lock() =
            self.members.iter().map(|(_, member)| member.client()).collect();
    }

    /// Half of the faults hit the leader. Often the next begins before the cluster has recovered.
    async fn cause(&mut self, fault: Fault, nth: usize) {
        fastrand::shuffle(&mut self.members);
        let leader = self
            .members
            .iter()
            .position(|(_, it)| it.page("/metrics").contains("\netcd_server_is_leader 1"));
        self.members.swap(0, leader.filter(|_| fastrand::bool()).unwrap_or(0));
        let (ids, a_while) = (
            Vec::from_iter(self.members.iter().map(|(id, _)| *id)),
            // Some outlast the patience of connections and of requests.
            Duration::from_millis(fastrand::u64(if nth % 11 == 2 {
                6000..9000
            } else {
                200..3500
            })),
        );
        let (victim, others) = (&mut self.members[0].1, ids[1..].iter().copied());
        match fault {
            Fault::Kill | Fault::Stop => {
                if matches!(fault, Fault::Kill) {
                    victim.kill()
                } else {
                    victim.stop().await
                }
                sleep(a_while).await;
                victim.start();
            }
            Fault::Pause => {
                victim.signal(Signal::STOP);
                sleep(a_while).await;
                victim.signal(Signal::CONT);
            }
            Fault::KillAll => {
                self.members.iter_mut().for_each(|(_, member)| member.kill());
                self.members.iter_mut().for_each(|(_, member)| member.start());
            }
            Fault::Replace => self.replace_first(&format!("new-{nth}")).await,
            cut => {
                for other in others.take(if matches!(cut, Fault::CutOneLink) { 1 } else { 2 }) {
                    if !matches!(cut, Fault::CutIncoming) {
                        self.network.cut(ids[0], other);
                    }
                    if !matches!(cut, Fault::CutOutgoing) {
                        self.network.cut(other, ids[0]);
                    }
                }
                sleep(a_while).await;
                self.network.heal();
            }
        }
        for (_, member) in &self.members {
            eventually("a start", async || (!member.page("/version").is_empty()).then_some(()))
                .await;
        }
        sleep(Duration::from_millis(fastrand::u64(..1200))).await;
    }

    async fn replace_first(&mut self, name: &str) {
        let (id, mut old) = self.members.remove(0);
        let (client, new) = (self.members[0].1.client(), self.network.member(name));
        // A change whose outcome is unknown is made again, until that is refused as done.
        let is_done = |outcome: Result<Done, tonic::Status>, text| {
            outcome.map_or_else(|it| it.message().ends_with(text), |_| true).then_some(())
        };
        eventually("a removal", async || {
            is_done(client.call("Cluster/MemberRemove", MemberRef { id }).await, "member not found")
        })
        .await;
        assert!(old.exit().await.success());
        self.logs += &old.log();
        let request = MemberAddRequest { peer_urls: vec![new.peer_url.clone()], is_learner: false };
        eventually("an addition", async || {
            is_done(client.call("Cluster/MemberAdd", request.clone()).await, "already exists")
        })
        .await;
        for (_, member) in &self.members {
            member.healthy().await;
        }
        let roster = roster(self.members.iter().map(|(_, member)| member).chain([&new]));
        let mut new = new.with(&FLAGS).with(&[
            "--initial-cluster",
            &roster,
            "--initial-cluster-state",
            "existing",
        ]);
        new.start();
        self.admit(new).await;
    }

    /// Waits until the watchers have all, and sees that the members agree.
    async fn finish(&mut self) -> History {
        let client = self.members[0].1.client();
        let last = eventually("a write", async || {
            timeout(Duration::from_secs(2), client.put(put("end", "0"))).await.ok()?.ok()
        })
        .await;
        let hash = client.hash(last).await;
        for (_, member) in &self.members {
            member.healthy().await;
            assert_eq!(member.client().hash(last).await, hash, "{}", member.name);
            self.logs += &member.log();
        }
        let has_all = |history: &History| {
            history.watches.iter().all(|it| it.last().is_some_and(|seen| seen.revision >= last))
        };
        eventually("the last event", async || {
            Some(self.clients.history.lock()).filter(|it| has_all(it)).map(|it| it.clone())
        })
        .await
    }
}
