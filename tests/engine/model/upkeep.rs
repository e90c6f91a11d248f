//! Operations that must change no answer: background work, collection and reopening.

use mini_mvcc_lsm::{Retention, Strategy};

use super::oracle::rows_in;
use super::run::{Open, Run};
use super::{keeping, past};
use crate::support::copy_files;

pub fn move_clock(run: &mut Run) {
    let millis =
        if run.draw.one_in(20) { run.draw.rng.i64(-5000..0) } else { run.draw.rng.i64(0..1000) };
    run.log.note(format!("move the clock by {millis}"));
    run.rig.clock.shift(millis);
}

pub fn background_work(run: &mut Run) {
    let (name, done) = match run.draw.rng.u32(..20) {
        0 | 1 => ("flush", run.db.flush()),
        2 => ("reclaim", run.db.reclaim()),
        3 => ("settle", run.db.settle()),
        4 => ("sync", run.db.sync().map(|()| assert_eq!(run.db.durable_ts(), run.latest()))),
        _ => ("step", (0..run.draw.rng.u32(1..8)).try_for_each(|_| run.db.step().map(drop))),
    };
    run.log.note(name.into());
    done.unwrap();
}

/// Also checks that nothing is left that no one can see.
pub fn compact(run: &mut Run) {
    let horizon = run.db.stats().horizon;
    if run.draw.rng.bool() {
        run.log.note("compact".into());
        run.db.compact().unwrap();
    } else {
        let ts = run.some_ts().min(run.latest());
        run.log.note(format!("gc_before {ts}"));
        run.db.gc_before(ts).unwrap();
        run.keeping.gc_floor = run.keeping.gc_floor.max(ts);
        assert!(
            run.db.oldest_ts() >= ts || !run.open.feeds.is_empty(),
            "history below {ts} is still there"
        );
    }
    let stats = run.db.stats();
    let in_sight = run.oracle.versions_in_sight(horizon.min(stats.horizon), &run.held());
    assert!(
        stats.versions - stats.range_deletes <= in_sight,
        "only {in_sight} versions can be seen: {stats:?}"
    );
    check_everything(run);
}

pub fn change_retention(run: &mut Run) {
    let retention = some_retention(run);
    run.log.note(format!("retention {retention:?}"));
    run.db.set_retention(retention).unwrap();
    run.keeping.set_retention(retention);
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
    let killed = (!run.config.threads && run.draw.one_in(3)).then(|| copy_files(run.rig.path()));
    run.log.note(format!("reopen, killed: {}", killed.is_some()));
    run.open = Open::default();
    keeping::check(run);
    run.db.close().unwrap();
    if let Some(files) = killed {
        run.log.reach("recovered from a kill", true);
        (run.follower, run.rig.dir) = (None, files);
    }
    if run.config.threads {
        // A job that the close cut short had raised it in memory only.
        run.keeping.oldest = 0;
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
        run.keeping.set_retention(retention);
        options = options.retention(retention);
    }
    run.db = options.open(run.rig.path()).unwrap();
    check_everything(run);
}

/// Reads the whole of the latest state and of each held one, in both directions.
fn check_everything(run: &mut Run) {
    past::check_pins(run);
    for ts in run.held().into_iter().chain([run.latest()]) {
        let snapshot = run.db.snapshot_at(ts).unwrap();
        let mut expected = rows_in(&run.oracle.at(ts).state, &(..).into());
        assert_eq!(Vec::from_iter(snapshot.scan(..).map(Result::unwrap)), expected, "at {ts}");
        expected.reverse();
        assert_eq!(
            Vec::from_iter(snapshot.scan(..).rev().map(Result::unwrap)),
            expected,
            "backwards at {ts}"
        );
    }
}

pub fn check_stats(run: &mut Run) {
    let stats = run.db.stats();
    assert_eq!(
        (stats.latest_ts, stats.retention, stats.strategy),
        (run.latest(), run.keeping.retention, run.strategy)
    );
    assert_eq!(stats.open_transactions, run.open.txns.len() as u64);
    assert!(
        stats.durable_ts <= stats.latest_ts && stats.horizon <= run.keeping.ceiling,
        "{stats:?}"
    );
    assert_eq!(stats.watermark, run.held().into_iter().fold(stats.horizon, u64::min), "{stats:?}");

    let levels = stats.levels.iter().filter(|level| level.tables > 0).count();
    run.log.reach("three levels", levels >= 3);
    run.log.reach("four levels", levels >= 4);
    run.log.reach(
        "three runs of tables",
        stats.levels.iter().map(|level| level.runs).sum::<u64>() >= 3,
    );
    run.log.reach("versions dropped", stats.versions_dropped > 0);
}
