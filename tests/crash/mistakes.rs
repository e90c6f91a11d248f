//! A directory that is moved, removed or replaced between any two calls of its writer.

use std::time::Duration;

use fastrand::Rng;
use mini_mvcc_lsm::{Db, Durability, Error, Options};

use crate::disk::{Disk, Mistake, Survival};
use crate::harness::{Context, DB, Outcome, ensure, for_seeds, rows_of, stepped_on};
use crate::load;

const BACKUP: &str = "/data/backup";
const ASIDE: &str = "/data/aside";
const BACKED_UP: u64 = 12;
const FIRST: u64 = 20;
const LAST: u64 = 32;

struct Case {
    mistake: Mistake,
    /// Whether the database lives on, in [`ASIDE`].
    is_moved: bool,
    /// Whether the backup ends up at the database's path.
    is_restored: bool,
    /// Nothing can keep a directory's content from changing between a check and the next call.
    only_between_commits: bool,
}

const MOVED: Case = Case {
    mistake: |disk| disk.move_dir(DB, ASIDE),
    is_moved: true,
    is_restored: false,
    only_between_commits: false,
};

const CASES: [Case; 5] = [
    MOVED,
    Case {
        mistake: |disk| disk.move_dir(DB, ASIDE).and_then(|()| disk.move_dir(BACKUP, DB)),
        is_restored: true,
        ..MOVED
    },
    Case { mistake: |disk| disk.remove_dir(DB), is_moved: false, ..MOVED },
    Case {
        mistake: |disk| disk.remove_dir(DB).and_then(|()| disk.move_dir(BACKUP, DB)),
        is_moved: false,
        is_restored: true,
        ..MOVED
    },
    Case {
        mistake: |disk| disk.empty_dir(DB).and_then(|()| disk.copy_files(BACKUP, DB)),
        is_moved: false,
        is_restored: true,
        only_between_commits: true,
    },
];

fn options(disk: &Disk) -> Options {
    load::tiny(stepped_on(disk))
}

fn commit_and_work(db: &Db, number: u64) -> mini_mvcc_lsm::Result<()> {
    load::commit(db, 0, number, Durability::Sync)?;
    while db.step()? {}
    Ok(())
}

/// Makes the mistake after this many calls or commits, and says whether the run was that long.
fn suffer(case: &Case, spared: usize) -> Outcome<bool> {
    let disk = Disk::empty();
    let db = options(&disk).open(DB)?;
    (1..=BACKED_UP).try_for_each(|number| commit_and_work(&db, number))?;
    db.checkpoint(BACKUP)?;
    (BACKED_UP + 1..FIRST).try_for_each(|number| commit_and_work(&db, number))?;
    let backup: Vec<_> = disk.image().files_in(BACKUP).into_values().collect();
    let reader = options(&disk.for_bystander()).read_only(true).open(DB)?;
    let mut feed = reader.changes(.., reader.latest_ts())?;

    if !case.only_between_commits {
        disk.meddle(spared, case.mistake);
    }
    for number in FIRST..=LAST {
        let is_due = case.only_between_commits && number == FIRST + spared as u64;
        if is_due {
            disk.meddle(0, case.mistake);
        }
        let was_there = !disk.has_struck() && !is_due;
        let committed = load::commit(&db, 0, number, Durability::Sync);
        ensure!(committed.is_err() || was_there || case.is_moved, "commit {number} went nowhere");
        let worked = committed.and_then(|_| db.settle());
        ensure!(
            worked.is_ok() || disk.has_struck() && !case.is_moved,
            "commit {number} gave {worked:?}"
        );

        let is_gone = disk.has_struck() && (case.is_restored || !case.is_moved);
        match feed.wait(Duration::ZERO).and_then(|_| reader.refresh()) {
            Err(Error::Replaced { .. }) if is_gone => {}
            followed => assert_eq!((followed?, is_gone), (number, false)),
        }
        let fed = feed.by_ref().try_for_each(|change| change.map(drop));
        match fed.and_then(|()| rows_of(reader.scan(..))) {
            // A value file is opened only when one of its values is wanted.
            Err(Error::Stale { file, .. })
                if is_gone && file.extension() == Some("val".as_ref()) => {}
            rows => _ = load::check_rows(&rows?, [FIRST - 1, 0, 0])?,
        }
    }
    let closed = db.close();
    if !disk.has_struck() {
        return Ok(false);
    }
    let after = Disk::boot(
        disk.image().after_power_cut(Survival::Random, &mut Rng::with_seed(spared as u64)),
        0,
    );
    if case.is_restored {
        ensure!(disk.image().files_in(DB).into_values().eq(backup), "the backup was touched");
        assert_eq!(
            load::check_history(&options(&after).open(DB)?, [BACKED_UP, 0, 0])?,
            [BACKED_UP, 0, 0]
        );
    }
    if case.is_moved {
        closed?;
        load::check_history(&options(&after).open(ASIDE)?, [LAST, 0, 0])?;
    }
    Ok(true)
}

#[test]
fn handles_touch_only_their_own_database_and_acknowledge_only_what_is_in_it() -> Outcome {
    for_seeds(0..CASES.len() as u64, "mistakes", |seed| {
        let (case, mut spared) = (&CASES[seed as usize % CASES.len()], 0);
        while suffer(case, spared).during(format_args!("after {spared}"))? {
            spared += 1;
        }
        Ok(spared)
    })
}
