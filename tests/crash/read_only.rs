//! Read-only handles beside a writer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fastrand::Rng;
use mini_mvcc_lsm::testing::Clock;
use mini_mvcc_lsm::{Db, Durability, Error, Options, Snapshot, WriteBatch};
use parking_lot::Mutex;

use crate::child::Writer;
use crate::disk::{Call, Disk, Fault, INJECTED, Op, Survival};
use crate::harness::{
    Context, DB, Outcome, Rows, bail, ensure, for_seeds, join, options_on, rows_of, stepped_on,
};
use crate::load::{self, Counts};
use crate::sim::{DEFAULT, Run, Workload};

/// `None` if the writer has removed a file that the call needed.
fn unless_stale<T>(result: mini_mvcc_lsm::Result<T>) -> Outcome<Option<T>> {
    match result {
        Err(Error::Stale { .. }) => Ok(None),
        result => Ok(Some(result?)),
    }
}

fn rows_unless_stale(snapshot: &Snapshot) -> Outcome<Option<Rows>> {
    unless_stale(rows_of(snapshot.scan(..)))
}

/// Replays a recorded writer, so that its changes land between any two calls of the reader.
fn read_beside_a_replayed_writer(seed: u64) -> Outcome<usize> {
    let (workload, mut rng) = (Workload::new(seed, 120).undisturbed(), Rng::with_seed(seed));
    let Run { cuts, model, .. } = Run::new(&workload).complete()?;
    let created =
        cuts.iter().position(|cut| cut.frame.call.is(Op::Rename, "MANIFEST")).unwrap_or(0);
    let disk = Disk::beside_writer(cuts[created].frame.image.clone(), seed);
    disk.play(cuts[created + 1..].iter().map(|cut| cut.frame.image.clone()));
    let options = workload.options(&disk).read_only(true).cache_bytes([0, 1 << 20][rng.usize(..2)]);

    let (mut reader, mut held, mut reads) = (None::<Db>, Vec::new(), 0);
    loop {
        let left = disk.images_to_play();
        let promised = cuts[cuts.len() - 1 - left].model.acknowledged;
        let caught_up = match reader.clone().filter(|_| rng.u8(..4) > 0) {
            Some(db) => unless_stale(db.refresh())?.map(|_| db),
            None => unless_stale(options.open(DB))?,
        };
        let Some(db) = caught_up else {
            ensure!(left > 0, "stale beside an idle writer");
            continue;
        };
        let latest = db.latest_ts();
        ensure!(latest >= promised, "caught up to {latest}, but {promised} was acknowledged");
        for keyspace in db.keyspaces() {
            let past = keyspace.snapshot_at(rng.u64(keyspace.oldest_ts()..=latest));
            // Only deadlines make it look up the commit's time in a table.
            let past = if workload.has_deadlines() { unless_stale(past)? } else { Some(past?) };
            let identity = model.at(latest).identity(keyspace.name());
            let snapshots = [keyspace.snapshot()].into_iter().chain(past);
            held.extend(snapshots.map(|snapshot| (identity.clone(), snapshot)));
        }
        while held.len() > 4 {
            let (keyspace, snapshot) = held.swap_remove(rng.usize(..held.len()));
            let (ts, read) = (snapshot.ts(), rows_of(snapshot.scan(..)));
            let is_dropped = matches!(read, Err(Error::KeyspaceDropped { .. }))
                && !model.at(latest).is_alive(&keyspace);
            if !is_dropped && let Some(rows) = unless_stale(read)? {
                // A time that has not been needed, for lack of deadlines, may be gone.
                let time = unless_stale(snapshot.time())?.unwrap_or(std::time::UNIX_EPOCH);
                let expected = model.at(ts).contents.at(time);
                ensure!(rows == *expected.rows(&keyspace.name), "{keyspace:?} is wrong at {ts}");
                reads += 1;
            }
        }
        if let Some(report) = rng.bool().then(|| unless_stale(options.verify(DB))).transpose()? {
            ensure!(report.iter().all(|report| report.is_ok()), "verify found {report:?}");
        }
        if left == 0 {
            model.check(&db)?;
            break;
        }
        reader = Some(db);
    }
    drop((reader, held));
    // A sync changes no file, but only makes sure of what is there.
    let changes_files = |call: &Call| !call.op.only_reads() && !call.op.is_sync();
    let writes: Vec<_> = disk.calls().into_iter().filter(changes_files).collect();
    ensure!(writes.is_empty(), "the reader made the calls {writes:?}");
    Ok(reads)
}

#[test]
fn a_reader_is_right_or_stale_and_writes_nothing_wherever_the_writer_cuts_in() -> Outcome {
    for_seeds(0..60, "reads", read_beside_a_replayed_writer)
}

#[test]
#[ignore = "long run"]
fn long_a_reader_beside_a_replayed_writer() -> Outcome {
    for_seeds(100..2100, "reads", read_beside_a_replayed_writer)
}

/// Catches up and reads, and says whether the writer let it.
fn follow(reader: &Db, promised: Counts) -> Outcome<bool> {
    let before = reader.latest_ts();
    let Some(latest) = unless_stale(reader.refresh())? else { return Ok(false) };
    ensure!(latest >= before, "went back from {before} to {latest}");
    let Some(rows) = rows_unless_stale(&reader.snapshot())? else { return Ok(false) };
    let counts = load::check_rows(&rows, promised)?;
    ensure!(counts.iter().sum::<u64>() == latest, "at {latest} there are {counts:?} commits");
    Ok(true)
}

#[test]
fn a_reader_follows_busy_threads_in_its_own_process() -> Outcome {
    let (disk, done) = (Disk::empty(), AtomicBool::new(false));
    let db = load::tiny(options_on(&disk)).open(DB)?;
    let reader = options_on(&disk).read_only(true).max_open_files(2).open(DB)?;
    thread::scope(|scope| {
        let following = scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                follow(&reader, Counts::default())?;
                let problems = db.verify()?.problems;
                ensure!(problems.is_empty(), "verify found {problems:?}");
            }
            Ok(())
        });
        let written = load::on_each_writer(&db, |writer, _| {
            (1..=400).try_for_each(|n| load::commit(&db, writer, n, Durability::Sync).map(drop))
        });
        done.store(true, Ordering::Relaxed);
        written?.into_iter().collect::<Result<(), _>>()?;
        join::<Outcome>(following)
    })?;
    db.close()?;
    assert!(follow(&reader, [400; load::WRITERS])?);
    Ok(())
}

#[test]
fn a_reader_follows_a_busy_writer_in_another_process() -> Outcome {
    let dir = tempfile::tempdir()?;
    let mut writer = Writer::spawn(dir.path(), Durability::Buffered)?;
    writer.wait_for_commits(1)?;
    let reader = Options::new().read_only(true).open(dir.path())?;
    assert!(matches!(reader.put("a", "1"), Err(Error::ReadOnly)));
    let mut reads = 0;
    while reads < 100 {
        writer.wait_for_commits(10)?;
        reads += usize::from(follow(&reader, writer.acknowledged)?);
    }
    assert!(follow(&reader, writer.kill()?)?);
    Ok(())
}

#[test]
fn a_reader_creates_nothing_where_there_is_no_database() {
    let disk = Disk::empty();
    assert!(matches!(stepped_on(&disk).read_only(true).open(DB), Err(Error::NoDatabase { .. })));
    assert!(disk.calls().iter().all(|call| call.op.only_reads()));
}

#[test]
fn a_reader_syncs_nothing_beside_a_writer_at_rest_or_after_a_close() -> Outcome {
    let disk = Disk::empty();
    let db = stepped_on(&disk).open(DB)?;
    let check = |latest| {
        let before = disk.calls().len();
        assert_eq!(
            stepped_on(&disk).read_only(true).open(DB).map(|db| db.latest_ts()).ok(),
            Some(latest)
        );
        assert!(disk.calls()[before..].iter().all(|call| call.op.only_reads()));
    };
    check(db.put("a", "1")?);
    check(db.ingest([("b", "2")])?);
    db.close()?;
    check(2);
    Ok(())
}

fn put_buffered(db: &Db, bytes: usize) -> mini_mvcc_lsm::Result<u64> {
    let mut batch = WriteBatch::new();
    batch.put("buffered", "x".repeat(bytes)).durability(Durability::Buffered);
    db.write(batch)
}

/// A writer with two logs of buffered commits, of which the first has a large value.
fn writer_in_its_second_log(disk: &Disk) -> Outcome<Db> {
    let db = stepped_on(disk).memtable_bytes(16 << 10).large_value_bytes(1000).open(DB)?;
    put_buffered(&db, 1000)?;
    let is_new_log = |call: &&Call| call.is(Op::Create, ".wal");
    while disk.calls().iter().filter(is_new_log).count() < 2 {
        put_buffered(&db, 500)?;
    }
    Ok(db)
}

/// Kills the writer just before it syncs a commit, has `reader` show that, and cuts the power.
fn check_that_a_shown_commit_survives(disk: &Disk, db: Db, reader: &Db) -> Outcome {
    disk.record();
    let ts = db.put("synced", "")?;
    let unsynced = disk.take_frames().into_iter().take_while(|it| !it.call.op.is_sync());
    let Some(at_its_death) = unsynced.last() else { bail!("nothing was written before the sync") };
    drop(db);

    disk.restart_from(at_its_death.image);
    assert_eq!(reader.refresh()?, ts);
    let left = disk.image().after_power_cut(Survival::Nothing, &mut Rng::with_seed(0));
    assert_eq!(stepped_on(&Disk::boot(left, 0)).open(DB)?.latest_ts(), ts);
    Ok(())
}

#[test]
fn a_reader_that_shows_a_dead_writers_sync_commit_has_synced_the_earlier_logs() -> Outcome {
    let disk = Disk::empty();
    let db = writer_in_its_second_log(&disk)?;
    let reader = stepped_on(&disk.for_bystander()).read_only(true).open(DB)?;
    check_that_a_shown_commit_survives(&disk, db, &reader)
}

#[test]
fn a_reader_syncs_a_value_file_again_if_it_has_grown_between_two_logs() -> Outcome {
    let disk = Disk::empty();
    let db = writer_in_its_second_log(&disk)?;
    db.sync()?;
    // The writer lets go of its first log, so the reader syncs the values of that one itself.
    db.reclaim()?;
    let (has_synced, writer) = (AtomicBool::new(false), Mutex::new(Some(db.clone())));
    disk.before_each_call(Arc::new(move |call| {
        let due = writer.lock().take_if(|_| has_synced.load(Ordering::Relaxed));
        due.iter().for_each(|db| _ = put_buffered(db, 1000).unwrap());
        has_synced.fetch_or(call.is(Op::Sync, ".val"), Ordering::Relaxed);
    }));
    let before = db.latest_ts();
    let reader = stepped_on(&disk.for_bystander()).read_only(true).open(DB)?;
    assert_eq!(reader.latest_ts(), before + 1);
    check_that_a_shown_commit_survives(&disk, db, &reader)
}

#[test]
fn a_reader_gets_over_the_failure_of_any_one_call() -> Outcome {
    for_seeds(0..3, "injected faults", |seed| {
        let workload = Workload::new(seed, 40).undisturbed();
        let Run { cuts, model, .. } = Run::new(&workload).complete()?;
        let read = |fault, spared| {
            let disk = Disk::boot(cuts[cuts.len() / 2].frame.image.clone(), seed);
            let db = workload.options(&disk).read_only(true).open(DB)?;
            disk.restart_from(cuts[cuts.len() - 1].frame.image.clone());
            let mut spared = 0..spared;
            disk.inject(fault, move |_| spared.next().is_none());
            match db.refresh().and_then(|_| rows_of(db.scan(..))) {
                Ok(rows) => {
                    let present = model.at(model.acknowledged).contents.at(disk.now());
                    assert_eq!(rows, *present.rows(DEFAULT));
                }
                Err(error) => assert!(
                    fault != Fault::Interrupted && error.to_string().contains(INJECTED),
                    "{error}"
                ),
            }
            disk.mend();
            db.refresh()?;
            model.check(&db).map(|_| disk.has_struck())
        };
        let mut faults = 0;
        for fault in [Fault::Error, Fault::NoDescriptors, Fault::Interrupted] {
            for spared in 0.. {
                if !read(fault, spared).during(format_args!("{fault:?} after {spared} calls"))? {
                    break;
                }
                faults += 1;
            }
        }
        Ok(faults)
    })
}
