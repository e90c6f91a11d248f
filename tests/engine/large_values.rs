//! Values that lie apart from their keys.

use std::path::Path;
use std::{fs, thread};

use mini_mvcc_lsm::{
    ChangeKind, Db, Durability, Error, Isolation, Options, Result, Retention, WriteBatch,
};

use crate::support::{Call, Rig, contents, copy_files, key, noise, open};

const LARGE: usize = 64 << 10;

/// A write buffer takes 64 large values.
fn options() -> Options {
    Options::new().memtable_bytes(1 << 20).manual_background().durability(Durability::Buffered)
}

fn fill(db: &Db, keys: impl IntoIterator<Item = u32>, round: u32) {
    for n in keys {
        db.put(key(n), noise(n + 1000 * round, LARGE)).unwrap();
    }
}

fn check(db: &Db, keys: impl IntoIterator<Item = u32>, round: u32) {
    for n in keys {
        assert!(db.get(key(n)).unwrap().unwrap() == noise(n + 1000 * round, LARGE), "{}", key(n));
    }
}

fn flip(file: &Path, at: usize) {
    let mut bytes = fs::read(file).unwrap();
    bytes[at] ^= 1;
    fs::write(file, bytes).unwrap();
}

#[test]
fn every_read_gives_values_of_any_size_whether_or_not_they_compress() -> Result<()> {
    let text = |len| b"all work and no play ".iter().copied().cycle().take(len).collect::<Vec<_>>();
    let mixed = [text(3 << 19), noise(1, 1 << 20), text(3 << 20)].concat();
    let values =
        [noise(1, 4095), noise(2, 4096), text(4096), text(1 << 20), noise(3, (2 << 20) + 1), mixed];
    let (rig, db) = open(options().retention(Retention::Forever));
    for (n, value) in (0..).zip(&values) {
        db.transact(Isolation::Snapshot, |txn| txn.put(key(n), value))?;
    }
    assert!(db.stats().value_file_bytes < 5 << 20);
    let check = |db: &Db| {
        assert!(db.get_many((0..6).map(key)).unwrap().into_iter().flatten().eq(values.clone()));
        assert!(db.scan(..).rev().map(|row| row.unwrap().1).eq(values.iter().rev()));
        assert!(
            db.diff(.., 0, 6).unwrap().map(|found| found.unwrap().new.unwrap()).eq(values.clone())
        );
        let (mut cursor, mut feed) = (db.cursor(..), db.changes(.., 0).unwrap());
        for expected in &values {
            cursor.next().unwrap();
            assert!(cursor.entry().unwrap().1 == expected);
            assert!(
                matches!(feed.next().unwrap().unwrap().kind, ChangeKind::Put { value, .. } if value == *expected)
            );
        }
        assert!(db.verify().unwrap().is_ok());
    };
    check(&db);
    check(&rig.open_with(|options| options.read_only(true))?);
    check(&options().open(copy_files(rig.path()).path())?);
    db.compact()?;
    check(&rig.reopen(db));
    Ok(())
}

#[test]
fn work_on_small_rows_reads_and_writes_no_large_neighbour() -> Result<()> {
    let (rig, db) = open(options().cache_bytes(0));
    let mut txn = db.begin_with(Isolation::Serializable);
    db.put("b", noise(1, 8 << 20))?;
    db.ingest([("a", "1"), ("c", "1"), ("d", "1")])?;
    let read = rig.fs.bytes_read_by(|| {
        assert_eq!(db.scan("c"..).count() + db.scan(.."b").rev().count() + db.keys(..).count(), 7);
        assert_eq!(db.get_many(["a", "b0"]).unwrap(), [Some("1".into()), None]);
        assert_eq!(txn.scan("b".."c").count(), 0);
        txn.put("z", "").unwrap();
        assert_fails!(txn.commit(), Error::Conflict { .. });
        db.compact().unwrap();
        db.reclaim().unwrap();
        assert!(
            db.space().unwrap().live_bytes > 8_000_000
                && db.estimate(..).unwrap().bytes > 8_000_000
        );
    });
    assert!(read < 1 << 20, "{read} bytes");
    assert_eq!(db.stats().value_bytes_written, 8 << 20);
    Ok(())
}

#[test]
fn overwrites_leave_at_most_half_as_much_again_on_disk() -> Result<()> {
    for (keys, every) in [(400, 1), (400, 2), (400, 3), (400, 10), (30, 2)] {
        let (rig, db) = open(options());
        fill(&db, 0..keys, 0);
        for round in 1..=3 {
            fill(&db, (0..keys).step_by(every), round);
            while db.step()? {}
            let ratio = rig.disk_bytes() as f64 / (keys as usize * LARGE) as f64;
            assert!(ratio <= 1.5, "{ratio} after round {round} over every {every} of {keys}");
        }
        let db = rig.reopen(db);
        check(&db, (0..keys).step_by(every), 3);
        check(&db, (0..keys).filter(|n| n % every as u32 > 0), 0);
        db.delete_range(..)?;
        while db.step()? {}
        assert!(rig.disk_bytes() < 100_000);
    }
    Ok(())
}

#[test]
fn a_scan_keeps_its_values_while_those_are_moved() -> Result<()> {
    let (_rig, db) = open(options());
    fill(&db, 0..40, 0);
    let mut scan = db.scan(..);
    assert!(scan.next().is_some());
    db.delete_range(..key(30))?;
    db.compact()?;
    assert!(scan.map(|row| row.unwrap().1).eq((1..40).map(|n| noise(n, LARGE))));
    db.compact()?;
    assert!(db.stats().value_file_bytes < 11 * LARGE as u64);
    check(&db, 30..40, 0);
    Ok(())
}

#[test]
fn short_runs_and_rare_values_leave_few_files() -> Result<()> {
    let (rig, mut db) = open(options());
    for n in 0..20 {
        fill(&db, [n], 0);
        db = rig.reopen(db);
    }
    assert_eq!(rig.files("val").len(), 1);
    for n in 20..120 {
        fill(&db, [n], 0);
        db.flush()?;
        db.settle()?;
    }
    assert!(rig.files("val").len() < 40, "{} files", rig.files("val").len());
    check(&db, 0..120, 0);
    Ok(())
}

#[test]
fn a_checkpoint_shares_no_file_that_changes() -> Result<()> {
    let (rig, db) = open(options());
    fill(&db, 0..3, 0);
    db.flush()?;
    fill(&db, 3..6, 0);
    let copy = tempfile::tempdir().unwrap();
    db.checkpoint(copy.path())?;
    let files = contents(copy.path());
    fill(&db, 0..6, 1);
    let db = rig.reopen(db);
    fill(&db, 0..6, 2);
    db.compact()?;
    assert!(contents(copy.path()) == files);
    check(&options().open(copy.path())?, 0..6, 0);
    Ok(())
}

#[test]
fn damage_costs_only_the_values_in_it() -> Result<()> {
    for (is_flushed, is_removed) in [(true, true), (true, false), (false, true), (false, false)] {
        let (rig, db) = open(options());
        fill(&db, 0..2, 0);
        db.flush()?;
        fill(&db, 2..4, 0);
        db.put("small", "1")?;
        if is_flushed {
            db.flush()?;
        }
        db.close()?;
        let file = rig.files("val").pop().unwrap();
        if is_removed {
            fs::remove_file(&file).unwrap()
        } else {
            flip(&file, LARGE + 100)
        }
        let (sound, is_named) = (
            if is_removed { 2 } else { 3 },
            |error: &Error| matches!(error, Error::Corruption { file: named, .. } if *named == file),
        );

        let problems = options().verify(rig.path())?.problems;
        assert!(problems.len() == 1 && is_named(&problems[0]), "{problems:?}");
        let target = tempfile::tempdir().unwrap();
        let losses = options().salvage(rig.path(), target.path())?.losses;
        assert!(
            losses.iter().map(|loss| loss.keys.start()).eq((sound..4).map(|n| key(n).into_bytes()))
        );
        let saved = options().open(target.path())?;
        check(&saved, 0..sound, 0);
        assert!(saved.verify()?.is_ok() && saved.scan(..).count() == sound as usize + 1);

        for read_only in [true, false] {
            let db = rig.open_with(|options| options.read_only(read_only))?;
            if !read_only {
                db.compact()?;
            }
            check(&db, 0..sound, 0);
            assert!(is_named(&db.get(key(3)).unwrap_err()));
            assert_eq!(db.keys(..).count(), 5);
        }
        let db = rig.open_with(|options| options)?;
        fill(&db, 2..4, 1);
        db.compact()?;
        assert!(db.verify()?.is_ok());
    }
    Ok(())
}

/// A database in which `k` was "old" at timestamp 1, and then got a large value whose file is gone.
fn with_a_lost_value(is_flushed: bool) -> Result<Rig> {
    let (rig, db) = open(options().retention(Retention::Forever));
    db.put("k", "old")?;
    db.put("k", noise(0, LARGE))?;
    if is_flushed {
        db.flush()?;
    }
    db.close()?;
    fs::remove_file(&rig.files("val")[0]).unwrap();
    Ok(rig)
}

#[test]
fn salvage_puts_a_delete_in_the_place_of_a_lost_value() -> Result<()> {
    for is_flushed in [false, true] {
        let (rig, target) = (with_a_lost_value(is_flushed)?, tempfile::tempdir().unwrap());
        assert_eq!(options().salvage(rig.path(), target.path())?.losses.len(), 1);
        let saved = options().open(target.path())?;
        assert_eq!((saved.get_at("k", 1)?, saved.get("k")?), (Some("old".into()), None));
        assert_eq!((saved.diff(.., 1, 2)?.count(), saved.changes(.., 1)?.count()), (1, 1));
    }
    Ok(())
}

#[test]
fn a_checkpoint_names_a_missing_value_file_as_damage() -> Result<()> {
    let (rig, target) = (with_a_lost_value(true)?, tempfile::tempdir().unwrap());
    let refusal = rig.open_with(|options| options.read_only(true))?.checkpoint(target.path());
    assert!(matches!(refusal, Err(Error::Corruption { .. })), "{refusal:?}");
    Ok(())
}

#[test]
fn revert_replaces_a_damaged_value_and_refuses_to_bring_one_back() -> Result<()> {
    let rig = with_a_lost_value(true)?;
    let db = rig.open_with(|options| options)?;
    db.revert(.., 1)?;
    assert!(matches!(db.revert(.., 2), Err(Error::Corruption { .. })));
    assert_eq!(db.get("k")?.unwrap(), "old");
    Ok(())
}

#[test]
fn an_unsynced_commit_that_lacks_its_value_is_a_torn_tail_and_a_synced_one_is_damage() -> Result<()>
{
    for (durability, kept) in [(Durability::Buffered, 1), (Durability::Sync, 3)] {
        let (rig, db) = open(options().durability(durability));
        fill(&db, 0..2, 0);
        db.put("after", "")?;
        let crashed = copy_files(rig.path());
        flip(&crashed.path().join(rig.files("val")[0].file_name().unwrap()), LARGE + 100);
        for read_only in [true, false, false] {
            let db = options().read_only(read_only).open(crashed.path())?;
            assert_eq!(db.latest_ts(), kept);
            check(&db, [0], 0);
        }
    }
    Ok(())
}

#[test]
fn values_outlive_the_removal_of_the_file_that_is_being_written() -> Result<()> {
    let (rig, db) = open(options());
    fill(&db, 0..3, 0);
    db.sync()?;
    fs::remove_file(&rig.files("val")[0]).unwrap();
    fill(&db, 3..5, 0);
    db.step()?;
    fill(&db, 5..6, 0);
    check(&rig.reopen(db), 0..6, 0);
    Ok(())
}

#[test]
fn appending_carries_a_value_over_the_threshold_and_on() -> Result<()> {
    let (rig, db) = open(options());
    let mut batch = WriteBatch::new();
    batch.put("b", noise(0, LARGE)).append("b", "!");
    db.write(batch)?;
    (0..10).try_for_each(|n| db.append("a", noise(n, 1000)).map(drop))?;
    assert_fails!(db.add("a", 1), Error::NotANumber { .. });
    let db = rig.reopen(db);
    assert!(db.get("a")?.unwrap() == (0..10).flat_map(|n| noise(n, 1000)).collect::<Vec<_>>());
    assert!(db.get("b")?.unwrap() == [noise(0, LARGE), b"!".to_vec()].concat());
    assert!(db.stats().wal_bytes < LARGE as u64);
    Ok(())
}

#[test]
fn values_that_lie_in_tables_move_out_when_compaction_reaches_them() -> Result<()> {
    let (rig, db) = open(options().large_value_bytes(usize::MAX));
    fill(&db, 0..4, 0);
    db.close()?;
    assert!(rig.files("val").is_empty());
    let db = options().open(rig.path())?;
    db.compact()?;
    assert!(db.stats().disk_bytes - db.stats().value_file_bytes < 2000);
    check(&db, 0..4, 0);
    Ok(())
}

#[test]
fn small_commits_go_on_while_an_append_writes_a_large_value() -> Result<()> {
    let (rig, db) = open(options());
    fill(&db, [0], 0);
    let gate = rig.fs.hold(Call::ValueWrite);
    thread::scope(|scope| {
        let appends = [0, 1].map(|_| scope.spawn(|| db.append(key(0), "!")));
        gate.wait_until_reached();
        db.add("small", 1)?;
        drop(gate);
        appends.into_iter().try_for_each(|append| append.join().unwrap().map(drop))
    })?;
    assert!(db.get(key(0))?.unwrap() == [noise(0, LARGE), b"!!".to_vec()].concat());
    assert_eq!(db.stats().value_bytes_written, 3 * LARGE as u64 + 3);
    Ok(())
}
