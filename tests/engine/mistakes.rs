//! Files that someone removes or replaces while the database is open.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use mini_mvcc_lsm::{Db, Durability, Error, Options, Result, Retention};

use crate::support::{
    Rig, TestFs, contents, copy_files, eventually, fill, key, noise, open, stepped, text, tiny,
};

fn copy_over(from: &Path, to: &Path) {
    for (file, bytes) in contents(from) {
        fs::write(to.join(file.file_name().unwrap()), bytes).unwrap();
    }
}

fn empty(dir: &Path) {
    contents(dir).iter().for_each(|(file, _)| fs::remove_file(file).unwrap());
}

/// Each is given the database's directory and an earlier copy of it.
const MISTAKES: [fn(&Path, &Path); 5] = [
    |db, _| fs::remove_dir_all(db).unwrap(),
    |db, _| empty(db),
    |db, _| fs::remove_file(db.join("MANIFEST")).unwrap(),
    |db, backup| copy_over(backup, db),
    |db, backup| {
        empty(db);
        copy_over(backup, db);
    },
];

fn after_mistake(options: Options, mistake: fn(&Path, &Path)) -> (Rig, Db, PathBuf) {
    let (rig, db) = open(options.memtable_bytes(1 << 20));
    fill(&db, 0..100, 0);
    db.flush().unwrap();
    let backup = copy_files(rig.path());
    fill(&db, 0..200, 1);
    db.compact().unwrap();
    let log = rig.files("wal").remove(0);
    mistake(rig.path(), backup.path());
    (rig, db, log)
}

fn is_lost_file(error: &Error) -> bool {
    match error {
        Error::Stopped { cause, .. } | Error::CommitUnknown { cause, .. } => is_lost_file(cause),
        error => matches!(error, Error::FileLost { .. }),
    }
}

#[test]
fn database_that_is_gone_acknowledges_no_sync_commit_and_touches_nothing() {
    for mistake in MISTAKES {
        let (rig, db, log) = after_mistake(stepped(), mistake);
        // The writer appends to its own log, if that is still there, before it learns of the loss.
        let others = || {
            let mut files = rig.path().exists().then(|| contents(rig.path()))?;
            files.retain(|(file, _)| *file != log);
            Some(files)
        };
        let left = others();
        for outcome in
            [db.put("k", "v").map(drop), db.put("k", "v").map(drop), db.resume(), db.close()]
        {
            assert_fails!(outcome, error if is_lost_file(&error));
        }
        assert!(others() == left);
    }
}

#[test]
fn every_other_change_to_a_database_that_is_gone_is_refused_too() {
    let changes: [fn(&Db) -> Result<()>; 5] = [
        |db| db.ingest([("k", "v")]).map(drop),
        |db| db.pin("pin", db.latest_ts()),
        Db::compact,
        Db::close,
        |db| db.step().map(drop),
    ];
    for (mistake, change) in MISTAKES.into_iter().flat_map(|m| changes.map(|change| (m, change))) {
        let (rig, db, _) = after_mistake(stepped(), mistake);
        let left = rig.path().exists().then(|| contents(rig.path()));
        assert_fails!(change(&db), error if is_lost_file(&error));
        drop(db);
        assert!(rig.path().exists().then(|| contents(rig.path())) == left);
    }
}

#[test]
fn buffered_writes_stop_by_themselves_once_the_database_or_a_table_is_gone() {
    let remove_a_table = |db: &Path, _: &Path| {
        let mut files = contents(db).into_iter().map(|(file, _)| file);
        fs::remove_file(files.find(|file| file.extension() == Some("sst".as_ref())).unwrap())
            .unwrap();
    };
    let mistakes = [MISTAKES[0], MISTAKES[4], remove_a_table];
    for (_rig, db, _) in
        mistakes.map(|mistake| after_mistake(tiny().durability(Durability::Buffered), mistake))
    {
        eventually("writes stop", || db.put("k", "v").is_err_and(|error| is_lost_file(&error)));
    }
}

#[test]
fn commits_of_a_log_that_is_removed_or_emptied_are_saved_from_memory() -> Result<()> {
    let mistakes: [fn(&Path); 2] =
        [|log| fs::remove_file(log).unwrap(), |log| fs::write(log, "").unwrap()];
    for (mistake, writes_on) in mistakes.into_iter().flat_map(|m| [(m, false), (m, true)]) {
        let (rig, db) = open(stepped());
        db.put("a", "1")?;
        rig.files("wal").iter().for_each(|log| mistake(log));
        if writes_on {
            assert_fails!(db.put("b", "2"), Error::CommitUnknown { cause, .. } if is_lost_file(&cause));
            db.step()?;
            db.put("c", "3")?;
        }
        assert_eq!(text(rig.reopen(db).scan(..)), if writes_on { "a=1 b=2 c=3" } else { "a=1" });
    }
    Ok(())
}

#[test]
fn log_that_is_cut_anywhere_loses_no_commit_that_was_acknowledged() -> Result<()> {
    let histories: [(Durability, bool); 3] =
        [(Durability::Sync, false), (Durability::Sync, true), (Durability::Buffered, false)];
    for (durability, reopened) in histories {
        for (cut_bytes, writes_on) in
            [1, 150, 700, 1100].into_iter().flat_map(|n| [(n, false), (n, true)])
        {
            let (rig, mut db) = open(stepped().durability(durability));
            db.put("a", [1; 400])?;
            db.put("b", [[2; 700], [0; 700]].as_flattened().get(..800).unwrap())?;
            if reopened {
                db = rig.reopen(db);
            }
            let log = fs::OpenOptions::new().write(true).open(&rig.files("wal")[0]).unwrap();
            log.set_len(log.metadata().unwrap().len() - cut_bytes).unwrap();
            if writes_on {
                // Only zeros that are cut come back with the next append.
                let outcome = db.put("c", "").and_then(|_| db.sync());
                assert_eq!(outcome.is_err_and(|error| is_lost_file(&error)), cut_bytes > 100);
            }
            assert_eq!(rig.reopen(db).scan(..).count(), 2 + usize::from(writes_on));
        }
    }
    Ok(())
}

#[test]
fn log_that_is_removed_after_writes_have_stopped_is_saved_on_closing() -> Result<()> {
    let (rig, db) = open(stepped());
    db.put("a", "1")?;
    rig.fs.fail_manifest(1);
    assert_fails!(db.pin("pin", 1), Error::Io { .. });
    assert_fails!(db.put("b", "2"), Error::Stopped { .. });
    rig.files("wal").iter().for_each(|log| fs::remove_file(log).unwrap());
    assert_eq!(text(rig.reopen(db).scan(..)), "a=1");
    Ok(())
}

#[test]
fn backup_copied_over_a_closed_database_does_not_get_the_newer_files_removed() -> Result<()> {
    let (rig, db) = open(stepped());
    db.put("a", "1")?;
    let backup = tempfile::tempdir().unwrap();
    db.checkpoint(&backup)?;
    for _ in 0..2 {
        db.put("b", "2")?;
        db.flush()?;
    }
    db.put("c", "3")?;
    db.close()?;
    copy_over(backup.path(), rig.path());
    let before = contents(rig.path());
    assert_fails!(rig.open_with(|options| options), Error::Corruption { .. });
    assert!(contents(rig.path()) == before);
    Ok(())
}

#[test]
fn table_that_is_cut_short_stops_writes() -> Result<()> {
    for reopened in [false, true] {
        let (rig, mut db) = open(stepped());
        db.ingest([("a", "1")])?;
        if reopened {
            db = rig.reopen(db);
        }
        fs::write(&rig.files("sst")[0], "").unwrap();
        assert_fails!(db.step(), Error::FileLost { .. });
        assert_fails!(db.put("b", "2"), error if is_lost_file(&error));
    }
    Ok(())
}

#[test]
fn checkpoint_saves_a_database_whose_directory_is_removed() -> Result<()> {
    let (rig, db) = open(stepped().memtable_bytes(1 << 20));
    fill(&db, 0..50, 0);
    db.flush()?;
    let db = rig.reopen(db);
    db.step()?;
    fill(&db, 50..100, 0);
    db.flush()?;
    fill(&db, 100..110, 0);
    fs::remove_dir_all(rig.path()).unwrap();
    let rescue = tempfile::tempdir().unwrap();
    db.checkpoint(&rescue)?;
    assert_eq!(Db::open(&rescue)?.scan(..).count(), 110);
    Ok(())
}

#[test]
fn writes_resume_once_the_manifest_is_put_back() -> Result<()> {
    let (rig, db) = open(stepped());
    let (manifest, aside) = (rig.path().join("MANIFEST"), rig.path().join("aside"));
    fs::rename(&manifest, &aside).unwrap();
    assert!(db.put("a", "1").is_err());
    fs::rename(&aside, &manifest).unwrap();
    db.resume()?;
    db.put("b", "2")?;
    assert_eq!(text(rig.reopen(db).scan(..)), "a=1 b=2");
    Ok(())
}

#[test]
fn hard_linked_copy_of_a_closed_database_shares_no_later_commit() -> Result<()> {
    let ((rig, db), copy) = (open(stepped()), tempfile::tempdir().unwrap());
    db.put("a", "1")?;
    db.close()?;
    for (file, _) in contents(rig.path()) {
        fs::hard_link(&file, copy.path().join(file.file_name().unwrap())).unwrap();
    }
    rig.options.open(rig.path())?.put("b", "2")?;
    assert_eq!(text(rig.options.open(copy.path())?.scan(..)), "a=1");
    Ok(())
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs locks that belong to an open file")]
fn removing_the_lock_file_lets_no_second_writer_in() -> Result<()> {
    let (rig, mut db) = open(stepped());
    for _ in 0..2 {
        fs::remove_file(rig.path().join("LOCK")).unwrap();
        assert_fails!(rig.open_with(|options| options), Error::Locked { .. });
        db.put("a", "1")?;
        db = rig.reopen(db);
    }
    Ok(())
}

#[test]
fn reader_and_its_feed_refuse_to_follow_a_restored_backup() -> Result<()> {
    let restores: [fn(&Path, &Path); 3] = [
        |db, backup| {
            fs::rename(db, backup.with_extension("aside")).unwrap();
            fs::rename(backup, db).unwrap();
        },
        MISTAKES[3],
        MISTAKES[4],
    ];
    // Each of the bits: a checkpoint or a plain copy; and whether each writer closes, and flushes.
    for (restore, case) in restores.into_iter().flat_map(|r| (0..32).map(move |case| (r, case))) {
        let dir = tempfile::tempdir().unwrap();
        let (path, backup) = (dir.path().join("db"), dir.path().join("backup"));
        let options = stepped().fs(Arc::new(TestFs::default())).retention(Retention::Forever);
        let write = |db: &Db, commits: u64, value: &str, flush: bool| {
            (0..commits).for_each(|_| _ = db.put("k", value).unwrap());
            flush.then(|| db.flush().unwrap());
        };
        let db = options.open(&path)?;
        write(&db, 5, "old", false);
        if case & 1 == 0 {
            db.checkpoint(&backup)?;
        } else {
            fs::rename(copy_files(&path).keep(), &backup).unwrap();
        }
        write(&db, 5, "old", case & 2 > 0);
        let reader = options.clone().read_only(true).open(&path)?;
        let mut feed = reader.changes(.., 10)?;
        if case & 4 > 0 {
            db.close()?;
        } else {
            let killed = copy_files(&path);
            drop(db);
            copy_over(killed.path(), &path);
        }

        restore(&path, &backup);
        assert_fails!(reader.refresh(), Error::Replaced { .. });
        let db = options.open(&path)?;
        write(&db, 7, "new", case & 8 > 0);
        (case & 16 > 0).then(|| db.close()).transpose()?;
        assert_fails!(reader.refresh(), Error::Replaced { .. });
        assert_fails!(feed.wait(Duration::ZERO), Error::Replaced { .. });
        assert!(!reader.get_at("k", 8).is_ok_and(|value| value.unwrap() != "old"), "case {case}");
    }
    Ok(())
}

#[test]
fn reader_follows_a_directory_that_is_moved_and_reports_one_that_is_removed() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let (path, moved) = (dir.path().join("db"), dir.path().join("moved"));
    let (db, reader) = (stepped().open(&path)?, stepped().read_only(true).open(&path)?);
    fs::rename(&path, &moved).unwrap();
    db.ingest([("a", "1")])?;
    db.close()?;
    assert_eq!(stepped().open(&moved)?.put("b", "2")?, reader.refresh()?);
    fs::remove_dir_all(&moved).unwrap();
    assert_fails!(reader.refresh(), Error::Replaced { .. });
    assert_eq!(text(reader.scan(..)), "a=1 b=2");
    Ok(())
}

#[test]
fn table_of_the_same_name_and_shape_from_another_database_is_never_read_or_copied() -> Result<()> {
    let [(rig, _db), (other, _other_db)] = [0, 1].map(|round| {
        let (rig, db) = open(stepped());
        fill(&db, 0..300, round);
        db.compact().unwrap();
        (rig, db)
    });
    let reader =
        || rig.open_with(|options| options.read_only(true).max_open_files(1).cache_bytes(0));
    let (fresh, used) = (reader()?, reader()?);
    assert_eq!(used.scan(..).count(), 300);
    MISTAKES[4](rig.path(), other.path());
    for reader in [fresh, used] {
        let is_wrong = |n| reader.get(key(n)).is_ok_and(|value| value.unwrap() != noise(n, 100));
        assert!(!(0..300).any(is_wrong));
        assert!(reader.checkpoint(tempfile::tempdir().unwrap()).is_err());
    }
    Ok(())
}
