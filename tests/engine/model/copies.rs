//! Other views of the database: a read-only handle beside the writer, checkpoints and salvaged copies.

use std::path::Path;

use mini_mvcc_lsm::{Db, Error, Result, Snapshot, Timestamp};

use super::expiry;
use super::feeds::{Feed, Scope};
use super::keeping::{Hold, Limits, judge};
use super::keyspaces::Handles;
use super::oracle::{Id, ReadAt};
use super::readers::{check_snapshot, try_each_read};
use super::run::Run;
use super::time::{Reached, to_millis};
use crate::support::at_millis;

/// A read-only handle, with the keyspaces and the pins that there were when it last caught up.
struct View {
    db: Db,
    handles: Handles,
    pins: Vec<Hold>,
    redatings: usize,
    /// It keeps a time of its own.
    reached: Reached,
}

impl View {
    /// `db` must be up to date.
    fn new(run: &Run, db: Db, reached: Reached) -> Self {
        assert_eq!(db.latest_ts(), run.latest());
        assert_eq!(
            Vec::from_iter(db.pins().into_iter().map(|pin| (pin.name, pin.ts))),
            Vec::from_iter(run.pins.iter().map(|(name, pin)| (name.clone(), pin.hold.ts)))
        );
        let handles = run.spaces.handles_of(&db);
        for (&id, keyspace) in &handles {
            let own = run.spaces[id].keeping.retention;
            assert_eq!(keyspace.retention(), own.unwrap_or(run.retention));
        }
        let pins = run.pins.values().map(|pin| pin.hold.clone()).collect();
        Self { db, handles, pins, redatings: run.oracle.redatings(), reached }
    }

    fn refresh(&mut self, run: &Run) {
        assert_eq!(self.db.refresh().unwrap(), run.latest());
        // Re-dating sets its time back too.
        let own = Some(self.reached).filter(|_| self.redatings == run.oracle.redatings());
        let reached = own.unwrap_or_default().join(reached_in_files(run));
        let old = std::mem::replace(self, Self::new(run, self.db.clone(), reached));
        for (&id, keyspace) in &old.handles {
            match self.handles.get_mut(&id) {
                Some(kept) => *kept = keyspace.clone(),
                None => run.spaces[id].assert_dropped(keyspace.get("a")),
            }
        }
    }

    fn check_floors(&self, run: &Run) {
        for (&id, keyspace) in &self.handles {
            let (space, oldest) = (&run.spaces[id], keyspace.oldest_ts());
            assert!((space.since..=space.keeping.ceiling).contains(&oldest), "{oldest} in {id}");
        }
    }

    fn check_some_moment(
        &self,
        run: &mut Run,
        reader: Option<Timestamp>,
    ) -> Result<Option<(Id, ReadAt, Snapshot)>> {
        let (&id, keyspace) = run.draw.rng.choice(&self.handles).unwrap();
        let ts = if run.draw.rng.bool() { self.db.latest_ts() } else { run.some_ts(id) };
        // Whether a reader of a read-only handle lends its timestamp to others is left open.
        if reader == Some(ts) {
            return Ok(None);
        }
        let opened = aim!(id, self.db, keyspace, snapshot_at(ts));
        let Some(snapshot) = judge(&[self.limits(run, id)], &[ts], opened)? else {
            return Ok(None);
        };
        check_snapshot(&mut run.draw, &snapshot, run.oracle.at(ts).seen(id))?;

        let (&other, keyspace) = run.draw.rng.choice(&self.handles).unwrap();
        let seen = run.oracle.at(ts).seen(other);
        let read = check_snapshot(&mut run.draw, &snapshot.on(keyspace), seen);
        judge(&[self.limits(run, other)], &[ts], read)?;
        Ok(Some((id, run.oracle.read_at(ts), snapshot)))
    }

    /// Reads what it has caught up with, at the time of its own clock.
    fn check_present(&mut self, run: &mut Run) -> Result<()> {
        self.reached.settle(&self.db, run.wall());
        let at = ReadAt { ts: self.db.latest_ts(), time: self.reached.present(run.wall()) };
        let (&id, keyspace) = run.draw.rng.choice(&self.handles).unwrap();
        let (key, seen) = (run.some_key(id), run.oracle.seen(id, at));
        self.reached.take(at.time, false);
        assert_eq!(keyspace.get(&key)?, seen.bytes(&key), "get {key:?} at {at:?} in {id}");
        self.reached.take(at.time, seen.hides(&key) && !run.oracle.at(at.ts).seen(id).hides(&key));
        if run.draw.rng.bool() {
            let snapshot = keyspace.snapshot();
            assert_eq!(ReadAt { ts: snapshot.ts(), time: to_millis(snapshot.time().unwrap()) }, at);
            self.reached.take(at.time, true);
            check_snapshot(&mut run.draw, &snapshot, seen)?;
        }
        Ok(())
    }

    fn limits(&self, run: &Run, id: Id) -> Limits {
        Limits::new(&self.db, &self.handles[&id], run.spaces.held_by(id, self.pins.iter()))
    }
}

fn reached_in_files(run: &Run) -> Reached {
    run.time.in_files(run.oracle.latest().time.unwrap_or(0))
}

/// A read-only handle. The writer keeps nothing for it, so its reads may be stale, but never wrong.
pub struct Follower {
    view: View,
    snapshot: Option<(Id, ReadAt, Snapshot)>,
    feed: Option<Feed>,
}

pub fn follow(run: &mut Run) {
    let Follower { mut view, mut snapshot, feed } = run.follower.take().unwrap_or_else(|| {
        run.log.note("open a follower".into());
        let db = run.rig.open_with(|options| options.read_only(true)).unwrap();
        Follower { view: View::new(run, db, reached_in_files(run)), snapshot: None, feed: None }
    });
    let refresh = run.draw.rng.bool();
    if refresh {
        run.log.note("refresh the follower".into());
        run.log.reach("follower refreshed", view.db.latest_ts() < run.latest());
        view.refresh(run);
    }
    view.check_floors(run);

    if let Some((id, at, snapshot)) = &snapshot {
        if view.handles.contains_key(id) {
            unless_stale(check_snapshot(&mut run.draw, snapshot, run.oracle.seen(*id, *at)));
        } else {
            try_each_read(snapshot)
                .into_iter()
                .for_each(|read| run.spaces[*id].assert_dropped(read));
        }
    }
    snapshot.take_if(|_| run.draw.one_in(3));
    let reader = snapshot.as_ref().map(|(_, at, _)| at.ts);
    let read = view.check_present(run).and_then(|()| view.check_some_moment(run, reader));
    let opened =
        if refresh && !run.config.threads { read.unwrap() } else { unless_stale(read).flatten() };

    let feed = match feed {
        Some(feed) => read_feed(run, &mut view, feed),
        None => {
            let (scope, since) = Scope::draw(run);
            Feed::open(&view.db, &view.handles, &run.spaces, scope, since, view.redatings)
        }
    };
    let follower = Follower { view, snapshot: snapshot.or(opened), feed };
    run.follower = Some(follower).filter(|_| !run.draw.one_in(20));
}

/// Gives the feed back if it can go on.
fn read_feed(run: &mut Run, view: &mut View, mut feed: Feed) -> Option<Feed> {
    let read = feed.read(&run.oracle, &run.spaces, &mut run.log, 300);
    if let Err(Error::TooOld { keyspace, .. }) = &read {
        let oldest = view.db.find_keyspace(keyspace).unwrap().oldest_ts();
        let id = run.spaces.named_at(keyspace, view.db.latest_ts() + 1).unwrap();
        assert!(feed.follows(id) && feed.position() < oldest, "the feed had not fallen behind");
    }
    if feed.has_waited {
        view.refresh(run);
    }
    match read {
        Err(Error::TooOld { .. }) => None,
        read => unless_stale(read).map(|()| feed).filter(|feed| !feed.is_over),
    }
}

fn unless_stale<T>(read: Result<T>) -> Option<T> {
    match read {
        Err(Error::Stale { file, .. }) if !file.exists() => None,
        read => Some(read.unwrap()),
    }
}

pub fn checkpoint(run: &mut Run) {
    expiry::maybe_read_ahead(run);
    run.log.note("checkpoint".into());
    let dir = tempfile::tempdir().unwrap();
    assert_eq!(run.db.checkpoint(dir.path()).unwrap(), run.latest());
    run.take_present(false);
    let reached = run.time.handed_on(run.oracle.latest().time.unwrap_or(0));
    assert_eq!(check_copy(run, dir.path(), reached).pins(), run.db.pins());
}

/// The database must be closed. Nothing is damaged, so nothing may be lost.
pub fn salvage(run: &mut Run) {
    run.log.note("salvage".into());
    let dir = tempfile::tempdir().unwrap();
    let report = run.rig.options.salvage(run.rig.path(), dir.path()).unwrap();
    assert!(report.losses.is_empty() && report.latest_ts == run.latest(), "{report:?}");
    let time = check_copy(run, dir.path(), run.time.reached).time_of(run.latest()).unwrap();
    assert_eq!(time, run.oracle.latest().time.map(at_millis));
}

fn check_copy(run: &mut Run, dir: &Path, reached: Reached) -> Db {
    let db = run.rig.options.clone().read_only(true).open(dir).unwrap();
    let mut copy = View::new(run, db, reached);
    assert_eq!(copy.db.retention(), run.retention);
    copy.check_floors(run);
    copy.check_present(run).unwrap();
    let now = copy.reached.present(run.wall());
    for (&id, keyspace) in &copy.handles {
        let expected = run.oracle.latest().seen_at(id, now).rows_in(&(..).into());
        assert_eq!(Vec::from_iter(keyspace.scan(..).map(Result::unwrap)), expected, "in {id}");
    }
    for _ in 0..8 {
        copy.check_some_moment(run, None).unwrap();
    }
    copy.db
}
