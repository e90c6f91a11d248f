//! Disk space comes back, and history costs only what can be seen of it.

use std::time::Duration;

use mini_mvcc_lsm::{Db, Durability, Options, Result, Retention, Strategy, WriteBatch};

use crate::support::{eventually, fill, key, open, stepped};

fn medium() -> Options {
    Options::new().memtable_bytes(256 << 10).durability(Durability::Buffered)
}

/// Several databases idle side by side, since each waits for the background's next round.
fn directories_shrink_by_themselves(options: Options, rows: u32) -> Result<()> {
    type Step = fn(&Db, u32) -> Result<()>;
    let delete_each: Step = |db, rows| {
        (0..rows).step_by(1000).try_for_each(|first| {
            let mut batch = WriteBatch::new();
            for n in first..first + 1000 {
                batch.delete(key(n));
            }
            db.write(batch).map(drop)
        })
    };
    let delete_range: Step = |db, _| db.delete_range(..).map(drop);
    let mut idle = Vec::new();
    for (strategy, delete) in [
        (Strategy::Leveled, delete_each),
        (Strategy::Leveled, delete_range),
        (Strategy::Tiered, delete_each),
    ] {
        let (rig, db) = open(options.clone().strategy(strategy));
        fill(&db, 0..rows, 0);
        let full = rig.disk_bytes();
        assert!(full > u64::from(rows) * 100);
        delete(&db, rows)?;
        idle.push((db, rig, full));
    }
    for (db, rig, full) in &idle {
        eventually("the directory shrinks", || rig.disk_bytes() < full / 10);
        assert_eq!(db.scan(..).count(), 0);
    }
    Ok(())
}

#[test]
fn idle_directory_shrinks_after_its_data_is_deleted() -> Result<()> {
    directories_shrink_by_themselves(medium(), 40_000)
}

#[test]
#[ignore = "writes a gigabyte three times"]
fn idle_directory_shrinks_after_a_gigabyte_is_deleted() -> Result<()> {
    directories_shrink_by_themselves(Options::new().durability(Durability::Buffered), 10_000_000)
}

#[test]
fn space_returns_in_an_idle_database_when_the_watermark_rises() -> Result<()> {
    let with_history = |retention| {
        let (rig, db) = open(medium().retention(retention));
        let snapshot = db.snapshot_at(fill(&db, 0..5000, 0)).unwrap();
        db.delete_range(key(100)..).unwrap();
        db.compact().unwrap();
        assert!(rig.disk_bytes() > 500_000);
        (db, rig, Some(snapshot))
    };
    let hour = Duration::from_secs(3600);
    let mut cases = [Retention::None, Retention::None, Retention::Forever, Retention::Age(hour)]
        .map(with_history);
    let [_closed_reader, unpinned, shortened, aged] = &cases;
    unpinned.0.pin("pin", unpinned.2.as_ref().unwrap().ts())?;
    shortened.0.set_retention(Retention::None)?;
    aged.1.clock.shift(2 * hour.as_millis() as i64);
    cases.iter_mut().for_each(|case| case.2 = None);
    cases[1].0.unpin("pin")?;
    for (db, rig, _) in &cases {
        eventually("the directory shrinks", || rig.disk_bytes() < 100_000);
        assert_eq!(db.scan(..).count(), 100);
    }
    Ok(())
}

#[test]
fn tables_whose_history_is_needed_are_not_rewritten_again_and_again() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.pin("before", fill(&db, 0..1000, 0))?;
    fill(&db, 0..1000, 1);
    db.delete_range(key(0)..key(900))?;
    db.flush()?;
    db.reclaim()?;
    db.settle()?;
    let settled = db.stats();
    for _ in 0..5 {
        db.write(WriteBatch::new())?;
        db.reclaim()?;
        db.settle()?;
    }
    assert_eq!(db.stats().compaction_bytes_written, settled.compaction_bytes_written);

    db.unpin("before")?;
    db.reclaim()?;
    assert!(db.stats().disk_bytes < settled.disk_bytes / 3, "{:?}", db.stats());
    Ok(())
}

#[test]
fn one_pin_costs_one_version_a_key() -> Result<()> {
    let (_rig, db) = open(medium());
    let pinned = fill(&db, 0..500, 0);
    db.pin("old", pinned)?;
    for round in 1..=50 {
        fill(&db, 0..500, round);
    }
    db.compact()?;
    let with_pin = db.stats();
    assert_eq!(with_pin.versions, 1000);
    assert_eq!(db.diff(.., pinned, db.latest_ts())?.count(), 500);

    db.unpin("old")?;
    db.compact()?;
    assert_eq!(db.stats().versions, 500);
    assert!(with_pin.disk_bytes * 10 <= db.stats().disk_bytes * 22);
    Ok(())
}

#[test]
fn tables_under_a_range_delete_are_dropped_without_being_read() -> Result<()> {
    for drop_them in [Db::compact, Db::reclaim] {
        let (rig, db) = open(medium().cache_bytes(0).manual_background());
        fill(&db, 0..20_000, 0);
        db.compact()?;
        let stored = rig.disk_bytes();
        db.delete_range(..)?;
        let read = rig.fs.table_bytes_read_by(|| drop_them(&db).unwrap());
        assert!(read < stored / 100, "read {read} of {stored} bytes");
        assert!(rig.disk_bytes() < stored / 100, "{:?}", db.stats());
    }
    Ok(())
}

#[test]
fn space_is_told_apart_as_live_history_and_garbage() -> Result<()> {
    let (_rig, db) = open(medium().retention(Retention::Forever).manual_background());
    for round in 0..4 {
        fill(&db, 0..2000, round);
    }
    db.compact()?;
    let kept = db.space()?;
    assert!(
        kept.garbage_bytes == 0 && (2..=4).contains(&(kept.history_bytes / kept.live_bytes)),
        "{kept:?}"
    );
    db.set_retention(Retention::None)?;
    let released = db.space()?;
    assert_eq!((released.history_bytes, released.garbage_bytes), (0, kept.history_bytes));
    Ok(())
}

#[test]
fn freeing_a_small_overwritten_range_leaves_the_rest_alone() -> Result<()> {
    for strategy in [Strategy::Leveled, Strategy::Tiered] {
        let (_rig, db) = open(medium().strategy(strategy).manual_background());
        fill(&db, 0..40_000, 0);
        db.compact()?;
        fill(&db, 10_000..15_000, 1);
        db.flush()?;
        let before = db.stats();
        db.reclaim()?;
        let after = db.stats();
        let rewritten = after.compaction_bytes_written - before.compaction_bytes_written;
        assert!(after.versions < 42_500 && rewritten < before.disk_bytes / 4, "{after:?}");
    }
    Ok(())
}

#[test]
fn log_shrinks_once_what_it_holds_is_deleted() -> Result<()> {
    let spoil: [fn(&Db) -> Result<()>; 3] = [
        |db| db.delete_range(..).map(drop),
        |db| (0..5000).try_for_each(|n| db.delete(key(n)).map(drop)),
        |db| (0..5000).try_for_each(|n| db.put(key(n), "").and(db.delete(key(n))).map(drop)),
    ];
    let mut idle = Vec::new();
    for (spoil, by_itself) in spoil.into_iter().flat_map(|spoil| [(spoil, false), (spoil, true)]) {
        let (rig, db) =
            open(if by_itself { Options::new() } else { Options::new().manual_background() });
        fill(&db, 0..5000, 0);
        db.reclaim()?;
        assert_eq!(db.stats().flushes, 0, "live rows are no reason to flush");
        spoil(&db)?;
        (!by_itself).then(|| db.reclaim()).transpose()?;
        idle.push((db, rig));
    }
    for (_, rig) in &idle {
        eventually("the directory shrinks", || rig.disk_bytes() < 10_000);
    }
    Ok(())
}
