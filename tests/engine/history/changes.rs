//! Change feeds.

use std::thread;
use std::time::Duration;

use mini_mvcc_lsm::{ChangeKind, Db, Error, Result, Retention, WriteBatch};

use super::{changes, forever};
use crate::support::{Call, during, fill, finishes, key, noise, open, stepped, tiny};

#[test]
fn feed_groups_writes_by_commit_and_resumes_from_its_position() -> Result<()> {
    let (rig, db) = open(forever());
    db.put("z", "1")?;
    db.write(
        WriteBatch::new()
            .put("m", "gone")
            .put("y", "2")
            .delete("b")
            .delete_range("k".."n")
            .put("l", "2")
            .clone(),
    )?;
    db.write(WriteBatch::new())?;
    db.put("a", "4")?;
    assert_eq!(changes(db.changes(.., 0)?), "1:z=1; 2:[k,n) 2:b=- 2:l=2 2:y=2; 4:a=4;");
    assert_eq!(changes(db.changes("l".."x", 0)?), "2:[l,n) 2:l=2;");

    let mut feed = db.changes(.., 0)?;
    assert_eq!(changes(feed.by_ref().take(3)), "1:z=1; 2:[k,n) 2:b=-");
    let db = rig.reopen(db);
    assert_eq!(changes(db.changes(.., feed.position())?), "2:[k,n) 2:b=- 2:l=2 2:y=2; 4:a=4;");
    assert_fails!(db.changes(.., 5), Error::TooNew { .. });
    Ok(())
}

#[test]
fn feed_waits_for_a_change_in_its_range_or_times_out() -> Result<()> {
    let (_rig, db) = open(tiny());
    let mut feed = db.changes("a".."b", 0)?;
    db.put("elsewhere", "1")?;
    assert!(!feed.wait(Duration::from_millis(10))?);
    assert_eq!(feed.position(), 1);
    let follower =
        thread::spawn(move || feed.wait(Duration::MAX).map(|woken| (woken, changes(feed))));
    db.put("elsewhere", "2")?;
    db.put("a", "3")?;
    assert_eq!(finishes(|| follower.join().unwrap())?, (true, "3:a=3;".into()));
    Ok(())
}

#[test]
fn unread_feed_blocks_no_writer_and_holds_back_collection_until_it_moves_on() -> Result<()> {
    let (_rig, db) = open(tiny());
    let mut feed = db.changes(.., 0)?;
    let writer = db.clone();
    let last = finishes(move || (0..20).map(|round| fill(&writer, 0..100, round)).max().unwrap());
    db.gc_before(last)?;
    assert_eq!((db.oldest_ts(), db.stats().versions), (0, 2000));

    assert!(feed.wait(Duration::ZERO)?);
    assert_eq!(feed.by_ref().map(Result::unwrap).count(), 2000);
    db.compact()?;
    assert_eq!((db.oldest_ts(), db.stats().versions), (last, 100));
    Ok(())
}

#[test]
fn pin_does_not_let_a_feed_start_in_collected_history() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.pin("pin", db.put("k", "1")?)?;
    db.put("k", "2")?;
    db.gc_before(db.put("k", "3")?)?;
    assert_fails!(db.changes(.., 1), Error::TooOld { .. });
    Ok(())
}

#[test]
fn long_backlog_spills_and_keeps_commit_order() -> Result<()> {
    let (rig, db) = open(forever());
    let scattered = |n| key(n * 7919 % 1000);
    for n in 0..5000 {
        db.put(scattered(n), noise(n, 100))?;
    }
    let mut count = 0;
    for (n, change) in (0..).zip(db.changes(.., 0)?) {
        let change = change?;
        assert_eq!(change.ts, u64::from(n) + 1);
        assert!(
            matches!(change.kind, ChangeKind::Put { key, value, .. } if key == scattered(n) && value == noise(n, 100))
        );
        count += 1;
    }
    assert!(count == 5000 && rig.fs.count(Call::Temporary) > 0);
    assert!(rig.fs.most_open_files() < 200, "{} files were open", rig.fs.most_open_files());
    Ok(())
}

#[test]
fn feed_neither_skips_nor_repeats_under_concurrent_writes_and_collection() -> Result<()> {
    for read_only in [false, true] {
        // A read-only handle cannot hold back collection, so it needs the history to be kept.
        let (rig, db) =
            open(tiny().retention(if read_only { Retention::Forever } else { Retention::None }));
        let source: Db =
            if read_only { rig.open_with(|options| options.read_only(true))? } else { db.clone() };
        let mut feed = source.changes(.., 0)?;
        let follower = thread::spawn(move || {
            let mut seen = Vec::new();
            while seen.len() < 1500 {
                let read = feed.wait(Duration::MAX).and_then(|_| {
                    feed.try_for_each(|change| change.map(|change| seen.push(change.ts)))
                });
                if let Err(error) = read {
                    assert!(read_only && matches!(error, Error::Stale { .. }), "{error}");
                    source.refresh().unwrap();
                    feed = source.changes(.., feed.position()).unwrap();
                }
            }
            seen
        });
        during(
            3,
            |_| (0..500).for_each(|n| assert!(db.put(key(n % 10), "v").is_ok())),
            || db.compact().unwrap(),
        );
        assert_eq!(finishes(|| follower.join().unwrap()), Vec::from_iter(1..=1500));
    }
    Ok(())
}

#[test]
fn read_only_feed_that_falls_behind_is_refused() -> Result<()> {
    let (rig, db) = open(stepped());
    let mut feed = rig.open_with(|options| options.read_only(true))?.changes(.., 0)?;
    db.put("k", "1")?;
    assert!(feed.wait(Duration::ZERO)?);
    assert_eq!(changes(feed.by_ref()), "1:k=1;");
    db.put("k", "2")?;
    db.gc_before(db.put("k", "3")?)?;
    assert_fails!(feed.wait(Duration::ZERO), Error::TooOld { ts: 1, oldest: 3, .. });
    Ok(())
}
