//! Copies of a live database. The power-cut workloads also interrupt them at every call.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use fastrand::Rng;
use mini_mvcc_lsm::{Db, Durability, Error, Options};

use crate::child::Writer;
use crate::disk::{Disk, Fault, Op, Survival};
use crate::harness::{DB, Outcome, ensure, join, options_on, stepped_on};
use crate::load::{self, Counts};

/// A database with tables, a pin below its retained history, and commits that are only in the log.
fn filled(options: Options, path: impl AsRef<Path>) -> Outcome<Db> {
    let db = load::tiny(options).open(path)?;
    for number in 1..=60 {
        load::commit(&db, 0, number, Durability::Buffered)?;
        match number {
            7 => db.pin("early", 7)?,
            55 => db.compact()?,
            _ => {}
        }
    }
    Ok(db)
}

fn check_copy_of_filled(copy: &Db) -> Outcome {
    assert_eq!(load::check_history(copy, [60, 0, 0])?, [60, 0, 0]);
    assert!(copy.oldest_ts() <= 40);
    assert_eq!(
        copy.pins().iter().map(|pin| (&*pin.name, pin.ts)).collect::<Vec<_>>(),
        [("early", 7)]
    );
    assert!(copy.verify()?.is_ok());
    Ok(())
}

#[test]
fn a_checkpoint_under_writes_is_one_moment_with_its_history_and_pins() -> Outcome {
    let (disk, done) = (Disk::empty(), AtomicBool::new(false));
    let db = filled(options_on(&disk), DB)?;
    let copy_often = || -> Outcome {
        for copy in 0..30 {
            let (path, before) =
                (format!("/copy{copy}"), load::check_latest(&db, Counts::default())?);
            let ts = db.checkpoint(&path)?;
            let copy = stepped_on(&disk).open(&path)?;
            load::check_history(&copy, before)?;
            ensure!((copy.latest_ts(), copy.pins()) == (ts, db.pins()), "{copy:?} is not at {ts}");
            ensure!(copy.oldest_ts() <= db.oldest_ts(), "the copy has less history");
        }
        Ok(())
    };
    thread::scope(|scope| {
        let writing = scope.spawn(|| {
            load::on_each_writer(&db, |writer, first| {
                let mut numbers = (first..).take_while(|_| !done.load(Ordering::Relaxed));
                numbers.try_for_each(|n| load::commit(&db, writer, n, Durability::Sync).map(drop))
            })
        });
        let copied = copy_often();
        done.store(true, Ordering::Relaxed);
        join(writing)?.into_iter().collect::<Result<(), _>>()?;
        copied
    })
}

#[test]
fn a_read_only_handle_copies_a_database_that_another_process_is_writing() -> Outcome {
    let dir = tempfile::tempdir()?;
    let mut writer = Writer::spawn(&dir.path().join("db"), Durability::Sync)?;
    writer.wait_for_commits(1)?;
    let reader = Options::new().read_only(true).open(dir.path().join("db"))?;
    let mut copies = 0;
    for attempt in 0..500 {
        writer.wait_for_commits(20)?;
        let path = dir.path().join(attempt.to_string());
        match reader.refresh().and_then(|_| reader.checkpoint(&path)) {
            Err(Error::Stale { .. }) => continue,
            ts => assert_eq!(ts?, Db::open(&path)?.latest_ts()),
        }
        load::check_history(&Db::open(&path)?, writer.acknowledged)?;
        copies += 1;
        if copies == 5 {
            return Ok(());
        }
    }
    panic!("only {copies} attempts were not stale")
}

#[test]
fn a_checkpoint_links_finished_files_and_then_lives_a_life_of_its_own() -> Outcome {
    let disk = Disk::empty();
    let db = filled(stepped_on(&disk), DB)?;
    db.checkpoint("/copy")?;
    let image = disk.image();
    let (mut tables, mut value_files) = (0, Vec::new());
    for path in image.files_in("/copy").keys() {
        let original = image.inode(&Path::new(DB).join(path.strip_prefix("/copy")?));
        let is_table = path.extension().is_some_and(|extension| extension == "sst");
        let is_linked = original.ok() == Some(image.inode(path)?);
        let has_values = path.extension().is_some_and(|extension| extension == "val");
        assert!(is_table || has_values || !is_linked, "{} is shared, but changes", path.display());
        tables += usize::from(is_linked && is_table);
        value_files.extend(has_values.then_some(is_linked));
    }
    // The values of commits that are only in the log lie in a file that is still growing.
    assert!(value_files.contains(&true) && value_files.contains(&false));
    assert!(
        tables >= db.stats().levels.iter().map(|level| level.tables as usize).sum::<usize>().max(1)
    );

    load::commit(&db, 0, 61, Durability::Sync)?;
    db.close()?;
    let db = load::tiny(stepped_on(&disk)).open(DB)?;
    (62..70).try_for_each(|number| load::commit(&db, 0, number, Durability::Sync).map(drop))?;
    assert!(disk.image().files_in("/copy") == image.files_in("/copy"));
    db.delete_range(..)?;
    db.unpin("early")?;
    db.gc_before(db.latest_ts())?;
    let copy = stepped_on(&disk).open("/copy")?;
    check_copy_of_filled(&copy)?;
    copy.put("only in the copy", "")?;
    db.close()?;
    assert_eq!(stepped_on(&disk).open(DB)?.scan(..).count(), 0);
    Ok(())
}

#[test]
fn a_table_that_cannot_be_linked_is_copied() -> Outcome {
    let disk = Disk::empty();
    let db = filled(stepped_on(&disk), DB)?;
    disk.inject(Fault::Error, |call| call.op == Op::Link);
    db.checkpoint("/copy")?;
    assert!(disk.has_struck());
    let image = disk.image().after_power_cut(Survival::Nothing, &mut Rng::with_seed(0));
    check_copy_of_filled(&stepped_on(&Disk::boot(image, 0)).open("/copy")?)
}

#[test]
fn an_interrupted_checkpoint_is_refused_and_the_database_goes_on() -> Outcome {
    let disk = Disk::empty();
    let db = filled(stepped_on(&disk), DB)?;
    disk.inject(Fault::Error, |call| call.is(Op::Rename, "/copy/MANIFEST"));
    assert!(db.checkpoint("/copy").is_err());
    for read_only in [false, true] {
        let opened = stepped_on(&disk).read_only(read_only).open("/copy");
        assert!(matches!(opened, Err(Error::IncompleteCopy { .. })), "{opened:?}");
    }
    assert!(!stepped_on(&disk).verify("/copy").is_ok_and(|report| report.is_ok()));
    load::commit(&db, 1, 1, Durability::Sync)?;
    load::check_history(&db, Counts::from([60, 1, 0])).map(drop)
}

#[test]
fn a_target_that_holds_anything_is_refused_and_left_alone() -> Outcome {
    let dir = tempfile::tempdir()?;
    let (source, target) = (dir.path().join("db"), dir.path().join("target"));
    let db = filled(Options::new(), &source)?;
    fs::create_dir(&target)?;
    fs::write(target.join("notes.txt"), "mine")?;
    for taken in [&target, &source] {
        assert!(matches!(db.checkpoint(taken), Err(Error::TargetNotEmpty { .. })));
        assert!(matches!(
            Options::new().salvage(&source, taken),
            Err(Error::TargetNotEmpty { .. })
        ));
    }
    assert_eq!(fs::read_dir(&target)?.count(), 1);
    assert_eq!(fs::read_to_string(target.join("notes.txt"))?, "mine");

    fs::remove_file(target.join("notes.txt"))?;
    db.checkpoint(&target)?;
    check_copy_of_filled(&Db::open(&target)?)
}

#[test]
fn a_stale_checkpoint_leaves_its_target_ready_for_another_try() -> Outcome {
    let disk = Disk::empty();
    let db = filled(stepped_on(&disk), DB)?;
    let reader = stepped_on(&disk).read_only(true).max_open_files(1).open(DB)?;
    db.compact()?;
    assert!(matches!(reader.checkpoint("/copy"), Err(Error::Stale { .. })));
    reader.refresh()?;
    reader.checkpoint("/copy")?;
    check_copy_of_filled(&stepped_on(&disk).open("/copy")?)
}
