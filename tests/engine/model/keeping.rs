//! Which timestamps the engine must keep readable, and which it must refuse.

use std::collections::BTreeMap;

use mini_mvcc_lsm::{Db, Error, Result, Retention, Timestamp};

use super::run::Run;

pub struct Keeping {
    pub retention: Retention,
    pub gc_floor: Timestamp,
    pub pins: BTreeMap<String, Pinned>,
    /// The highest that the horizon has ever been. `oldest_ts` may not pass it.
    pub ceiling: Timestamp,
    /// The last `oldest_ts` seen.
    pub oldest: Timestamp,
    /// The furthest that this retention has reached. A clock that steps back need not undo it.
    expired: Timestamp,
}

pub struct Pinned {
    pub ts: Timestamp,
    /// False if only a reader held the timestamp when it was pinned, and its time may have gone.
    pub dated: bool,
}

impl Keeping {
    pub fn new(retention: Retention) -> Self {
        Self { retention, gc_floor: 0, pins: BTreeMap::new(), ceiling: 0, oldest: 0, expired: 0 }
    }

    pub fn set_retention(&mut self, retention: Retention) {
        (self.retention, self.expired) = (retention, 0);
    }
}

/// Takes in the horizon as it is now. Call it after anything that may have raised it.
pub fn check(run: &mut Run) {
    let (latest, keeping) = (run.latest(), &mut run.keeping);
    keeping.expired = keeping.expired.max(match keeping.retention {
        Retention::None => latest,
        Retention::Forever => 0,
        Retention::Timestamps(n) => latest.saturating_sub(n),
        Retention::Age(age) => {
            run.oracle.at_time(run.rig.clock.millis() - age.as_millis() as u64).ts
        }
        other => panic!("the model does not know {other:?}"),
    });
    let horizon = run
        .open
        .feeds
        .iter()
        .map(|feed| feed.position())
        .fold(keeping.expired.max(keeping.gc_floor), u64::min);
    keeping.ceiling = keeping.ceiling.max(horizon);

    let oldest = run.db.oldest_ts();
    assert!(
        oldest <= keeping.ceiling,
        "oldest_ts is {oldest}, but the horizon never passed {}",
        keeping.ceiling
    );
    assert!(oldest >= keeping.oldest, "oldest_ts fell from {} to {oldest}", keeping.oldest);
    keeping.oldest = oldest;
}

/// Makes a call that reads at `wanted`, and checks that it is refused exactly when it should be.
pub fn read_at<T>(
    run: &mut Run,
    wanted: &[Timestamp],
    read: impl FnOnce(&Db) -> Result<T>,
) -> Option<T> {
    let (held, oldest) = (run.held(), run.db.oldest_ts());
    let outcome = judge(&run.db, &held, wanted, read).unwrap();
    if wanted.iter().any(|ts| *ts < oldest) {
        run.log.reach(
            if outcome.is_some() { "held read below the oldest timestamp" } else { "read refused" },
            true,
        );
    }
    outcome
}

/// [`read_at`] for any handle. Errors other than a refusal are passed on.
pub fn judge<T>(
    db: &Db,
    held: &[Timestamp],
    wanted: &[Timestamp],
    read: impl FnOnce(&Db) -> Result<T>,
) -> Result<Option<T>> {
    let (latest, oldest_before) = (db.latest_ts(), db.oldest_ts());
    let is_gone = |ts: &Timestamp, oldest| *ts < oldest && !held.contains(ts);
    match read(db) {
        Ok(value) => {
            let readable = wanted.iter().all(|ts| *ts <= latest && !is_gone(ts, oldest_before));
            assert!(
                readable,
                "read at {wanted:?}, outside {oldest_before}..={latest} and {held:?}"
            );
            return Ok(Some(value));
        }
        Err(Error::TooNew { ts, latest: named, .. }) => {
            assert!(wanted.contains(&ts) && ts > latest && named == latest)
        }
        Err(Error::TooOld { ts, oldest, .. }) => {
            let justified =
                wanted.contains(&ts) && is_gone(&ts, oldest) && oldest <= db.oldest_ts();
            assert!(justified, "refused {ts} as below {oldest}, with {held:?} held");
        }
        Err(other) => return Err(other),
    }
    Ok(None)
}
