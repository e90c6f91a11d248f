//! Other views of the database: a read-only handle beside the writer, and checkpoints.

use mini_mvcc_lsm::{Db, Error, Result, Snapshot, Timestamp};

use super::feeds::Feed;
use super::keeping::judge;
use super::readers::check_snapshot;
use super::run::Run;

/// A read-only handle. The writer keeps nothing for it, so its reads may be stale, but never wrong.
pub struct Follower {
    db: Db,
    snapshot: Option<Snapshot>,
    feed: Option<Feed>,
}

pub fn follow(run: &mut Run) {
    let mut follower = run.follower.take().unwrap_or_else(|| {
        run.log.note("open a follower".into());
        let db = run.rig.open_with(|options| options.read_only(true)).unwrap();
        assert_eq!(db.latest_ts(), run.latest());
        Follower { db, snapshot: None, feed: None }
    });
    let refresh = run.draw.rng.bool();
    if refresh {
        run.log.note("refresh the follower".into());
        run.log.reach("follower refreshed", follower.db.latest_ts() < run.latest());
        assert_eq!(follower.db.refresh().unwrap(), run.latest());
    }
    assert!(follower.db.oldest_ts() <= run.keeping.ceiling);

    if let Some(snapshot) = &follower.snapshot {
        unless_stale(check_snapshot(&mut run.draw, snapshot, &run.oracle.at(snapshot.ts()).state));
    }
    follower.snapshot.take_if(|_| run.draw.one_in(3));
    let read = check_some_moment(run, &follower.db, follower.snapshot.as_ref().map(Snapshot::ts));
    let snapshot =
        if refresh && !run.config.threads { read.unwrap() } else { unless_stale(read).flatten() };
    follower.snapshot = follower.snapshot.or(snapshot);

    follower.feed = match follower.feed {
        Some(mut feed) => match feed.read(&run.oracle, &mut run.log, 300) {
            Err(Error::TooOld { .. }) => {
                assert!(
                    feed.position() < follower.db.oldest_ts(),
                    "the feed had not fallen behind"
                );
                None
            }
            read => unless_stale(read).map(|()| feed),
        },
        None => Feed::open(&follower.db, run.draw.range(), run.some_ts()),
    };
    run.follower = Some(follower).filter(|_| !run.draw.one_in(20));
}

fn unless_stale<T>(read: Result<T>) -> Option<T> {
    match read {
        Err(Error::Stale { file, .. }) if !file.exists() => None,
        read => Some(read.unwrap()),
    }
}

fn check_some_moment(
    run: &mut Run,
    db: &Db,
    reader: Option<Timestamp>,
) -> Result<Option<Snapshot>> {
    let ts = if run.draw.rng.bool() { db.latest_ts() } else { run.some_ts() };
    // Whether a reader of a read-only handle lends its timestamp to others is left open.
    if reader == Some(ts) {
        return Ok(None);
    }
    let pinned: Vec<_> = db.pins().iter().map(|pin| pin.ts).collect();
    let Some(snapshot) = judge(db, &pinned, &[ts], |db| db.snapshot_at(ts))? else {
        return Ok(None);
    };
    check_snapshot(&mut run.draw, &snapshot, &run.oracle.at(ts).state)?;
    Ok(Some(snapshot))
}

pub fn checkpoint(run: &mut Run) {
    run.log.note("checkpoint".into());
    let dir = tempfile::tempdir().unwrap();
    assert_eq!(run.db.checkpoint(dir.path()).unwrap(), run.latest());
    let copy = run.rig.options.clone().read_only(true).open(dir.path()).unwrap();
    assert_eq!(
        (copy.latest_ts(), copy.retention(), copy.pins()),
        (run.latest(), run.keeping.retention, run.db.pins())
    );
    assert!(copy.oldest_ts() <= run.keeping.ceiling);
    for _ in 0..8 {
        check_some_moment(run, &copy, None).unwrap();
    }
}
