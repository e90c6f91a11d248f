//! Memory and file descriptors stay within their bounds.
//!
//! Allocations are counted for each thread, so those tests run the background work on their own.

use std::thread;
use std::time::Duration;

use allocation_counter::measure;
use mini_mvcc_lsm::{Db, Durability, Isolation, Options, Result};

use crate::support::{Call, eventually, fill, key, noise, open, stepped, tiny};

#[test]
fn open_files_and_cache_stay_within_their_limits() -> Result<()> {
    let (rig, db) = open(stepped().max_open_files(8).cache_bytes(32 << 10));
    fill(&db, 0..3000, 0);
    db.compact()?;
    assert!(rig.files("sst").len() > 100);
    for n in (0..3000).map(|n| n * 7 % 3000) {
        assert_eq!(db.get(key(n))?.unwrap(), noise(n, 100));
        assert!(db.stats().cache_bytes <= 32 << 10);
    }
    assert_eq!(db.scan(..).rev().count(), 3000);
    assert!(db.stats().cache_bytes > 0);
    assert!(rig.fs.most_open_files() <= 8 + 10, "{} files were open", rig.fs.most_open_files());
    Ok(())
}

#[test]
fn cached_block_is_not_read_again() -> Result<()> {
    let (rig, db) = open(stepped());
    db.ingest([("k", "v")])?;
    let read = || rig.fs.table_bytes_read_by(|| assert_eq!(db.get("k").unwrap().unwrap(), "v"));
    assert!(read() > 0);
    assert_eq!(read(), 0);
    Ok(())
}

#[test]
fn writers_wait_for_a_stuck_flush_instead_of_filling_memory() -> Result<()> {
    const MEMTABLE: u64 = 32 << 10;
    let (rig, db) = open(tiny().memtable_bytes(MEMTABLE as usize));
    thread::scope(|scope| {
        let gate = rig.fs.hold(Call::TableWrite);
        let writer = scope.spawn(|| {
            for n in 0..5000 {
                db.put(key(n), noise(n, 100)).unwrap();
                // Each of the three memtables may end with a commit that takes it past its size.
                assert!(db.stats().memtable_bytes <= 3 * (MEMTABLE + 512), "{:?}", db.stats());
            }
        });
        gate.wait_until_reached();
        eventually("the writer stands still", || {
            let before = db.latest_ts();
            thread::sleep(Duration::from_millis(50));
            db.latest_ts() == before && db.stats().memtable_bytes > 2 * MEMTABLE
                || writer.is_finished()
        });
        assert!(!writer.is_finished());
    });
    assert_eq!(db.scan(..).count(), 5000);
    assert!(db.stats().stall_time > Duration::ZERO);
    Ok(())
}

/// Runs transactions so that one is always open, and compares the memory that the later ones take
/// with that of the first ten thousand.
fn memory_levels_off(transactions: u32, hold_one_open: bool) {
    let options = Options::new()
        .memtable_bytes(64 << 10)
        .cache_bytes(64 << 10)
        .durability(Durability::Buffered);
    let (_rig, db) = open(options.manual_background());
    let oldest = hold_one_open.then(|| db.begin_with(Isolation::Serializable));
    let warm_up = measure(|| overlap_transactions(&db, 10_000));
    let rest = measure(|| overlap_transactions(&db, transactions));
    assert!(rest.bytes_max <= 2 * warm_up.bytes_max, "{warm_up:?}, then {rest:?}");
    assert!(rest.bytes_current < 512 << 10, "{rest:?}");
    assert_eq!(db.stats().open_transactions, u64::from(oldest.is_some()));
}

fn overlap_transactions(db: &Db, count: u32) {
    let mut current = db.begin_with(Isolation::Serializable);
    for n in 0..count {
        let next = db.begin_with(Isolation::Serializable);
        current.get_for_update(key(n % 500)).unwrap();
        current.put(key(n % 500), n.to_be_bytes()).unwrap();
        std::mem::replace(&mut current, next).commit().unwrap();
        while n % 1000 == 0 && db.step().unwrap() {}
    }
}

#[test]
fn memory_levels_off_under_overlapping_transactions() {
    memory_levels_off(100_000, false);
}

#[test]
fn memory_levels_off_while_one_transaction_stays_open() {
    memory_levels_off(100_000, true);
}

#[test]
#[ignore = "three million transactions"]
fn memory_levels_off_under_millions_of_overlapping_transactions() {
    memory_levels_off(3_000_000, false);
}

#[test]
fn bulk_work_holds_far_less_memory_than_its_data() -> Result<()> {
    const DATA: u64 = 20_000 * 1000;
    let (rig, db) =
        open(Options::new().memtable_bytes(512 << 10).cache_bytes(256 << 10).manual_background());
    db.pin("empty", 0)?;
    let mut feed = db.changes(.., 0)?;
    let check = |what: &str, work: &mut dyn FnMut() -> usize| {
        let peak = measure(|| assert_eq!(work(), 20_000, "{what}")).bytes_max;
        assert!(peak < DATA / 5, "{what} held {peak} bytes");
    };
    check("ingest", &mut || {
        db.ingest((0..20_000).map(|n| (key(n), noise(n, 1000))))
            .map(|_| db.scan(..).count())
            .unwrap()
    });
    check("diff", &mut || db.diff(.., 0, 1).unwrap().count());
    check("feed", &mut || feed.wait(Duration::ZERO).map(|_| feed.by_ref().count()).unwrap());
    assert!(rig.fs.count(Call::Temporary) > 0, "the feed spilled");
    db.delete_range(..)?;
    check("revert", &mut || db.revert(.., 1).map(|_| db.scan(..).rev().count()).unwrap());
    check("compaction", &mut || db.compact().map(|()| db.scan(..).count()).unwrap());
    Ok(())
}
