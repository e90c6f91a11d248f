//! A fixture with a story of its own: a commit was made under a clock that was ahead, and re-dated.
//! Its timestamp must go on reading at the former time, by which a value had expired.

use std::path::Path;
use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::{Db, Result, Retention};

use super::{Outcome, SetClock, scratch_copy, story};

pub const NAME: &str = "redated";
const HOUR: Duration = Duration::from_secs(3600);

fn hour(number: u32) -> SystemTime {
    story::time(0) + HOUR * number
}

pub fn write(path: &Path) -> Outcome<Db> {
    let clock = SetClock::at(hour(0));
    let db = clock.options().retention(Retention::Forever).open(path)?;
    db.put_expiring("brief", "1", HOUR * 5)?;
    clock.set(hour(1000));
    db.put("lasting", "2")?;
    clock.set(hour(1));
    assert_eq!(db.redate_future_commits()?, Some(2));
    check(&db)?;
    db.close()?;
    Ok(db)
}

/// The third commit is the one that deleted `brief`, so that it would not come back.
fn check(db: &Db) -> Result<()> {
    assert_eq!(db.latest_ts(), 3);
    for (ts, key, time) in [(1, "brief", hour(0)), (2, "lasting", hour(1)), (3, "lasting", hour(1))]
    {
        assert_eq!(db.snapshot_at(ts)?.keys(..).collect::<Result<Vec<_>>>()?, [key], "at {ts}");
        assert_eq!(db.time_of(ts)?, Some(time), "at {ts}");
    }
    assert_eq!(db.keys(..).collect::<Result<Vec<_>>>()?, ["lasting"]);
    assert!(db.verify()?.is_ok());
    Ok(())
}

#[test]
fn a_redated_commit_goes_on_reading_at_its_former_time() -> Outcome {
    let (_scratch, path) = scratch_copy(NAME)?;
    let options = SetClock::at(hour(2)).options();
    check(&options.clone().read_only(true).open(&path)?)?;
    let db = options.open(&path)?;
    db.compact()?;
    db.close()?;
    Ok(check(&options.open(&path)?)?)
}
