//! Crashes and failures with several writers, shared syncs and the real background threads.
//!
//! A seed fixes the choices here, but not how the threads interleave.

use std::sync::mpsc;
use std::thread;

use fastrand::Rng;
use mini_mvcc_lsm::{Db, Durability, Error, Options, Strategy};

use crate::disk::{Disk, Fault, INJECTED, Image, Op, Survival};
use crate::harness::{Context, DB, Outcome, ensure, for_seeds, join, options_on, stepped_on};
use crate::load;

fn busy_options(disk: &Disk, seed: u64) -> Options {
    let strategy = [Strategy::Leveled, Strategy::Tiered][seed as usize % 2];
    load::tiny(options_on(disk)).strategy(strategy)
}

fn open_after_power_cut(image: &Image, rng: &mut Rng) -> Outcome<Db> {
    let survival = if rng.u8(..4) == 0 { Survival::Nothing } else { Survival::Random };
    let disk = Disk::boot(image.after_power_cut(survival, rng), 0);
    Ok(load::tiny(stepped_on(&disk)).open(DB)?)
}

fn cut_at_random(seed: u64) -> Outcome<usize> {
    const CUTS: usize = 100;
    let disk = Disk::boot(Image::default(), seed);
    disk.record();
    let db = busy_options(&disk, seed).open(DB)?;
    // For each writer, how many frames there were when each of its synced commits returned.
    let synced = load::on_each_writer(&db, |writer, _| {
        let (mut rng, mut synced) = (Rng::with_seed(seed + writer as u64), Vec::new());
        for number in 1..=100 {
            if writer == 0 || rng.bool() {
                load::commit(&db, writer, number, Durability::Sync)?;
                synced.push((disk.frame_count(), number));
            } else {
                load::commit(&db, writer, number, Durability::Buffered)?;
            }
        }
        Ok(synced)
    })?;
    let synced = synced.into_iter().collect::<Outcome<Vec<_>>>()?;
    ensure!(db.stats().flushes > 0, "the background did nothing");
    db.close()?;

    let (frames, mut rng) = (disk.take_frames(), Rng::with_seed(seed));
    for _ in 0..CUTS {
        let at = rng.usize(..frames.len());
        let promised = std::array::from_fn(|writer| {
            synced[writer].iter().rfind(|(frames, _)| *frames <= at + 1).map_or(0, |last| last.1)
        });
        open_after_power_cut(&frames[at].image, &mut rng)
            .and_then(|db| load::check_history(&db, promised))
            .during(format_args!("power cut after {}", frames[at].call))?;
    }
    Ok(CUTS)
}

#[test]
fn a_power_cut_among_busy_threads_keeps_every_synced_commit() -> Outcome {
    for_seeds(0..6, "power cuts", cut_at_random)
}

fn fail_at_random(seed: u64) -> Outcome<usize> {
    const FAULTS: usize = 4;
    let (disk, mut rng) = (Disk::boot(Image::default(), seed), Rng::with_seed(seed));
    let mut db = busy_options(&disk, seed).open(DB)?;
    for _ in 0..FAULTS {
        let (fault, mut spared) =
            (Fault::COMMON[rng.usize(..Fault::COMMON.len())], 0..rng.usize(..200));
        disk.inject(fault, move |call| !call.op.only_reads() && spared.next().is_none());
        // For each writer, its last acknowledged commit, and whether the next may be there too.
        let ends = load::on_each_writer(&db, |writer, first| {
            for number in first..first + 80 {
                if let Err(error) = load::commit(&db, writer, number, Durability::Sync) {
                    ensure!(error.to_string().contains(INJECTED), "the cause is lost: {error}");
                    return Ok((number - 1, matches!(error, Error::CommitUnknown { .. })));
                }
            }
            Ok((first + 79, false))
        })?;
        let ends = ends.into_iter().collect::<Outcome<Vec<_>>>()?;
        let promised = std::array::from_fn(|writer| ends[writer].0);
        disk.return_descriptors();
        load::check_latest(&db, promised).during("reading after the failure")?;
        load::check_latest(&open_after_power_cut(&disk.image(), &mut rng)?, promised)
            .during("power cut before resuming")?;

        disk.mend();
        if rng.bool() {
            // A background job that met the fault may report it only now.
            db.settle().or_else(|_| db.resume())?;
            db.resume()?;
        } else {
            drop(db);
            db = busy_options(&disk, seed).open(DB)?;
        }
        let counts = load::check_latest(&db, promised)?;
        for (count, (acknowledged, unknown)) in counts.into_iter().zip(ends) {
            ensure!(count <= acknowledged + u64::from(unknown), "a refused commit was stored");
        }
        let kept = load::check_latest(&open_after_power_cut(&disk.image(), &mut rng)?, counts)?;
        ensure!(kept == counts, "a commit that was settled as absent came back");
    }
    Ok(FAULTS)
}

#[test]
fn a_failure_among_busy_threads_tells_each_the_truth_about_its_commit() -> Outcome {
    for_seeds(0..20, "injected faults", fail_at_random)
}

#[test]
#[ignore = "long run"]
fn long_power_cuts_and_failures_among_busy_threads() -> Outcome {
    for_seeds(100..200, "power cuts", cut_at_random)?;
    for_seeds(100..600, "injected faults", fail_at_random)
}

#[test]
fn a_background_failure_that_leaves_no_file_in_doubt_is_retried() -> Outcome {
    let faults = [Op::Create, Op::Write, Op::Sync, Op::Read, Op::Open, Op::Remove]
        .map(|op| (Fault::Error, op));
    for_seeds(0..18, "injected faults", |seed| {
        let (disk, db, _) = fail_in_the_background(&faults, seed)?;
        let mut commits = 0;
        while !disk.has_struck() || db.stats().failure.is_some() || commits % 100 > 0 {
            commits += 1;
            load::commit(&db, 0, commits, Durability::Sync)?;
            ensure!(commits < 100_000, "the background has not recovered: {:?}", db.stats());
        }
        db.close()?;
        load::check_history(&busy_options(&disk, 0).open(DB)?, [commits, 0, 0]).map(|_| 1)
    })
}

/// Opens a database whose background threads will meet one of the faults.
fn fail_in_the_background(faults: &[(Fault, Op)], seed: u64) -> Outcome<(Disk, Db, Fault)> {
    let (disk, round) = (Disk::empty(), seed / faults.len() as u64);
    // With room for all its tables, the writer would never open one.
    let db = busy_options(&disk, round).max_open_files(1).open(DB)?;
    let ((fault, op), writer) = (faults[seed as usize % faults.len()], thread::current().id());
    let mut spared = 0..round * 5;
    disk.inject(fault, move |call| {
        // A failed sync of a value file may leave commits in doubt, as that of a log does.
        let is_meant = call.op == op && !(fault == Fault::Error && call.is(Op::Sync, ".val"));
        thread::current().id() != writer && is_meant && spared.next().is_none()
    });
    Ok((disk, db, fault))
}

#[test]
fn a_background_panic_or_doubtful_manifest_reaches_the_next_write_and_close() -> Outcome {
    let ops = [Op::Create, Op::Write, Op::Sync, Op::SyncDir, Op::Rename, Op::Read];
    let errors = [Op::SyncDir, Op::Rename].map(|op| (Fault::Error, op));
    let faults = [&ops.map(|op| (Fault::Panic, op))[..], &errors].concat();
    for_seeds(0..24, "injected faults", |seed| {
        let (disk, db, fault) = fail_in_the_background(&faults, seed)?;
        let refusal = (1..100_000).find_map(|number| {
            Some((number, load::commit(&db, 0, number, Durability::Sync).err()?))
        });
        let (refused, error) = refusal.expect("the failure never reached a write");
        for error in [error, db.put("a", "").unwrap_err(), db.close().unwrap_err()] {
            let message = error.to_string();
            ensure!(message.contains(INJECTED), "the cause is lost: {message}");
            ensure!(
                message.contains("panicked") == (fault == Fault::Panic),
                "{fault:?}: {message}"
            );
        }
        load::check_history(&busy_options(&disk, 0).open(DB)?, [refused - 1, 0, 0])?;
        Ok(1)
    })
}

#[test]
fn a_close_that_races_a_failing_sync_does_not_try_it_again() -> Outcome {
    for_seeds(0..50, "injected faults", |seed| {
        let (disk, (failing, has_failed)) = (Disk::boot(Image::default(), seed), mpsc::channel());
        let db = options_on(&disk).open(DB)?;
        load::commit(&db, 0, 1, Durability::Sync)?;
        disk.inject(Fault::Error, move |call| {
            call.is(Op::Sync, ".wal") && failing.send(()).is_ok()
        });
        let (committed, closed) = thread::scope(|scope| {
            let committing = scope.spawn(|| load::commit(&db, 0, 2, Durability::Sync));
            let closed = has_failed.recv().map(|()| db.close());
            (join(committing), closed)
        });
        ensure!(committed.is_err() && closed?.is_err(), "the failed sync was called good");
        let failed = disk.take_failed();
        let syncs = disk.calls().iter().filter(|call| **call == failed[0]).count();
        ensure!(syncs == 3, "{syncs} syncs, for the header and two commits");
        let db = open_after_power_cut(&disk.image(), &mut Rng::with_seed(seed))?;
        load::check_history(&db, [1, 0, 0]).map(|_| 1)
    })
}
