//! Which timestamps the engine must keep readable in each keyspace, and which it must refuse.

use std::collections::BTreeSet;

use mini_mvcc_lsm::{Db, Error, Keyspace, Result, Retention, Snapshot, Timestamp};

use super::oracle::{DEFAULT, Id, ReadAt};
use super::run::Run;
use super::time::Millis;

/// What one keyspace keeps.
#[derive(Default)]
pub struct Keeping {
    /// Its own, if it has one.
    pub retention: Option<Retention>,
    pub gc_floor: Timestamp,
    /// The highest that the horizon has ever been. `oldest_ts` may not pass it.
    pub ceiling: Timestamp,
    /// The last `oldest_ts` seen.
    pub oldest: Timestamp,
    /// The furthest that this retention has reached. A clock that steps back need not undo it.
    pub expired: Timestamp,
}

/// What a pin or a reader keeps readable.
#[derive(Clone)]
pub struct Hold {
    pub ts: Timestamp,
    /// The time that it reads at.
    pub time: Millis,
    /// The keyspaces that had lost `ts` when it was made.
    pub lacking: BTreeSet<Id>,
}

impl Hold {
    pub fn whole(ReadAt { ts, time }: ReadAt) -> Self {
        Self { ts, time, lacking: BTreeSet::new() }
    }

    pub fn at(&self) -> ReadAt {
        ReadAt { ts: self.ts, time: self.time }
    }
}

pub struct Pinned {
    pub hold: Hold,
    /// False if only a reader held the timestamp when it was pinned, and its time may have gone.
    pub dated: bool,
}

/// That of the default keyspace is the database's.
pub fn set_retention(run: &mut Run, id: Id, retention: Option<Retention>) {
    if id == DEFAULT {
        run.retention = retention.unwrap();
        for id in run.spaces.alive() {
            let keeping = &mut run.spaces[id].keeping;
            keeping.expired = keeping.retention.map_or(0, |_| keeping.expired);
        }
    } else {
        let keeping = &mut run.spaces[id].keeping;
        (keeping.retention, keeping.expired) = (retention, 0);
    }
}

/// Where retention alone puts a keyspace's horizon now.
fn expired(run: &Run, id: Id) -> Timestamp {
    match run.spaces[id].keeping.retention.unwrap_or(run.retention) {
        Retention::None => run.latest(),
        Retention::Forever => 0,
        Retention::Timestamps(n) => run.latest().saturating_sub(n),
        Retention::Age(age) => run.oracle.at_time(run.wall() - age.as_millis() as u64).ts,
        other => panic!("the model does not know {other:?}"),
    }
}

/// Whether some keyspace still needs the time of `ts`.
pub fn is_dated(run: &Run, ts: Timestamp) -> bool {
    run.spaces.alive().into_iter().any(|id| ts >= run.spaces.oldest_dated(id))
}

/// How far a compaction of the keyspace must collect.
pub fn least_horizon(run: &Run, id: Id) -> Timestamp {
    let is_followed = run.open.feeds.iter().any(|feed| feed.follows(id));
    // A commit that has lost its time cannot be known to have aged.
    let expired = Some(expired(run, id)).filter(|&ts| ts >= run.spaces.oldest_dated(id));
    if is_followed { 0 } else { expired.unwrap_or(0).max(run.spaces[id].keeping.gc_floor) }
}

/// Takes in the horizons as they are now. Call it after anything that may have raised one.
pub fn check(run: &mut Run) {
    for id in run.spaces.alive() {
        let expired = expired(run, id);
        let oldest = aim!(id, run.db, run.spaces.handle(id), oldest_ts());
        let keeping = &mut run.spaces[id].keeping;
        keeping.expired = keeping.expired.max(expired);
        let feeds = run.open.feeds.iter().filter(|feed| feed.follows(id));
        let horizon =
            feeds.map(|feed| feed.position()).fold(keeping.expired.max(keeping.gc_floor), u64::min);
        keeping.ceiling = keeping.ceiling.max(horizon);

        assert!(
            oldest <= keeping.ceiling,
            "oldest_ts of {id} is {oldest}, but the horizon never passed {}",
            keeping.ceiling
        );
        assert!(
            oldest >= keeping.oldest,
            "oldest_ts of {id} fell from {} to {oldest}",
            keeping.oldest
        );
        keeping.oldest = oldest;
    }
}

/// Makes a call that reads `ids` at `wanted`, and checks that it is refused exactly when it should be.
pub fn read_at<T>(
    run: &mut Run,
    ids: &[Id],
    wanted: &[Timestamp],
    read: impl FnOnce(&Run) -> Result<T>,
) -> Option<T> {
    let limits = Vec::from_iter(ids.iter().map(|&id| Limits::of(run, id)));
    let outcome = judge(&limits, wanted, read(run)).unwrap();
    if limits.iter().any(|limits| wanted.iter().any(|ts| *ts < limits.oldest)) {
        run.log.reach(
            if outcome.is_some() { "held read below the oldest timestamp" } else { "read refused" },
            true,
        );
    }
    outcome
}

/// Finds the keyspaces that a new snapshot lacks, and checks them against the limits from before it was made.
pub fn read_hold(
    run: &mut Run,
    before: Vec<(Id, Limits)>,
    snapshot: &Snapshot,
    at: ReadAt,
) -> Hold {
    let mut hold = Hold::whole(at);
    for (id, limits) in before {
        let outcome = snapshot.on(&limits.keyspace).get("a");
        if judge(&[limits], &[hold.ts], outcome).unwrap().is_none() {
            hold.lacking.insert(id);
        }
    }
    run.log.reach("snapshot lacks a keyspace", !hold.lacking.is_empty());
    hold
}

/// What could be read in a keyspace just before a call. Background threads may move on meanwhile.
pub struct Limits {
    keyspace: Keyspace,
    pub oldest: Timestamp,
    latest: Timestamp,
    held: Vec<Timestamp>,
}

impl Limits {
    pub fn new(db: &Db, keyspace: &Keyspace, held: Vec<Timestamp>) -> Self {
        let (oldest, latest) = (keyspace.oldest_ts(), db.latest_ts());
        Self { keyspace: keyspace.clone(), oldest, latest, held }
    }

    fn of(run: &Run, id: Id) -> Self {
        Self::new(&run.db, run.spaces.handle(id), run.held(id))
    }

    pub fn of_each(run: &Run) -> Vec<(Id, Self)> {
        run.spaces.alive().into_iter().map(|id| (id, Self::of(run, id))).collect()
    }

    fn is_gone(&self, ts: Timestamp, oldest: Timestamp) -> bool {
        ts < oldest && !self.held.contains(&ts)
    }
}

/// Checks the outcome of a read at `wanted`, on any handle. Errors other than a refusal are passed on.
pub fn judge<T>(limits: &[Limits], wanted: &[Timestamp], outcome: Result<T>) -> Result<Option<T>> {
    let latest = limits[0].latest;
    match outcome {
        Ok(value) => {
            for of @ Limits { keyspace, oldest, held, .. } in limits {
                assert!(
                    wanted.iter().all(|&ts| ts <= latest && !of.is_gone(ts, *oldest)),
                    "read {keyspace:?} at {wanted:?}, outside {oldest}..={latest} and {held:?}"
                );
            }
            return Ok(Some(value));
        }
        Err(Error::TooNew { ts, latest: named, .. }) => {
            assert!(wanted.contains(&ts) && ts > latest && named == latest)
        }
        Err(Error::TooOld { keyspace, ts, oldest, .. }) => {
            let of = limits.iter().find(|of| of.keyspace.name() == keyspace);
            let of = of.unwrap_or_else(|| panic!("refused for {keyspace:?}, which was not read"));
            let justified =
                wanted.contains(&ts) && of.is_gone(ts, oldest) && oldest <= of.keyspace.oldest_ts();
            assert!(
                justified,
                "{keyspace:?} refused {ts} as below {oldest}, with {:?} held",
                of.held
            );
        }
        Err(other) => return Err(other),
    }
    Ok(None)
}
