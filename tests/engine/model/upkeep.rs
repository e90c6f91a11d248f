//! Operations that must change no answer: background work, collection and reopening.

use std::collections::BTreeSet;

use mini_mvcc_lsm::{Error, Retention, Strategy, Timestamp};

use super::oracle::{DEFAULT, Id};
use super::run::{Open, Run};
use super::{copies, expiry, keeping, keyspaces, past};
use crate::support::copy_files;

pub fn background_work(run: &mut Run) {
    let kind = run.draw.rng.u32(..20);
    for _ in 0..if kind < 5 { 1 } else { run.draw.rng.u32(1..8) } {
        let (name, done) = match kind {
            0 | 1 => ("flush", run.db.flush()),
            2 => ("reclaim", run.db.reclaim()),
            3 => ("settle", run.db.settle()),
            4 => ("sync", run.db.sync().map(|()| assert_eq!(run.db.durable_ts(), run.latest()))),
            _ => ("step", run.db.step().map(drop)),
        };
        run.log.note(name.into());
        done.unwrap();
        if !matches!(name, "flush" | "sync") {
            expiry::take_idle_commit(run);
        }
    }
}

/// One keyspace, or `None` for the calls of `Db` that cover all; and those that are covered.
fn some_scope(run: &mut Run) -> (Option<Id>, Vec<Id>) {
    let only = run.draw.rng.bool().then(|| run.some_space());
    (only, only.map_or_else(|| run.spaces.alive(), |id| vec![id]))
}

/// Also checks that nothing is left that no one can see.
pub fn compact(run: &mut Run) {
    let (horizon, (only, ids)) = (run.db.stats().horizon, some_scope(run));
    let keyspace = only.map(|id| run.spaces.handle(id).clone());
    if run.draw.rng.bool() {
        run.log.note(format!("compact {ids:?}"));
        keyspace.map_or_else(|| run.db.compact(), |keyspace| keyspace.compact()).unwrap();
    } else {
        let ts = run.some_ts(ids[0]).min(run.latest());
        run.log.note(format!("gc_before {ts} in {ids:?}"));
        keyspace.map_or_else(|| run.db.gc_before(ts), |keyspace| keyspace.gc_before(ts)).unwrap();
        forgotten(run, &ids, ts);
    }
    expiry::take_idle_commit(run);
    let stats = run.db.stats();
    for id in ids {
        let of = stats.keyspaces.iter().find(|of| of.name == run.spaces[id].name).unwrap();
        // The statistics show no other keyspace's horizon, but compacting has made it the floor.
        let horizon = if id == DEFAULT { horizon.min(stats.horizon) } else { of.oldest_ts };
        let least = keeping::least_horizon(run, id);
        assert!(of.oldest_ts >= least, "history below {least} is still there: {of:?}");
        let in_sight = run.oracle.versions_in_sight(id, horizon, &run.spared(id));
        assert!(
            of.versions - of.range_deletes <= in_sight,
            "only {in_sight} versions can be seen: {of:?}"
        );
    }
    check_everything(run);
}

pub fn forget(run: &mut Run) {
    let (only, ids) = some_scope(run);
    let ts = run.some_ts(ids[0]);
    run.log.note(format!("forget_before {ts} in {ids:?}"));
    let outcome = match only {
        Some(id) => run.spaces.handle(id).forget_before(ts),
        None => run.db.forget_before(ts),
    };
    if ts > run.latest() {
        assert_fails!(outcome, Error::TooNew { .. });
    } else {
        outcome.unwrap();
        forgotten(run, &ids, ts);
    }
}

fn forgotten(run: &mut Run, ids: &[Id], ts: Timestamp) {
    for &id in ids {
        let keeping = &mut run.spaces[id].keeping;
        keeping.gc_floor = keeping.gc_floor.max(ts);
        assert!(
            run.spaces.handle(id).oldest_ts() >= ts
                || run.open.feeds.iter().any(|feed| feed.follows(id)),
            "history below {ts} is still there in {id}"
        );
    }
}

pub fn compact_range(run: &mut Run) {
    let (id, range) = (run.some_space(), run.draw.range());
    run.log.note(format!("compact {range:?} in {id}"));
    aim!(id, run.db, run.spaces.handle(id), compact_range(range)).unwrap();
    check_keyspace(run, id);
}

pub fn change_retention(run: &mut Run) {
    let id = run.some_space();
    if id == DEFAULT {
        let retention = some_retention(run);
        run.log.note(format!("retention {retention:?}"));
        run.db.set_retention(retention).unwrap();
        keeping::set_retention(run, id, Some(retention));
    } else {
        keyspaces::change_retention(run, id);
    }
}

fn some_retention(run: &mut Run) -> Retention {
    if run.draw.one_in(4) { run.draw.retention() } else { run.config.retention }
}

pub fn verify(run: &mut Run) {
    let report = run.db.verify().unwrap();
    assert!(report.is_ok(), "{report:?}");
    check_everything(run);
}

pub fn reopen(run: &mut Run) {
    expiry::maybe_read_ahead(run);
    let killed = (!run.config.threads && run.draw.one_in(3)).then(|| copy_files(run.rig.path()));
    run.log.note(format!("reopen, killed: {}", killed.is_some()));
    run.open = Open::default();
    keeping::check(run);
    run.db.close().unwrap();
    let last_commit = run.oracle.latest().time.unwrap_or(0);
    let time = &mut run.time;
    time.reached =
        if killed.is_some() { time.in_files(last_commit) } else { time.handed_on(last_commit) };
    time.stored = time.reached.least;
    if let Some(files) = killed {
        run.log.reach("recovered from a kill", true);
        (run.follower, run.rig.dir) = (None, files);
    }
    if run.config.threads {
        // A job that the close cut short had raised them in memory only.
        run.spaces.alive().into_iter().for_each(|id| run.spaces[id].keeping.oldest = 0);
    }
    if run.draw.one_in(3) {
        copies::salvage(run);
    }

    let mut options = run.rig.options.clone();
    if run.draw.rng.bool() {
        let other =
            if run.strategy == Strategy::Leveled { Strategy::Tiered } else { Strategy::Leveled };
        run.strategy = if run.draw.rng.bool() { other } else { run.config.strategy };
        options = options.strategy(run.strategy);
    }
    if run.draw.one_in(4) {
        let retention = some_retention(run);
        keeping::set_retention(run, DEFAULT, Some(retention));
        options = options.retention(retention);
    }
    if run.draw.one_in(8) {
        options = options.large_value_bytes(run.draw.rng.usize(1..200));
    }
    if !run.config.threads && run.draw.one_in(4) {
        run.expiry_commits = !run.draw.one_in(3);
        options = options.expiry_commits(run.expiry_commits);
    }
    run.db = options.open(run.rig.path()).unwrap();
    let (latest, wall) = (run.oracle.latest(), run.wall());
    let has_deadline = |id| latest.seen(id).values().any(|(_, value)| value.deadline.is_some());
    run.time.has_deadlines = run.spaces.alive().into_iter().any(has_deadline);
    run.time.reached.settle(&run.db, wall);
    keyspaces::reopened(run);
    check_everything(run);
}

pub fn check_everything(run: &mut Run) {
    past::check_pins(run);
    run.spaces.alive().into_iter().for_each(|id| check_keyspace(run, id));
}

/// Reads the whole of the present, and in both directions the latest commit and each held one.
fn check_keyspace(run: &mut Run, id: Id) {
    let now = run.open_reader();
    assert_eq!(
        Vec::from_iter(run.spaces.handle(id).scan(..).map(Result::unwrap)),
        run.oracle.seen(id, now).rows_in(&(..).into()),
        "at {now:?} in {id}"
    );
    for ts in BTreeSet::from_iter(run.held(id).into_iter().chain([run.latest()])) {
        let snapshot = run.spaces.handle(id).snapshot_at(ts).unwrap();
        let mut expected = run.oracle.at(ts).seen(id).rows_in(&(..).into());
        assert_eq!(
            Vec::from_iter(snapshot.scan(..).map(Result::unwrap)),
            expected,
            "at {ts} in {id}"
        );
        expected.reverse();
        assert_eq!(
            Vec::from_iter(snapshot.scan(..).rev().map(Result::unwrap)),
            expected,
            "backwards at {ts} in {id}"
        );
    }
}

pub fn check_stats(run: &mut Run) {
    let stats = run.db.stats();
    assert_eq!(
        (stats.latest_ts, stats.retention, stats.strategy, stats.expiry_commits),
        (run.latest(), run.retention, run.strategy, run.expiry_commits)
    );
    assert_eq!(stats.open_transactions, run.open.txns.len() as u64);
    assert!(
        stats.durable_ts <= stats.latest_ts && stats.horizon <= run.spaces[DEFAULT].keeping.ceiling,
        "{stats:?}"
    );
    let watermark = run.spared(DEFAULT).into_iter().fold(stats.horizon, u64::min);
    assert_eq!(stats.watermark, watermark, "{stats:?}");

    let found = stats.keyspaces.iter().map(|of| (&*of.name, of.retention, of.has_own_retention));
    let expected = run.spaces.by_name().into_iter().map(|id| {
        let own = run.spaces[id].keeping.retention;
        (run.spaces[id].name, own.unwrap_or(run.retention), own.is_some())
    });
    assert_eq!(Vec::from_iter(found), Vec::from_iter(expected));

    let levels = stats.levels.iter().filter(|level| level.tables > 0).count();
    run.log.reach("three levels", levels >= 3);
    run.log.reach("four levels", levels >= 4);
    run.log.reach(
        "three runs of tables",
        stats.levels.iter().map(|level| level.runs).sum::<u64>() >= 3,
    );
    run.log.reach("value file written", stats.value_file_bytes > 0);
    run.log.reach("versions dropped", stats.versions_dropped > 0);
}
