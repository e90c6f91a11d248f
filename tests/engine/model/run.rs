//! One run: the engine, the oracle, everything that is open, and the loop that picks operations.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mini_mvcc_lsm::{Bytes, Db, KeyRange, Options, Retention, Strategy, Timestamp};

use super::Config;
use super::copies::{self, Follower};
use super::draw::Draw;
use super::feeds::{self, Feed};
use super::keeping::{self, Hold, Pinned};
use super::keyspaces::{self, Spaces};
use super::oracle::{Commit, DEFAULT, Id, Oracle, Parts, ReadAt};
use super::readers::{self, OpenSnapshot};
use super::scans::{OpenCursor, OpenScan};
use super::time::{Millis, WriterTime};
use super::txns::{self, Txn};
use super::{duels, expiry, locks, log, past, upkeep, writes};
use crate::support::{Rig, open};

type Operation = fn(&mut Run);

/// Each operation, with how often it is picked.
const OPERATIONS: &[(u32, Operation)] = &[
    (300, writes::edit_one),
    (20, writes::delete_range),
    (150, writes::batch),
    (20, writes::ingest),
    (10, writes::revert),
    (100, readers::get),
    (15, readers::get_many),
    (80, readers::get_at),
    (25, readers::open_snapshot),
    (60, readers::use_snapshot),
    (12, readers::diff_snapshots),
    (40, readers::open_scan),
    (60, readers::use_scan),
    (20, readers::open_cursor),
    (50, readers::use_cursor),
    (80, txns::begin),
    (350, txns::work),
    (70, txns::end),
    (70, duels::duel),
    (8, duels::race_deadline),
    (8, duels::transact),
    (15, locks::contend),
    (12, past::pin_or_unpin),
    (30, past::history),
    (25, past::diff),
    (15, log::read),
    (25, past::convert_time),
    (12, feeds::open),
    (40, feeds::read),
    (25, copies::follow),
    (2, copies::checkpoint),
    (60, expiry::move_clock),
    (5, expiry::run_ahead),
    (2, expiry::redate),
    (2, expiry::fall_idle),
    (3, expiry::give_invalid_deadline),
    (80, upkeep::background_work),
    (3, upkeep::compact),
    (2, upkeep::forget),
    (2, upkeep::compact_range),
    (6, upkeep::change_retention),
    (10, keyspaces::create),
    (4, keyspaces::drop_one),
    (5, keyspaces::use_stale_handle),
    (2, upkeep::verify),
    (3, upkeep::reopen),
];

/// The readers that are open on the writer's handle.
#[derive(Default)]
pub struct Open {
    pub snapshots: Vec<OpenSnapshot>,
    pub scans: Vec<(Hold, OpenScan)>,
    pub cursors: Vec<(Hold, OpenCursor)>,
    pub txns: Vec<Txn>,
    pub feeds: Vec<Feed>,
}

pub struct Run {
    pub config: Config,
    pub draw: Draw,
    pub oracle: Oracle,
    pub spaces: Spaces,
    /// The database's.
    pub retention: Retention,
    pub pins: BTreeMap<String, Pinned>,
    pub strategy: Strategy,
    pub expiry_commits: bool,
    pub time: WriterTime,
    pub open: Open,
    pub follower: Option<Follower>,
    pub db: Db,
    pub rig: Rig,
    pub log: Log,
}

/// Returns the milestones that it reached.
pub fn run(config: Config, seed: u64, steps: usize) -> BTreeSet<&'static str> {
    let mut run = Run::new(config, seed);
    let total: u32 = OPERATIONS.iter().map(|(weight, _)| weight).sum();
    for step in 0..steps {
        run.log.step = step;
        let mut ticket = run.draw.rng.u32(..total);
        let picked = OPERATIONS
            .iter()
            .find(|(weight, _)| ticket.checked_sub(*weight).map(|left| ticket = left).is_none());
        picked.unwrap().1(&mut run);
        keeping::check(&mut run);
        upkeep::check_stats(&mut run);
    }
    upkeep::reopen(&mut run);
    upkeep::verify(&mut run);
    run.db.close().unwrap();
    std::mem::take(&mut run.log.milestones)
}

impl Run {
    fn new(config: Config, seed: u64) -> Self {
        let options = Options::new()
            .memtable_bytes(config.memtable_bytes)
            .table_bytes(config.table_bytes)
            .narrow_levels()
            .block_bytes(config.block_bytes)
            .cache_bytes(config.cache_bytes)
            .max_open_files(16)
            .lock_timeout(Duration::ZERO)
            .initial_retention(config.retention);
        let options =
            config.large_value_bytes.into_iter().fold(options, Options::large_value_bytes);
        let (rig, db) = open(if config.threads { options } else { options.manual_background() });
        db.close().unwrap();
        let db = rig
            .open_with(|options| {
                options.strategy(config.strategy).expiry_commits(config.expiry_commits)
            })
            .unwrap();
        Self {
            config,
            draw: Draw::new(config, seed),
            oracle: Oracle::new(),
            spaces: Spaces::new(&db),
            retention: config.retention,
            pins: BTreeMap::new(),
            strategy: config.strategy,
            expiry_commits: config.expiry_commits,
            time: WriterTime::default(),
            open: Open::default(),
            follower: None,
            db,
            rig,
            log: Log { seed, step: 0, lines: Vec::new(), milestones: BTreeSet::new() },
        }
    }

    pub fn latest(&self) -> Timestamp {
        self.oracle.latest().ts
    }

    pub fn wall(&self) -> Millis {
        self.rig.clock.millis()
    }

    /// The time of a reader that opens now, and of a commit that is dated by the clock.
    pub fn present(&self) -> Millis {
        self.time.reached.present(self.wall())
    }

    /// Notes that a reader of the present opens. Any but a snapshot shows its time only by expiry.
    pub fn open_reader(&mut self) -> ReadAt {
        self.take_present(self.time.has_deadlines)
    }

    /// Notes a call that may keep the present from going back, and must if `is_binding`.
    pub fn take_present(&mut self, is_binding: bool) -> ReadAt {
        let time = self.present();
        self.time.reached.take(time, is_binding);
        ReadAt { ts: self.latest(), time }
    }

    /// Records a commit that took the next timestamp and the clock's time.
    pub fn committed(&mut self, ts: Timestamp, parts: Parts) -> &mut Commit {
        assert_eq!(ts, self.latest() + 1);
        self.committed_at(ts, self.present(), parts)
    }

    pub fn committed_at(&mut self, ts: Timestamp, time: Millis, parts: Parts) -> &mut Commit {
        let mut values = parts.values().flat_map(|writes| writes.points.values().flatten());
        self.time.has_deadlines |= values.any(|value| value.deadline.is_some());
        self.time.reached.take(time, true);
        self.oracle.commit(ts, time, parts)
    }

    /// Often one that has a deadline, since few keys do.
    pub fn some_key(&mut self, id: Id) -> Bytes {
        let (key, state) = (self.draw.key(), self.oracle.latest().seen(id).state);
        let mut expiring =
            state.range(key.clone()..).filter(|(_, version)| version.value.deadline.is_some());
        expiring.next().filter(|_| self.draw.one_in(3)).map_or(key, |(key, _)| key.clone())
    }

    pub fn reader_holds(&self) -> impl Iterator<Item = &Hold> {
        let Open { snapshots, scans, cursors, txns, .. } = &self.open;
        (snapshots.iter().map(|snapshot| &snapshot.hold))
            .chain(txns.iter().flat_map(Txn::holds))
            .chain(scans.iter().map(|scan| &scan.0))
            .chain(cursors.iter().map(|cursor| &cursor.0))
    }

    pub fn holds(&self) -> impl Iterator<Item = &Hold> {
        self.pins.values().map(|pin| &pin.hold).chain(self.reader_holds())
    }

    /// The timestamps that pins and open readers keep readable in a keyspace.
    pub fn held(&self, id: Id) -> Vec<Timestamp> {
        self.spaces.held_by(id, self.holds())
    }

    /// The timestamps that collection spares in a keyspace. A reader counts even if it lacks that one.
    pub fn spared(&self, id: Id) -> Vec<Timestamp> {
        self.held(id).into_iter().chain(self.reader_holds().map(|hold| hold.ts)).collect()
    }

    /// A living keyspace. The default one is favoured, so that one tree grows deep.
    pub fn some_space(&mut self) -> Id {
        let any = self.draw.rng.choice(self.spaces.alive()).unwrap();
        if self.draw.rng.u32(..100) < self.config.default_share { DEFAULT } else { any }
    }

    /// One or more living keyspaces, in any order.
    pub fn some_spaces(&mut self) -> Vec<Id> {
        if self.draw.rng.bool() {
            return vec![self.some_space()];
        }
        let mut ids = self.spaces.alive();
        self.draw.rng.shuffle(&mut ids);
        ids.truncate(self.draw.rng.usize(1..=ids.len()));
        ids
    }

    pub fn some_ranges(&mut self) -> Vec<(Id, KeyRange)> {
        self.some_spaces().into_iter().map(|id| (id, self.draw.range())).collect()
    }

    /// A timestamp near an edge: the latest, the oldest that a keyspace may keep, or a held one.
    pub fn some_ts(&mut self, id: Id) -> Timestamp {
        let (latest, ceiling) = (self.latest(), self.spaces[id].keeping.ceiling);
        let held = Vec::from_iter(self.holds().map(|hold| hold.ts));
        let rng = &mut self.draw.rng;
        let ts = match rng.u32(..10) {
            0 => rng.u64(..=latest),
            1..3 => latest.saturating_sub(rng.u64(..20)),
            3..5 => ceiling,
            5..7 => rng.u64(ceiling..=latest),
            _ => rng.choice(held).unwrap_or(latest),
        };
        ts.saturating_add_signed(rng.choice([-1, 0, 0, 0, 0, 1]).unwrap())
    }
}

/// What a run has done. It tells how to replay the run if that fails.
pub struct Log {
    seed: u64,
    step: usize,
    lines: Vec<String>,
    milestones: BTreeSet<&'static str>,
}

impl Log {
    pub fn note(&mut self, line: String) {
        self.lines.push(format!("{:5} {line:.200}", self.step));
    }

    pub fn reach(&mut self, milestone: &'static str, reached: bool) {
        self.milestones.extend(reached.then_some(milestone));
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let last = &self.lines[self.lines.len().saturating_sub(30)..];
            eprintln!(
                "{}\nfailed at step {}; replay with MODEL_SEED={}",
                last.join("\n"),
                self.step,
                self.seed
            );
        }
    }
}
