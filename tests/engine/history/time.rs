//! Clock time.

use std::time::Duration;

use allocation_counter::measure;
use mini_mvcc_lsm::{Durability, Error, Result, Retention, WriteBatch};

use super::{forever, history};
use crate::support::{at_millis, open, stepped};

const MILLISECOND: Duration = Duration::from_millis(1);
const HOUR: i64 = 3_600_000;

#[test]
fn times_and_timestamps_convert_to_the_millisecond() -> Result<()> {
    let (rig, mut db) = open(forever());
    let first = rig.clock.shift(0);
    db.put("k", "1")?;
    let second = rig.clock.shift(1);
    db.put("k", "2")?;
    db.put("k", "3")?;
    let third = rig.clock.shift(HOUR);
    db.write_at(WriteBatch::new(), 10)?;
    for _ in ["in the log", "in tables"] {
        let times =
            [first - MILLISECOND, first, second, third - MILLISECOND, third, third + MILLISECOND];
        assert_eq!(times.map(|time| db.ts_at(time).unwrap()), [0, 1, 3, 3, 10, 10]);
        let times = [0, 1, 3, 9, 10].map(|ts| db.time_of(ts).unwrap());
        assert_eq!(times, [None, Some(first), Some(second), Some(second), Some(third)]);
        db.compact()?;
        db = rig.reopen(db);
    }
    db.gc_before(3)?;
    assert_fails!(db.ts_at(first), Error::TooOld { .. });
    assert_fails!(db.time_of(11), Error::TooNew { .. });
    Ok(())
}

#[test]
fn history_stays_in_order_when_the_clock_is_an_hour_earlier_after_a_reopen() -> Result<()> {
    for collected in [false, true] {
        let (rig, db) = open(forever());
        let before = rig.clock.shift(0);
        db.put("k", "first")?;
        if collected {
            db.gc_before(db.delete("k")?)?;
        }
        rig.clock.shift(-HOUR);
        let db = rig.reopen(db);
        let ts = db.put("k", "second")?;
        assert_eq!((db.time_of(ts)?, db.ts_at(before)?), (Some(before), ts));
        assert_eq!(
            history(&db, "k"),
            if collected { "3:second gap(1..=2)" } else { "2:second 1:first" }
        );
    }
    Ok(())
}

#[test]
fn commit_can_be_dated_but_not_before_the_one_before() -> Result<()> {
    let (_rig, db) = open(forever());
    for (asked, stored) in [(5000, 5000), (4000, 5000), (6000, 6000)] {
        let ts = db.write(WriteBatch::new().time(at_millis(asked)).clone())?;
        assert_eq!(db.time_of(ts)?, Some(at_millis(stored)));
    }
    Ok(())
}

#[test]
fn retention_by_age_keeps_the_state_of_that_long_ago() -> Result<()> {
    let (rig, db) = open(stepped().retention(Retention::Age(Duration::from_secs(3 * 3600))));
    for hour in 1..=6 {
        db.put("k", hour.to_string())?;
        rig.clock.shift(HOUR);
    }
    rig.clock.shift(-1);
    db.compact()?;
    assert_eq!(history(&db, "k"), "6:6 5:5 4:4 3:3 gap(1..=2)");
    rig.clock.shift(1);
    db.compact()?;
    assert_eq!(db.oldest_ts(), 4);
    rig.clock.shift(100 * HOUR);
    db.compact()?;
    assert_eq!(history(&db, "k"), "6:6 gap(1..=5)");
    Ok(())
}

#[test]
fn commit_times_are_kept_on_disk_rather_than_in_memory() -> Result<()> {
    const COMMITS: u64 = 200_000;
    let options = forever()
        .memtable_bytes(64 << 10)
        .table_bytes(1 << 20)
        .block_bytes(4096)
        .cache_bytes(64 << 10);
    let (rig, db) = open(options.durability(Durability::Buffered));
    let start = rig.clock.millis();
    for _ in 0..COMMITS {
        rig.clock.shift(7);
        db.write(WriteBatch::new())?;
    }
    db.flush()?;
    db.close()?;
    let memory = measure(|| {
        let db = rig.open_with(|options| options).unwrap();
        for ts in (1..=COMMITS).step_by(997) {
            assert_eq!(db.time_of(ts).unwrap(), Some(at_millis(start + 7 * ts)));
            assert_eq!(db.ts_at(at_millis(start + 7 * ts + 6)).unwrap(), ts);
        }
    });
    assert!(memory.bytes_max < COMMITS * 4, "{memory:?}");

    let (db, kept) = (rig.open_with(|options| options)?, rig.disk_bytes());
    db.gc_before(COMMITS)?;
    assert!(rig.disk_bytes() < kept / 10, "they go with their history");
    Ok(())
}

#[test]
fn age_that_reaches_before_1970_keeps_everything() -> Result<()> {
    let (_rig, db) = open(stepped().retention(Retention::Age(Duration::MAX)));
    for value in ["a", "b"] {
        db.write(WriteBatch::new().put("k", value).time(at_millis(0)).clone())?;
    }
    db.compact()?;
    assert_eq!(history(&db, "k"), "2:b 1:a");
    Ok(())
}

#[test]
fn commit_under_a_clock_that_was_ahead_is_named_and_can_be_redated() -> Result<()> {
    const YEAR: i64 = 365 * 24 * HOUR;
    let (rig, db) = open(stepped().retention(Retention::Age(Duration::from_secs(3600))));
    let write_hourly = |db: &mini_mvcc_lsm::Db, hours| {
        for _ in 0..hours {
            rig.clock.shift(HOUR);
            db.put("k", "v").unwrap();
            db.flush().unwrap();
        }
        db.compact().unwrap();
    };
    let before = rig.clock.shift(0);
    db.put("k", "v")?;
    assert_eq!((db.stats().future_dated_by, db.redate_future_commits()?), (None, None));
    rig.clock.shift(YEAR);
    db.pin("ahead", db.put("k", "v")?)?;
    rig.clock.shift(-YEAR);
    write_hourly(&db, 30);
    let db = rig.reopen(db);
    let (stats, latest) = (db.stats(), db.put("k", "only in the log")?);
    assert_eq!(stats.versions, 32);
    assert_eq!(stats.future_dated_by, Some(Duration::from_millis((YEAR - 30 * HOUR) as u64)));

    assert_eq!(db.redate_future_commits()?, Some(2));
    let (db, now) = (rig.reopen(db), rig.clock.shift(0));
    assert_eq!((db.stats().future_dated_by, db.ts_at(now)?), (None, latest));
    assert_eq!(
        (db.time_of(1)?, db.time_of(2)?, db.pins()[0].time),
        (Some(before), Some(now), Some(now))
    );
    db.unpin("ahead")?;
    write_hourly(&db, 3);
    assert_eq!(db.stats().versions, 2);
    Ok(())
}
