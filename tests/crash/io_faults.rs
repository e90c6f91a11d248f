//! Calls that fail: each one in turn, and the cases that other engines got wrong.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use mini_mvcc_lsm::testing::Fs;
use mini_mvcc_lsm::{Db, Durability, Error};

use crate::disk::{Disk, Fault, Op, Survival};
use crate::harness::{Context, DB, Outcome, Rows, for_seeds, rows_of, stepped_on};
use crate::sim::{Depth, Run, Workload};

fn fail_each_call(seeds: Range<u64>, steps: usize) -> Outcome {
    for_seeds(seeds, "injected faults", |seed| {
        let workload = Workload::new(seed, steps).undisturbed();
        let calls = Run::new(&workload).complete()?.disk.calls();
        let mut faults = 0;
        for (index, call) in calls.iter().enumerate() {
            for fault in Fault::COMMON {
                if fault.can_strike(call.op) {
                    fail_one_call(&workload, index, fault)
                        .during(format_args!("{fault:?} in call {index}, {call}"))?;
                    faults += 1;
                }
            }
        }
        Ok(faults)
    })
}

fn fail_one_call(workload: &Workload, index: usize, fault: Fault) -> Outcome {
    let mut rng = Rng::with_seed(index as u64);
    let mut run = Run::new(workload);
    run.rng = rng.fork();
    let mut indexes = 0..;
    run.disk.inject(fault, move |_| indexes.next() == Some(index));
    let run = run.complete()?;
    assert!(run.disk.has_struck());
    run.check_at_the_end()?;

    // Power fails soon after the fault, and at the very end.
    let earlier = run.disk.calls()[..index].iter().filter(|call| !call.op.only_reads()).count();
    let last = run.cuts.len() - 1;
    for at in [earlier + rng.usize(..4), earlier + rng.usize(4..30), last] {
        run.cuts[at.min(last)].check(workload, Some(Survival::Random), Depth::Once, &mut rng)?;
    }
    run.cuts[(earlier + rng.usize(..4)).min(last)]
        .check_after_a_reader(workload, &mut rng)
        .map(drop)
}

#[test]
fn any_one_call_can_fail_without_a_lost_commit_or_a_wrong_answer() -> Outcome {
    fail_each_call(0..3, 18)
}

#[test]
#[ignore = "long run"]
fn long_any_one_call_can_fail() -> Outcome {
    fail_each_call(100..112, 50)
}

/// A database that holds `before`.
fn started() -> Outcome<(Disk, Db)> {
    let disk = Disk::empty();
    let db = stepped_on(&disk).open(DB)?;
    db.put("before", "")?;
    Ok((disk, db))
}

fn keys_after_power_cut(disk: &Disk, survival: Survival) -> Outcome<Vec<String>> {
    let image = disk.image().after_power_cut(survival, &mut Rng::with_seed(0));
    let rows: Rows = rows_of(stepped_on(&Disk::boot(image, 0)).open(DB)?.scan(..))?;
    Ok(rows.into_keys().collect())
}

#[test]
fn commits_after_a_half_written_record_survive() -> Outcome {
    let (disk, db) = started()?;
    disk.inject(Fault::ShortWrite, |call| call.is(Op::Write, ".wal"));
    assert!(db.put("torn", "x".repeat(100)).is_err());
    assert!(matches!(db.put("refused", ""), Err(Error::Stopped { .. })));
    db.resume()?;
    db.put("later", "")?;
    assert_eq!(keys_after_power_cut(&disk, Survival::Nothing)?, ["before", "later"]);
    Ok(())
}

#[test]
fn a_commit_whose_sync_failed_is_unknown_and_unseen_and_the_log_is_not_synced_again() -> Outcome {
    let (disk, db) = started()?;
    disk.inject(Fault::Error, |call| call.is(Op::Sync, ".wal"));
    assert!(matches!(db.put("doubtful", ""), Err(Error::CommitUnknown { ts: 2, .. })));
    assert_eq!((db.get("doubtful")?, db.latest_ts(), db.durable_ts()), (None, 1, 1));

    let (failed, calls) = (disk.take_failed(), disk.calls().len());
    assert!(matches!(db.sync(), Err(Error::Stopped { .. })));
    db.resume()?;
    db.put("later", "")?;
    assert!(!disk.calls()[calls..].contains(&failed[0]));
    let seen: Vec<_> = rows_of(db.scan(..))?.into_keys().collect();
    assert_eq!(keys_after_power_cut(&disk, Survival::Nothing)?, seen);
    Ok(())
}

#[test]
fn a_commit_that_was_taken_back_and_returns_in_a_power_cut_has_its_value() -> Outcome {
    let (disk, db) = started()?;
    disk.inject(Fault::ErrorAfterEffect, |call| call.is(Op::Sync, ".wal"));
    assert!(db.put("doubtful", [7; 5000]).is_err());
    drop(db);
    disk.record();
    let db = stepped_on(&disk).open(DB)?;
    assert_eq!(db.latest_ts(), 1);
    assert!(disk.image().files_in(DB).keys().all(|file| file.extension() != Some("val".as_ref())));
    let mut returned = 0;
    for frame in disk.take_frames() {
        for seed in 0..40 {
            let image = frame.image.after_power_cut(Survival::Random, &mut Rng::with_seed(seed));
            let db = stepped_on(&Disk::boot(image, 0)).open(DB)?;
            returned += db.get("doubtful")?.into_iter().count();
        }
    }
    assert!(returned > 0);
    Ok(())
}

#[test]
fn a_drop_whose_sync_failed_is_unknown_and_unseen() -> Outcome {
    let (disk, db) = started()?;
    let doomed = db.keyspace("doomed")?;
    let mut feed = doomed.changes(.., 1)?;
    doomed.put("key", "value")?;
    disk.inject(Fault::Error, |call| call.is(Op::Sync, ".wal"));
    assert!(matches!(db.drop_keyspace("doomed"), Err(Error::CommitUnknown { ts: 3, .. })));
    assert!(db.find_keyspace("doomed").is_some() && doomed.get("key")?.is_some());

    db.resume()?;
    assert!(matches!(doomed.get("key"), Err(Error::KeyspaceDropped { .. })));
    assert_eq!(db.keyspace("doomed")?.get("key")?, None);
    feed.wait(Duration::ZERO)?;
    assert_eq!(feed.map(|change| Ok(change?.ts)).collect::<Outcome<Vec<_>>>()?, [2, 3]);
    Ok(())
}

#[test]
fn a_manifest_that_arrives_though_its_sync_failed_finds_its_files() -> Outcome {
    for (op, name) in [(Op::Sync, "MANIFEST.tmp"), (Op::Rename, "MANIFEST"), (Op::SyncDir, DB)] {
        for spared in 0..3 {
            let (disk, db) = started()?;
            db.flush()?;
            db.put("second", "")?;
            let mut seen = 0..;
            disk.inject(Fault::ErrorAfterEffect, move |call| {
                call.is(op, name) && seen.next() == Some(spared)
            });
            assert!(db.compact().is_err(), "{op:?} {spared}");
            drop(db);
            for survival in [Survival::Nothing, Survival::NamesOnly] {
                assert_eq!(keys_after_power_cut(&disk, survival)?, ["before", "second"]);
            }
        }
    }
    Ok(())
}

#[test]
fn reads_go_on_while_the_disk_is_full_and_writes_resume_once_it_is_freed() -> Outcome {
    let (disk, db) = started()?;
    disk.inject(Fault::DiskFull, |call| call.is(Op::Write, ".wal"));
    assert!(db.put("torn", "x".repeat(100)).is_err());
    let Err(Error::Stopped { cause, .. }) = db.put("refused", "") else { panic!("writes go on") };
    assert!(matches!(*cause, Error::Io { cause, .. } if cause.kind() == ErrorKind::StorageFull));
    assert!(db.resume().is_err());
    assert!(db.get("before")?.is_some());

    disk.mend();
    db.resume()?;
    db.put("later", "")?;
    db.close()?;
    assert_eq!(keys_after_power_cut(&disk, Survival::Nothing)?, ["before", "later"]);
    Ok(())
}

#[test]
fn a_flush_that_fills_the_disk_gives_its_space_back_and_stops_nothing() -> Outcome {
    let (disk, db) = started()?;
    disk.inject(Fault::DiskFull, |call| call.is(Op::Write, ".sst"));
    assert!(matches!(db.flush(), Err(Error::Io { .. })));
    assert!(disk.image().files_in(DB).keys().all(|file| file.extension() != Some("sst".as_ref())));
    disk.mend();
    db.put("later", "")?;
    db.flush()?;
    assert_eq!(keys_after_power_cut(&disk, Survival::Nothing)?, ["before", "later"]);
    Ok(())
}

#[test]
fn without_descriptors_writes_go_on_until_memory_is_full_and_a_close_keeps_them() -> Outcome {
    const MEMTABLE: u64 = 8 << 10;
    // First no new log can be had, then only the flush fails.
    for spared in [0, 2] {
        let disk = Disk::empty();
        let options = stepped_on(&disk).memtable_bytes(MEMTABLE as usize);
        let db = options.durability(Durability::Buffered).open(DB)?;
        let mut spared = 0..spared;
        disk.inject(Fault::NoDescriptors, move |call| {
            call.op == Op::Create && spared.next().is_none()
        });
        let written = (0..1000).take_while(|n| db.put(format!("{n:03}"), [0; 100]).is_ok()).count();
        assert!((MEMTABLE..3 * MEMTABLE).contains(&db.stats().memtable_bytes), "{:?}", db.stats());
        assert!(matches!(db.put("refused", ""), Err(Error::Io { .. })));
        assert!(matches!(db.close(), Err(Error::Io { .. })));
        assert_eq!(keys_after_power_cut(&disk, Survival::Nothing)?.len(), written);
    }
    Ok(())
}

#[test]
fn a_recovery_that_keeps_failing_on_a_full_disk_adds_no_files() -> Outcome {
    let (disk, _killed) = started()?;
    let disk = Disk::boot(disk.image(), 0);
    let file_counts = [(); 10].map(|()| {
        disk.inject(Fault::DiskFull, |call| call.is(Op::Write, ".sst"));
        assert!(stepped_on(&disk).open(DB).is_err());
        disk.image().files_in(DB).len()
    });
    assert_eq!(file_counts, [file_counts[0]; 10]);
    disk.mend();
    assert!(stepped_on(&disk).open(DB)?.get("before")?.is_some());
    Ok(())
}

#[test]
fn an_ingest_that_a_reader_saw_outlasts_the_failure_of_its_manifest_and_a_resume() -> Outcome {
    let (disk, db) = started()?;
    db.flush()?;
    let mut is_renamed = false;
    disk.inject(Fault::Error, move |call| {
        is_renamed |= call.op == Op::Rename;
        is_renamed && call.op == Op::SyncDir
    });
    assert!(matches!(db.ingest([("seen", "")]), Err(Error::CommitUnknown { ts: 2, .. })));
    let seen = rows_of(stepped_on(&disk).read_only(true).open(DB)?.snapshot_at(2)?.scan(..))?;
    assert!(seen.contains_key("seen"));

    db.resume()?;
    assert_eq!(rows_of(db.snapshot_at(2)?.scan(..))?, seen);
    assert_eq!(keys_after_power_cut(&disk, Survival::Nothing)?, ["before", "seen"]);
    Ok(())
}

#[test]
fn a_database_and_its_copy_can_be_made_under_a_parent_that_cannot_be_read() -> Outcome {
    let disk = Disk::empty();
    ["/data", DB, "/data/copy"].iter().try_for_each(|path| disk.create_dir(Path::new(path)))?;
    disk.inject(Fault::Forbidden, |call| call.path == Path::new("/data"));
    let db = stepped_on(&disk).open(DB)?;
    db.put("k", "v")?;
    assert_eq!(db.checkpoint("/data/copy")?, 1);
    assert_eq!(disk.take_failed().len(), 2);
    Ok(())
}
