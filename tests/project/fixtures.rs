//! Databases that a release wrote must open, whole, in every later one.
//!
//! The folders in `fixtures/` are never regenerated. A new format version adds its own with
//! `cargo test --test project -- --ignored`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mini_mvcc_lsm::{Db, Error, KeyRange, Options, Retention, Strategy, Timestamp, WriteBatch};

use crate::story::{self, COMMITS, State};

type Outcome = Result<(), Box<dyn std::error::Error>>;

const CURRENT_FORMAT: &str = "format-1";
const PINS: [(&str, u64); 2] = [("early", 12), ("før-sletting", 33)];
const CENTURIES: Duration = Duration::from_secs(1 << 33);

struct Fixture {
    name: &'static str,
    retention: Retention,
    strategy: Strategy,
    /// The commit that history was collected up to, with [`PINS`] below it; or 0.
    floor: u64,
    /// Otherwise its files are as a killed process left them.
    closed: bool,
}

const FIXTURES: [Fixture; 4] = [
    Fixture {
        name: "unflushed-log",
        retention: Retention::Forever,
        strategy: Strategy::Leveled,
        floor: 0,
        closed: false,
    },
    Fixture {
        name: "levels",
        retention: Retention::Timestamps(1000),
        strategy: Strategy::Leveled,
        floor: 0,
        closed: true,
    },
    Fixture {
        name: "tiered",
        retention: Retention::Age(CENTURIES),
        strategy: Strategy::Tiered,
        floor: 0,
        closed: true,
    },
    Fixture {
        name: "pins",
        retention: Retention::Forever,
        strategy: Strategy::Leveled,
        floor: 70,
        closed: true,
    },
];

fn folder(format: &str, fixture: &Fixture) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(format).join(fixture.name)
}

pub fn copy(from: &Path, to: &Path) -> Outcome {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        if name != "LOCK" {
            fs::copy(from.join(&name), to.join(&name))?;
        }
    }
    Ok(())
}

fn rows_at(db: &Db, ts: Timestamp) -> Result<State, Error> {
    db.snapshot_at(ts)?
        .scan(..)
        .map(|row| row.map(|(key, value)| (key.into(), value.into())))
        .collect()
}

fn check_every_timestamp(db: &Db, fixture: &Fixture) -> Outcome {
    check_with_sequel(db, fixture, &[])
}

/// `sequel` is the state after each commit that has been made since the story's last.
fn check_with_sequel(db: &Db, fixture: &Fixture, sequel: &[State]) -> Outcome {
    let (name, stats, last) = (fixture.name, db.stats(), story::ts(COMMITS));
    assert_eq!(
        (stats.latest_ts, stats.oldest_ts),
        (last + sequel.len() as u64, story::ts(fixture.floor)),
        "{name}"
    );
    assert_eq!((stats.retention, stats.strategy), (fixture.retention, fixture.strategy), "{name}");
    assert!(stats.range_deletes > 0, "{name}");
    let pins: Vec<_> = db.pins().into_iter().map(|pin| (pin.name, pin.ts, pin.time)).collect();
    let expected =
        PINS.map(|(name, commit)| (name.to_owned(), story::ts(commit), Some(story::time(commit))));
    assert_eq!(pins, if fixture.floor > 0 { &expected[..] } else { &[] }, "{name}");

    for ts in 0..=last {
        if ts < stats.oldest_ts && pins.iter().all(|pin| pin.1 != ts) {
            assert!(matches!(rows_at(db, ts), Err(Error::TooOld { .. })), "{name} at {ts}");
            continue;
        }
        let commit = story::commit_at(ts);
        let state = story::state_after(commit);
        assert_eq!(rows_at(db, ts)?, state, "{name} at {ts}");
        for key in story::keys() {
            let value = state.get(&key).map(Vec::as_slice);
            assert_eq!(db.get_at(&key, ts)?.as_deref(), value, "{name} at {ts}");
        }
        assert_eq!(db.time_of(ts)?, (commit > 0).then(|| story::time(commit)), "{name} at {ts}");
    }
    for (ts, state) in (last + 1..).zip(sequel) {
        assert_eq!(&rows_at(db, ts)?, state, "{name} at {ts}");
    }
    assert!(db.verify()?.is_ok(), "{name}");
    Ok(())
}

/// Overwrites and deletes stored keys, and returns the state after each commit.
fn write_a_sequel(db: &Db) -> Result<Vec<State>, Error> {
    let mut state = story::state_after(COMMITS);
    let mut batch = WriteBatch::new();
    for (index, key) in story::keys().step_by(2).enumerate() {
        if index % 3 == 0 {
            batch.delete(&key);
            state.remove(&key);
        } else {
            batch.put(&key, "sequel");
            state.insert(key, "sequel".into());
        }
    }
    db.write(batch)?;
    let after_points = state.clone();
    db.delete_range(KeyRange::prefix("key/1"))?;
    state.retain(|key, _| !key.starts_with(b"key/1"));
    Ok(vec![after_points, state])
}

#[test]
fn format_1_reads_right_at_every_timestamp_before_and_after_being_rewritten() -> Outcome {
    for fixture in &FIXTURES {
        let scratch = tempfile::tempdir()?;
        let path = scratch.path().join("db");
        copy(&folder("format-1", fixture), &path)?;
        let stored = Options::new().read_only(true).open(&path)?;
        check_every_timestamp(&stored, fixture)?;
        assert!(stored.stats().wal_bytes > 0, "{}", fixture.name);
        if fixture.name == "levels" {
            assert!(stored.stats().levels.iter().filter(|level| level.tables > 0).count() >= 3);
        }

        let db = Db::open(&path)?;
        check_every_timestamp(&db, fixture)?;
        db.compact()?;
        check_every_timestamp(&db, fixture)?;
        assert_eq!(db.put("new", "row")?, story::ts(COMMITS) + 1);
    }
    Ok(())
}

#[test]
fn format_1_keeps_every_timestamp_through_a_write_a_flush_a_compaction_and_reopens() -> Outcome {
    // Reopening after each step reads each mixture of old and new files from the disk.
    for (fixture, reopen_each_time) in FIXTURES.iter().flat_map(|f| [(f, false), (f, true)]) {
        let scratch = tempfile::tempdir()?;
        let path = scratch.path().join("db");
        copy(&folder("format-1", fixture), &path)?;
        let options = Options::new().manual_background();
        let mut db = options.open(&path)?;
        let sequel = write_a_sequel(&db)?;
        for step in [Db::sync, Db::flush, Db::compact] {
            step(&db)?;
            if reopen_each_time {
                db.close()?;
                db = options.open(&path)?;
            }
            check_with_sequel(&db, fixture, &sequel)?;
        }
        db.close()?;
        check_with_sequel(&options.read_only(true).open(&path)?, fixture, &sequel)?;
    }
    Ok(())
}

#[test]
#[ignore = "writes the fixtures of a new format version"]
fn write_the_fixtures_that_are_missing() -> Outcome {
    for fixture in FIXTURES.iter().filter(|fixture| !folder(CURRENT_FORMAT, fixture).exists()) {
        let scratch = tempfile::tempdir()?;
        let memtable_bytes = if fixture.closed { 600 } else { 1 << 20 };
        let options = Options::new()
            .memtable_bytes(memtable_bytes)
            .table_bytes(2048)
            .block_bytes(512)
            .manual_background();
        let mut db =
            options.retention(fixture.retention).strategy(fixture.strategy).open(scratch.path())?;
        for commit in 1..=COMMITS {
            story::commit(&db, commit)?;
            if commit < COMMITS {
                db.settle()?;
            }
            if commit == fixture.floor {
                PINS.iter().try_for_each(|&(name, commit)| db.pin(name, story::ts(commit)))?;
                db.gc_before(story::ts(commit))?;
            }
            if commit == COMMITS - 1 && fixture.closed {
                // With room to spare, so that the last commit stays in the log.
                db.flush()?;
                db.close()?;
                db = Options::new().manual_background().open(scratch.path())?;
            }
        }
        check_every_timestamp(&db, fixture)?;
        if fixture.closed {
            db.close()?;
        }
        let folder = folder(CURRENT_FORMAT, fixture);
        folder.parent().map(fs::create_dir_all).transpose()?;
        copy(scratch.path(), &folder)?;
    }
    Ok(())
}
