//! Databases in format 2 must open, whole, in every later release.
//!
//! The folders in `fixtures/format-2` are never regenerated. Every handle here has a clock that the
//! test sets, so no check depends on the date.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod check;
mod model;
mod redated;
mod story;
mod write;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::testing::Clock;
use mini_mvcc_lsm::{ChangeKind, Db, Options, Strategy};
use parking_lot::Mutex;
use tempfile::TempDir;

use story::{LAST, STORED};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

struct Fixture {
    name: &'static str,
    strategy: Strategy,
    /// Small tables make a run long enough for a listing. Large ones get a commit index.
    table_bytes: usize,
    expiry_commits: bool,
    /// Otherwise its files are as a killed process left them, with the last commits only in the log.
    closed: bool,
}

const LISTING: Fixture = Fixture {
    name: "listing",
    strategy: Strategy::Leveled,
    table_bytes: 1024,
    expiry_commits: true,
    closed: true,
};
const TIERED: Fixture = Fixture {
    name: "tiered",
    strategy: Strategy::Tiered,
    table_bytes: 1 << 20,
    expiry_commits: false,
    closed: true,
};
const UNFLUSHED_LOG: Fixture = Fixture {
    name: "unflushed-log",
    strategy: Strategy::Leveled,
    table_bytes: 1 << 20,
    expiry_commits: true,
    closed: false,
};
const FIXTURES: [Fixture; 3] = [LISTING, TIERED, UNFLUSHED_LOG];

#[derive(Clone, Debug)]
struct SetClock(Arc<Mutex<SystemTime>>);

impl SetClock {
    fn at(time: SystemTime) -> Self {
        Self(Arc::new(Mutex::new(time)))
    }

    /// When the fixtures are opened: all their deadlines have passed, except those in the far future.
    fn an_hour_later() -> Self {
        Self::at(story::time(STORED) + Duration::from_secs(3600))
    }

    fn set(&self, time: SystemTime) {
        *self.0.lock() = time;
    }

    fn options(&self) -> Options {
        Options::new().clock(Arc::new(self.clone())).manual_background()
    }
}

impl Clock for SetClock {
    fn now(&self) -> SystemTime {
        *self.0.lock()
    }
}

fn folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format-2").join(name)
}

fn scratch_copy(name: &str) -> Outcome<(TempDir, PathBuf)> {
    let scratch = tempfile::tempdir()?;
    let path = scratch.path().join("db");
    crate::fixtures::copy(&folder(name), &path)?;
    Ok((scratch, path))
}

fn open_read_only(fixture: &Fixture) -> Outcome<(TempDir, Db)> {
    let (scratch, path) = scratch_copy(fixture.name)?;
    Ok((scratch, SetClock::an_hour_later().options().read_only(true).open(path)?))
}

fn files(path: &Path) -> Outcome<BTreeMap<OsString, Vec<u8>>> {
    let read = |entry: fs::DirEntry| Ok((entry.file_name(), fs::read(entry.path())?));
    fs::read_dir(path)?.map(|entry| read(entry?)).collect()
}

/// Opens it read-only and for writing, and then writes on top of it.
fn check_through_a_sequel(fixture: &Fixture) -> Outcome {
    let (_scratch, path) = scratch_copy(fixture.name)?;
    let clock = SetClock::an_hour_later();
    let options = clock.options();
    let report = options.verify(&path)?;
    assert!(report.is_ok(), "{:?}", report.problems);
    check::everything(&options.clone().read_only(true).open(&path)?, fixture, STORED, clock.now())?;
    assert!(files(&path)? == files(&folder(fixture.name))?, "reading changed a file");

    let mut db = options.open(&path)?;
    check::everything(&db, fixture, STORED, clock.now())?;
    (STORED + 1..=LAST).try_for_each(|commit| write::commit(&db, &clock, commit))?;
    check::everything(&db, fixture, LAST, clock.now())?;
    // Reopening after each step reads each mixture of old and new files from the disk.
    for step in [Db::sync, Db::flush, Db::compact] {
        step(&db)?;
        db.close()?;
        db = options.open(&path)?;
        check::everything(&db, fixture, LAST, clock.now())?;
    }
    Ok(())
}

#[test]
fn a_database_with_a_listing_keeps_every_timestamp() -> Outcome {
    check_through_a_sequel(&LISTING)
}

#[test]
fn a_tiered_database_keeps_every_timestamp() -> Outcome {
    check_through_a_sequel(&TIERED)
}

#[test]
fn a_killed_database_keeps_every_timestamp() -> Outcome {
    check_through_a_sequel(&UNFLUSHED_LOG)
}

#[test]
fn a_feed_reports_the_drop_that_is_only_in_the_log() -> Outcome {
    let (_scratch, db) = open_read_only(&UNFLUSHED_LOG)?;
    let (commit, name) = story::DROPS[1];
    let change = db.all_changes(.., story::ts(commit) - 1)?.next().ok_or("no change")??;
    assert!(matches!(change.kind, ChangeKind::DropKeyspace));
    assert_eq!(
        (change.ts, &*change.keyspace, change.message.as_deref()),
        (story::ts(commit), name, story::message(commit).as_deref())
    );
    Ok(())
}

#[test]
fn the_fixtures_hold_the_files_that_they_stand_for() -> Outcome {
    for fixture in &FIXTURES {
        let (_scratch, db) = open_read_only(fixture)?;
        let (stats, name) = (db.stats(), fixture.name);
        assert!(stats.history.tables > 0 && stats.value_file_bytes > 0, "{name}");
        assert_eq!(stats.memtable_bytes == 0, fixture.closed, "{name}");
        let ledger = db.find_keyspace("ledger").ok_or("no ledger")?.stats()?;
        let has_long_run = ledger.levels.iter().any(|level| level.runs == 1 && level.tables > 48);
        assert_eq!(has_long_run, name == LISTING.name, "{name}");
    }
    Ok(())
}
