//! Between timestamps and clock time.

use std::time::SystemTime;

use crate::base::clock::{from_millis, to_millis};
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::db::{Db, Keyspace};
use crate::mvcc::ReaderKind;
use crate::snapshot::{ReadPoint, Snapshot};

impl Db {
    /// The timestamp of the last commit made at or before `time`, to the millisecond; 0 if there was
    /// none yet. Fails with [`Error::TooOld`] if that moment has been collected.
    pub fn ts_at(&self, time: SystemTime) -> Result<Timestamp> {
        self.default.ts_at(time)
    }

    /// The database as a reader found it at `time`: the commit that [`ts_at`](Self::ts_at) gives, without
    /// the values that had expired by then.
    pub fn snapshot_at_time(&self, time: SystemTime) -> Result<Snapshot> {
        self.default.snapshot_at_time(time)
    }

    /// When the last commit at or below `ts` was made, to the millisecond. Known from
    /// [`oldest_ts`](Self::oldest_ts) on and for pins; `None` before the first commit, and where it
    /// has been collected.
    pub fn time_of(&self, ts: Timestamp) -> Result<Option<SystemTime>> {
        self.engine.check_open()?;
        let latest = self.latest_ts();
        if ts > latest {
            return Err(Error::TooNew { ts, latest });
        }
        Ok(self.engine.view().time_of(ts)?.map(from_millis))
    }

    /// Gives the commits that are dated in the future the present time, and returns the timestamp of
    /// the first whose time was known; `None` if there were none. What each timestamp reads stays the
    /// same. Values that have expired only by the wrong time are deleted first, so that none comes back.
    ///
    /// Commit times never decrease, so after one commit under a clock that was ahead, all later ones
    /// carry its time, and [`Retention::Age`](crate::Retention::Age) lets none of them go. The engine
    /// never does this by itself, since the clock may be what is wrong now.
    ///
    /// ```
    /// use std::time::{Duration, SystemTime};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let mut batch = mini_mvcc_lsm::WriteBatch::new();
    /// batch.time(SystemTime::now() + Duration::from_secs(86_400));
    /// let ts = db.write(batch)?;
    /// assert!(db.stats().future_dated_by.is_some());
    /// assert_eq!(db.redate_future_commits()?, Some(ts));
    /// assert_eq!(db.ts_at(SystemTime::now())?, ts);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn redate_future_commits(&self) -> Result<Option<Timestamp>> {
        self.engine.redate()
    }
}

impl Keyspace {
    /// As [`Db::snapshot_at_time`], in this keyspace.
    pub fn snapshot_at_time(&self, time: SystemTime) -> Result<Snapshot> {
        let (ts, time) = (self.ts_at(time)?, Some(to_millis(time)));
        ReadPoint::at_time(&self.engine, &self.state, ts, time, ReaderKind::Snapshot).map(Snapshot)
    }

    /// As [`Db::ts_at`], in this keyspace.
    pub fn ts_at(&self, time: SystemTime) -> Result<Timestamp> {
        let latest = self.engine.latest_ts();
        let view = self.engine.view();
        self.check()?;
        let oldest = self.oldest_ts();
        // A new keyspace can be read from further back than times are known.
        let known = oldest.max(view.manifest.times_floor);
        match view.first_commit_after(to_millis(time))? {
            None => Ok(latest),
            Some(next) if next.ts > known => Ok(next.previous.min(latest).max(oldest)),
            Some(next) => Err(Error::TooOld {
                keyspace: self.name().to_owned(),
                ts: next.previous,
                oldest: known,
            }),
        }
    }
}
