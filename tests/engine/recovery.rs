//! What a reopen finds. Power cuts and failing calls have their own test binary.

use std::{fs, thread};

use mini_mvcc_lsm::{Durability, Error, Isolation, Result, Retention, Strategy, WriteBatch};

use crate::support::{Call, copy_files, fill, key, noise, open, stepped, text, tiny};

#[test]
fn last_log_record_cut_at_any_byte_loses_only_that_commit() -> Result<()> {
    for durability in [Durability::Sync, Durability::Buffered] {
        let (rig, db) = open(stepped().durability(durability));
        db.put("a", "1")?;
        db.put("b", "2")?;
        let log = rig.files("wal").pop().unwrap();
        let before = fs::read(&log).unwrap();
        let mut batch = WriteBatch::new();
        batch.put("c", "3").delete("a").put("d", "4");
        db.write(batch)?;

        // A log may be zero-filled ahead, so the record is found by what changed.
        let after = fs::read(&log).unwrap();
        let record: Vec<_> = (0..after.len())
            .filter(|&at| after[at] != before.get(at).copied().unwrap_or(0))
            .collect();
        let end = record[record.len() - 1] + 1;
        for cut in record[0]..=end {
            for padding in [0, 4096] {
                let killed = copy_files(rig.path());
                let torn = [&after[..cut], &vec![0; padding]].concat();
                fs::write(killed.path().join(log.file_name().unwrap()), torn).unwrap();

                rig.options.open(killed.path())?.put("new", "5")?;
                let expected = if cut == end { "b=2 c=3 d=4 new=5" } else { "a=1 b=2 new=5" };
                assert_eq!(
                    text(rig.options.open(killed.path())?.scan(..)),
                    expected,
                    "cut at {cut} of {end}"
                );
            }
        }
    }
    Ok(())
}

#[test]
fn commit_of_ten_memtables_survives_a_close_and_a_kill() -> Result<()> {
    let (rig, db) = open(stepped());
    let mut batch = WriteBatch::new();
    for n in 0..1000 {
        batch.put(key(n), noise(n, 100));
    }
    assert!(batch.size_bytes() > 10 * (8 << 10));
    db.write(batch)?;
    let killed = copy_files(rig.path());
    for db in [rig.reopen(db), rig.options.open(killed.path())?] {
        assert!(
            db.scan(..)
                .map(Result::unwrap)
                .eq((0..1000).map(|n| (key(n).into(), noise(n, 100).into())))
        );
    }
    Ok(())
}

#[test]
fn empty_commit_keeps_its_timestamp_through_a_kill() -> Result<()> {
    let (rig, db) = open(stepped());
    db.write_at(WriteBatch::new(), 500)?;
    let killed = copy_files(rig.path());
    assert_eq!(rig.options.open(killed.path())?.put("k", "v")?, 501);
    Ok(())
}

#[test]
fn retention_and_strategy_stay_until_an_open_names_others() -> Result<()> {
    let (rig, db) = open(tiny());
    assert_eq!((db.retention(), db.stats().strategy), (Retention::None, Strategy::Leveled));
    drop(db);
    drop(
        rig.open_with(|options| options.retention(Retention::Forever).strategy(Strategy::Tiered))?,
    );
    let db = rig.open_with(|options| options.initial_retention(Retention::Timestamps(1)))?;
    assert_eq!((db.retention(), db.stats().strategy), (Retention::Forever, Strategy::Tiered));
    Ok(())
}

#[test]
fn many_short_lives_leave_few_files() -> Result<()> {
    let (rig, db) = open(mini_mvcc_lsm::Options::new());
    drop(db);
    for n in 0..300 {
        rig.open_with(|options| options)?.put(key(n), "v")?;
    }
    assert!(rig.files("sst").len() + rig.files("wal").len() < 10);
    assert_eq!(rig.open_with(|options| options)?.scan(..).count(), 300);
    Ok(())
}

#[test]
fn resume_beside_a_second_try_of_a_flush_in_doubt_stores_the_memtable_once() -> Result<()> {
    let (rig, db) = open(stepped().memtable_bytes(1 << 20));
    fill(&db, 0..100, 0);
    // The first manifest names the next log, and the second is the flush's.
    rig.fs.fail_manifest(2);
    thread::scope(|scope| {
        let gate = rig.fs.hold(Call::TableWrite);
        let flushes = [(); 2].map(|()| scope.spawn(|| db.flush()));
        gate.wait_until_reached();
        thread::sleep(std::time::Duration::from_millis(50));
        drop(gate);
        while db.sync().is_ok() {}
        db.resume().unwrap();
        assert!(flushes.map(|flush| flush.join().unwrap()).iter().any(Result::is_err));
    });
    let db = rig.reopen(db);
    assert_eq!((db.scan(..).count(), db.stats().versions), (100, 100));
    Ok(())
}

#[test]
fn key_cannot_be_read_under_a_lock_while_an_ingest_is_in_doubt() -> Result<()> {
    let (rig, db) = open(stepped());
    db.put("k", "old")?;
    db.flush()?;
    rig.fs.fail_manifest(1);
    assert_fails!(db.ingest([("k", "new")]), Error::CommitUnknown { .. });
    let mut txn = db.begin_with(Isolation::ReadCommitted);
    assert_fails!(txn.get_for_update("k"), Error::Stopped { .. });
    db.resume()?;
    assert_eq!(txn.get_for_update("k")?.unwrap(), "new");
    Ok(())
}

#[test]
fn checkpoint_of_a_reader_is_whole_while_another_thread_refreshes_past_a_pin() -> Result<()> {
    let (rig, db) = open(stepped().memtable_bytes(64 << 20).durability(Durability::Buffered));
    db.pin("first", 0)?;
    let reader = rig.open_with(|options| options.read_only(true))?;
    (0..20_000).try_for_each(|n| db.put(key(n), "").map(drop))?;
    db.pin("last", db.latest_ts())?;
    thread::scope(|scope| {
        scope.spawn(|| reader.refresh().unwrap());
        while reader.pins().len() < 2 {}
        let copy = tempfile::tempdir().unwrap();
        assert_eq!(reader.checkpoint(&copy)?, 20_000);
        assert_eq!(rig.options.open(&copy)?.scan(..).count(), 20_000);
        Ok(())
    })
}
