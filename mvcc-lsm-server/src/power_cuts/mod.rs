//! One member under openraft on the engine's simulated disk, which loses what was not synced.
//!
//! Scripted leaders send it entries, replace some, and ask for its vote. Then the power is cut after each change of
//! the disk. `POWER_CUT_SEEDS` asks for that many scripts, in place of a sample of one.

#![allow(clippy::unwrap_used, clippy::panic)]

#[allow(dead_code, unused_imports)]
#[path = "../../../tests/crash/disk/mod.rs"]
mod disk;
mod script;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use mini_mvcc_lsm::Options;
use openraft::raft::{AppendEntriesRequest, VoteRequest};
use openraft::storage::RaftLogStorage;
use openraft::{Config, RaftLogReader};
use tempfile::TempDir;

use crate::etcd::{LeaseId, Revision};
use crate::kv::Reader;
use crate::peers::{Network, Peers};
use crate::raft::{
    self, Entry, Log, LogId, Raft, Snapshot, SnapshotData, SnapshotMeta, StateMachine, Vote,
};
use crate::record::{Identity, Pending};
use crate::store::{Checkpoint, Directory, Store};
use disk::{Disk, Survival};
use script::{LEADER, MEMBER, Step};

const PATIENCE: Duration = Duration::from_secs(60);

struct Member {
    raft: Raft,
    log: Log,
    store: Arc<Store>,
}

/// What it has told the others.
#[derive(Clone, Default)]
struct Promises {
    term: u64,
    entries: Vec<LogId>,
}

/// The compacted revision, the leases, and the hash of each revision from there on.
type State = (Revision, Vec<LeaseId>, Vec<u32>);

impl Member {
    async fn boot(disk: &Disk, path: &Path) -> Result<Self> {
        let options = Options::new().fs(Arc::new(disk.clone())).memtable_bytes(8 << 10);
        let directory = Arc::new(Directory::open(path, options.clone())?);
        let store = Arc::new(Store::open(directory.clone(), options)?);
        let log = Log::open(directory)?;
        let config = Arc::new(Config { enable_tick: false, ..raft::config(100, 1000) }.validate()?);
        let network = Network(Arc::new(Peers::new(Identity::default(), store.clone(), None)));
        let raft =
            Raft::new(MEMBER, config, network, log.clone(), StateMachine(store.clone())).await?;
        Ok(Self { raft, log, store })
    }

    /// Sends `log` from the index `first` on, and waits until `committed` is applied.
    async fn append(&self, term: u64, log: &[Entry], first: usize, committed: usize) -> Result<()> {
        let request = AppendEntriesRequest {
            vote: Vote::new_committed(term, LEADER),
            prev_log_id: log[..first].last().map(|entry| entry.log_id),
            entries: log[first..].to_vec(),
            leader_commit: Some(log[committed].log_id),
        };
        ensure!(self.raft.append_entries(request).await?.is_success(), "entries were refused");
        Ok(tokio::time::timeout(PATIENCE, self.store.wait_until_applied(committed as u64)).await?)
    }

    async fn take(&self, step: &Step) -> Result<()> {
        match step {
            Step::Append { term, log, first, committed } => {
                self.append(*term, log, *first, *committed).await?
            }
            Step::Vote { term, last } => {
                let request = VoteRequest {
                    vote: Vote::new(*term, LEADER),
                    last_log_id: Some(*last),
                    leadership_transfer: true,
                };
                ensure!(self.raft.vote(request).await?.vote_granted, "a vote was refused");
            }
            Step::Purge => {
                let (applied, wait) =
                    (self.store.applied().unwrap(), self.raft.wait(Some(PATIENCE)));
                wait.applied_index(Some(applied.index), "applied").await?;
                self.raft.trigger().snapshot().await?;
                wait.snapshot(applied.into(), "durable").await?;
                self.raft.trigger().purge_log(applied.index).await?;
                wait.purged(Some(applied.into()), "purged").await?;
            }
        }
        Ok(())
    }

    /// An entry may be missing from the log only if the data has it.
    async fn check(&mut self, promises: &Promises) -> Result<()> {
        let vote = self.log.read_vote().await?.map(|vote| vote.leader_id);
        let term = vote.filter(|vote| vote.voted_for == LEADER).map_or(0, |vote| vote.term);
        ensure!(term >= promises.term, "its vote in term {} is lost", promises.term);
        let applied = self.store.applied().map(LogId::from);
        let purged = self.log.get_log_state().await?.last_purged_log_id;
        ensure!(purged <= applied, "the log begins after the data ends");
        let stored = self.log.try_get_log_entries(..).await?;
        for id in promises.entries.iter().filter(|id| Some(id.index) > applied.map(|it| it.index)) {
            ensure!(stored.iter().any(|entry| entry.log_id == *id), "the entry {id} is lost");
        }
        Ok(())
    }

    /// Has a last leader send what it lacks, and stops it.
    async fn finish(self, log: &[Entry]) -> Result<State> {
        let first = self.store.applied().map_or(0, |id| id.index as usize + 1);
        self.append(u32::MAX.into(), log, first, log.len() - 1).await?;
        let (data, compacted) = (self.store.data(), self.store.compacted());
        let hash = |revision| Reader::at(&data, revision)?.hash();
        let hashes = (compacted.max(1)..=data.revision()).map(hash).collect::<Result<_, _>>()?;
        let leases = self.store.control().leases.ids().collect();
        self.raft.shutdown().await?;
        self.store.close()?;
        Ok((compacted, leases, hashes))
    }
}

/// Only the marks that keep the command out go to the real disk.
fn folder_for_marks() -> Result<TempDir> {
    let folder = TempDir::new()?;
    ["data", "log"].iter().try_for_each(|name| std::fs::create_dir(folder.path().join(name)))?;
    Ok(folder)
}

/// Returns the number of cuts. Only one in `stride` is tried.
async fn cut_power(seed: u64, stride: usize, disk: Disk) -> Result<usize> {
    let (folder, mut rng) = (folder_for_marks()?, Rng::with_seed(seed));
    disk.record();
    let (member, (steps, log)) =
        (Member::boot(&disk, folder.path()).await?, script::draw(&mut rng));
    // Each holds from its frame on.
    let (mut promises, mut timeline) = (Promises::default(), Vec::new());
    for step in &steps {
        if let Step::Append { first, .. } = step {
            promises.entries.truncate(*first);
        }
        timeline.push((disk.frame_count(), promises.clone()));
        member.take(step).await?;
        match step {
            Step::Append { term, log, .. } => {
                promises =
                    Promises { term: *term, entries: log.iter().map(|it| it.log_id).collect() }
            }
            Step::Vote { term, .. } => promises.term = *term,
            Step::Purge => {}
        }
        timeline.push((disk.frame_count(), promises.clone()));
    }
    let (frames, mut cuts) = (disk.take_frames(), 0);
    let expected = member.finish(&log).await?;
    ensure!(expected.0 > 1 && expected.2.len() > 1, "the script has done too little");
    for (nth, frame) in frames.iter().enumerate().step_by(stride) {
        let due = timeline.iter().rfind(|(frames, _)| *frames <= nth + 1);
        let promises = due.map(|(_, promises)| promises.clone()).unwrap_or_default();
        for survival in [Survival::Nothing, Survival::Random] {
            let disk = Disk::boot(frame.image.after_power_cut(survival, &mut rng), seed);
            let recovery = async {
                let mut member = Member::boot(&disk, folder.path()).await?;
                member.check(&promises).await?;
                let found = member.finish(&log).await?;
                ensure!(found == expected, "it ends with {found:?}, not {expected:?}");
                Ok(())
            };
            let place = format!("seed {seed}, {survival:?} survives after {nth}: {}", frame.call);
            recovery.await.map_err(|error| error.context(place))?;
            cuts += 1;
        }
    }
    Ok(cuts)
}

#[tokio::test(flavor = "multi_thread")]
async fn no_power_cut_takes_a_vote_or_an_entry_or_changes_what_the_entries_do() {
    let asked = std::env::var("POWER_CUT_SEEDS").ok().map(|count| count.parse().unwrap());
    let mut cuts = 0;
    for seed in 0..asked.unwrap_or(1) {
        cuts += cut_power(seed, if asked.is_some() { 1 } else { 5 }, Disk::empty()).await.unwrap();
    }
    println!("{cuts} cuts");
    assert!(cuts > 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn entries_that_are_acknowledged_without_a_sync_are_missed() {
    let disk = Disk::empty();
    disk.filter_syncs(Arc::new(|| std::thread::current().name() != Some("log-sync")));
    let failure = format!("{:#}", cut_power(0, 5, disk).await.unwrap_err());
    assert!(failure.contains("is lost"), "{failure}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_install_takes_no_acknowledged_entry_from_a_log_that_disagrees() -> Result<()>
{
    let (disk, folder, mut rng) = (Disk::empty(), folder_for_marks()?, Rng::with_seed(0));
    let (member, (_, log)) = (Member::boot(&disk, folder.path()).await?, script::draw(&mut rng));
    // As after a restart, it does not know that the entries which it has acknowledged are committed.
    let (term, acknowledged) = (1000, &log[..5]);
    member.append(term, &log[..10], 0, 0).await?;

    let meta = SnapshotMeta {
        last_log_id: Some(LogId::new_term_index(term, 8)),
        last_membership: member.store.applied_state().1.try_into()?,
    };
    let lost = Checkpoint { folder: TempDir::new()?, pending: Pending::default() };
    std::fs::remove_dir(lost.folder.path())?;
    let snapshot = Snapshot { meta, snapshot: SnapshotData::Received(lost) };
    let (vote, last) = (Vote::new_committed(term, LEADER), acknowledged.last().map(|it| it.log_id));
    assert!(raft::install_snapshot(&member.raft, vote, last, snapshot).await.is_err());
    member.raft.shutdown().await?;
    member.store.directory.log.sync()?;

    let disk = Disk::boot(disk.image().after_power_cut(Survival::Nothing, &mut rng), 0);
    let promises = Promises { term, entries: acknowledged.iter().map(|it| it.log_id).collect() };
    Member::boot(&disk, folder.path()).await?.check(&promises).await
}
