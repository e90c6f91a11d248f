//! Kept history, deleted keys, long backlogs and many tables cost only those who ask for them. The tests
//! count the bytes that are read and written.

use std::thread;

use mini_mvcc_lsm::{Db, Durability, Options, Result, Retention, WriteBatch};

use crate::support::{Call, Rig, eventually, fill, key, noise, open, stepped, tiny};

fn uncached() -> Options {
    Options::new()
        .memtable_bytes(256 << 10)
        .cache_bytes(0)
        .manual_background()
        .durability(Durability::Buffered)
}

fn bytes_of_a_scan(rig: &Rig, db: &Db, rows: usize) -> u64 {
    rig.fs.table_bytes_read_by(|| assert_eq!(db.scan(..).count(), rows))
}

#[test]
fn a_scan_of_the_present_reads_no_history_once_the_background_has_settled() -> Result<()> {
    let (rig, db) = open(uncached());
    fill(&db, 0..1000, 0);
    db.compact()?;
    let alone = bytes_of_a_scan(&rig, &db, 1000);
    for retention in [Retention::Forever, Retention::Timestamps(600)] {
        let (rig, db) = open(uncached().retention(retention));
        let moments: Vec<_> = (0..20).map(|round| fill(&db, 0..2000, round)).collect();
        db.delete_range(key(1000)..key(1500))?;
        (1500..2000).try_for_each(|n| db.delete(key(n)).map(drop))?;
        while db.step()? {}
        let kept = bytes_of_a_scan(&rig, &db, 1000);
        assert!(kept <= alone * 3 / 2, "{kept} bytes against {alone}");
        assert!(db.get_at(key(1700), moments[19])?.unwrap() == noise(1700 ^ (19 << 24), 100));
    }
    Ok(())
}

#[test]
fn history_that_every_reader_is_past_goes_without_being_read() -> Result<()> {
    let (_rig, db) = open(uncached().retention(Retention::Forever));
    (0..5).for_each(|round| _ = fill(&db, 0..1000, round));
    db.compact()?;
    let before = db.stats();
    db.forget_before(db.latest_ts())?;
    db.settle()?;
    let after = db.stats();
    assert_eq!((before.history.versions, after.history.versions), (4000, 0));
    assert_eq!(after.compaction_bytes_read, before.compaction_bytes_read);
    Ok(())
}

#[test]
fn a_second_scan_leaps_over_deleted_keys_from_either_side_and_from_an_older_moment() -> Result<()> {
    for retention in [Retention::None, Retention::Forever] {
        let (rig, db) = open(uncached().memtable_bytes(64 << 20).retention(retention));
        fill(&db, 0..20_000, 0);
        db.compact()?;
        (1..19_998).try_for_each(|n| db.delete(key(n)).map(drop))?;
        db.flush()?;
        let earlier = db.snapshot();
        db.delete(key(19_998))?;
        let first = bytes_of_a_scan(&rig, &db, 2);
        db.put(key(7000), "back")?;
        let later = rig.fs.table_bytes_read_by(|| {
            assert!(db.keys(..).map(Result::unwrap).eq([0, 7000, 19_999].map(key)));
            assert!(db.keys(..).rev().map(Result::unwrap).eq([19_999, 7000, 0].map(key)));
            assert!(earlier.keys(..).map(Result::unwrap).eq([0, 19_998, 19_999].map(key)));
        });
        assert!(later < first / 10, "{later} bytes after {first}");
    }
    Ok(())
}

#[test]
fn scans_over_gaps_give_what_gets_do_at_every_moment() -> Result<()> {
    for seed in 0..12 {
        let retention = if seed % 2 == 0 { Retention::Forever } else { Retention::None };
        let (rig, db) = open(stepped().durability(Durability::Buffered).retention(retention));
        let (mut rng, mut snapshots) = (fastrand::Rng::with_seed(seed), vec![db.snapshot()]);
        for _ in 0..300 {
            let (start, mut batch) = (rng.u32(..200), WriteBatch::new());
            let keys = (start..start + [1, 3, 60][rng.usize(..3)]).map(key);
            match rng.u8(..12) {
                0 | 1 => keys.for_each(|key| _ = batch.put(key, "")),
                2 => keys.for_each(|key| {
                    _ = batch.put_expiring(key, "", std::time::Duration::from_millis(20))
                }),
                3..=6 => keys.for_each(|key| _ = batch.delete(key)),
                7 => _ = batch.delete_range(key(start)..key(start + 30)),
                8 => _ = db.step()?,
                9 => _ = rig.clock.shift(9),
                _ => _ = snapshots.swap_remove(rng.usize(..snapshots.len())),
            }
            db.write(batch)?;
            snapshots.extend((snapshots.len() < 4).then(|| db.snapshot()));
            for snapshot in [&db.snapshot(), &snapshots[rng.usize(..snapshots.len())]] {
                let (start, end) =
                    (rng.u32(..2) * rng.u32(..130), 260 - rng.u32(..2) * rng.u32(..130));
                let mut expected: Vec<_> = (start..end)
                    .map(key)
                    .filter(|key| snapshot.get(key).unwrap().is_some())
                    .collect();
                let keys = snapshot.keys(key(start)..key(end)).map(Result::unwrap);
                let found: Vec<_> = if rng.bool() {
                    keys.collect()
                } else {
                    expected.reverse();
                    keys.rev().collect()
                };
                assert_eq!(found, expected, "seed {seed} at {}", snapshot.ts());
            }
        }
    }
    Ok(())
}

#[test]
fn a_page_of_changes_reads_the_same_however_long_the_backlog_is() -> Result<()> {
    let [short, long] = [3000, 30_000].map(|commits: u32| {
        let (rig, db) = open(uncached().memtable_bytes(64 << 20).retention(Retention::Forever));
        for n in 0..commits {
            db.put(key(n.wrapping_mul(2_654_435_761) % (commits / 2)), noise(n, 100)).unwrap();
        }
        db.compact().unwrap();
        let page = |since| {
            assert!(
                db.changes(.., since)
                    .unwrap()
                    .take(10)
                    .map(|change| change.unwrap().ts)
                    .eq(since + 1..=since + 10)
            )
        };
        let read =
            rig.fs.table_bytes_read_by(|| [0, u64::from(commits) / 2].into_iter().for_each(page));
        assert!(db.changes(.., 0).unwrap().map(|change| change.unwrap().ts).eq(1..=commits.into()));
        read
    });
    assert!(long < 2 * short, "{short} bytes became {long}");
    Ok(())
}

#[test]
fn a_flush_records_the_same_however_many_tables_there_are() -> Result<()> {
    let [few, many] = [60, 600].map(|tables| {
        let (rig, db) = open(stepped().table_bytes(1).block_bytes(1));
        db.ingest((0..tables).map(|n| (key(n), ""))).unwrap();
        let (db, before) = (rig.reopen(db), rig.files("sst"));
        db.put("a", "").and_then(|_| db.flush()).unwrap();
        let new = rig.files("sst").into_iter().filter(|file| !before.contains(file));
        let written: u64 = new
            .chain([rig.path().join("MANIFEST")])
            .map(|file| file.metadata().unwrap().len())
            .sum();
        let reader = rig.open_with(|options| options.read_only(true)).unwrap();
        assert_eq!(reader.scan(..).count(), tables as usize + 1);
        written
    });
    assert!(many < few + 50, "{few} bytes became {many}");
    Ok(())
}

#[test]
fn a_lost_listing_costs_salvage_only_its_word_for_that_keyspace() -> Result<()> {
    let (rig, db) = open(stepped().table_bytes(1).block_bytes(1));
    db.keyspace("other")?.put("a", "1")?;
    db.pin("kept", db.ingest((0..60).map(|n| (key(n), "")))?)?;
    db.close()?;
    let listing = rig.files("sst").into_iter().max_by_key(|file| file.metadata().unwrap().len());
    std::fs::remove_file(listing.unwrap()).unwrap();
    assert!(rig.open_with(|options| options).is_err());

    let target = tempfile::tempdir().unwrap();
    let losses = Options::new().salvage(rig.path(), target.path())?.losses;
    assert!(losses.len() == 1 && losses[0].keyspace.as_deref() == Some("default"), "{losses:?}");
    let saved = Db::open(target.path())?;
    assert_eq!((saved.scan(..).count(), saved.pins().len()), (60, 1));
    assert_eq!(saved.keyspace("other")?.get("a")?.unwrap(), "1");
    Ok(())
}

#[test]
fn a_flush_writes_its_own_range_deletes_and_few_others() -> Result<()> {
    let (rig, db) = open(uncached().retention(Retention::Forever));
    let full = fill(&db, 0..5000, 0);
    let delete = |db: &Db, keys: std::ops::Range<u32>| {
        let mut batch = WriteBatch::new();
        keys.for_each(|n| _ = batch.delete_range(key(2 * n)..=key(2 * n)));
        db.write(batch).and_then(|_| db.flush())
    };
    delete(&db, 0..2000)?;
    let before = rig.files("sst");
    (2000..2100).try_for_each(|n| delete(&db, n..n + 1))?;
    let new = rig.files("sst").into_iter().filter(|file| !before.contains(file));
    let sizes: Vec<_> = new.map(|file| file.metadata().unwrap().len()).collect();
    assert!(sizes.len() < 6 && sizes.iter().sum::<u64>() < 8000, "{sizes:?}");
    let db = rig.reopen(db);
    assert_eq!((db.scan(..).count(), db.snapshot_at(full)?.scan(..).count()), (2900, 5000));
    Ok(())
}

#[test]
fn flushes_level_0_and_other_keyspaces_go_on_beside_a_long_compaction() -> Result<()> {
    let (rig, db) = open(tiny().durability(Durability::Buffered));
    let other = db.keyspace("other")?;
    fill(&db, 0..500, 0);
    db.flush()?;
    db.settle()?;
    thread::scope(|scope| {
        let (go, gate) = (std::sync::mpsc::channel::<()>(), &rig.fs);
        let long = scope.spawn(|| go.1.into_iter().next().map(|()| db.compact()));
        let gate = gate.hold_only(Call::TableWrite, long.thread().id());
        go.0.send(()).unwrap();
        gate.wait_until_reached();
        for round in 0..40 {
            db.put(key(round), "new")?;
            other.put(key(round), "")?;
            db.flush()?;
            eventually("level 0 is short", || {
                db.keyspaces().iter().all(|keyspace| keyspace.stats().unwrap().levels[0].runs <= 16)
            });
        }
        eventually("the other keyspace is compacted", || {
            other.stats().unwrap().levels[6].runs == 1
        });
        drop(gate);
        long.join().unwrap().unwrap()
    })?;
    assert_eq!(db.scan(..).filter(|row| row.as_ref().unwrap().1 == "new").count(), 40);
    assert!(db.verify()?.is_ok());
    Ok(())
}
