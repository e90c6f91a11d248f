//! A retention for each keyspace.

use std::time::Duration;

use mini_mvcc_lsm::{Error, Keyspace, Result, Retention, WriteBatch};

use super::{summary, two};
use crate::support::{at_millis, key, noise, open, stepped, text};

#[test]
fn keyspace_follows_the_databases_retention_until_it_has_its_own() -> Result<()> {
    let (rig, db) = open(stepped().initial_retention(Retention::Forever));
    two(&db).1.set_retention(Retention::None)?;
    db.set_retention(Retention::Timestamps(2))?;
    let db = rig.reopen(db);
    let (a, b) = two(&db);
    (0..5).try_for_each(|n| a.put("k", key(n)).map(drop))?;
    db.compact()?;
    let shown = db
        .stats()
        .keyspaces
        .into_iter()
        .map(|stats| (stats.retention, stats.oldest_ts, stats.versions));
    let following = Retention::Timestamps(2);
    assert!(shown.eq([(following, 3, 3), (Retention::None, 5, 0), (following, 3, 0)]));
    b.inherit_retention()?;
    assert_eq!(b.retention(), following);
    Ok(())
}

#[test]
fn pin_in_the_past_holds_only_the_keyspaces_that_had_the_moment() -> Result<()> {
    let (rig, db) = open(stepped());
    let (ledger, cache) = two(&db);
    ledger.set_retention(Retention::Forever)?;
    cache.put("k", "old")?;
    let then = ledger.put("k", "old")?;
    cache.put("k", "new")?;
    ledger.put("k", "new")?;
    db.compact()?;
    assert_fails!(db.pin("then", then), Error::TooOld { keyspace, .. } if keyspace == "default");
    assert_fails!(db.diff_in([&ledger, &cache], then, then + 1), Error::TooOld { keyspace, .. } if keyspace == "b");
    ledger.pin("then", then)?;
    db.gc_before(db.latest_ts())?;

    let db = rig.reopen(db);
    let (ledger, cache) = two(&db);
    let past = ledger.snapshot_at(then)?;
    assert_eq!(past.get("k")?.unwrap(), "old");
    assert_fails!(past.on(&cache).get("k"), Error::TooOld { .. });
    assert_fails!(cache.get_at("k", then), Error::TooOld { .. });
    assert_fails!(db.snapshot_at(then), Error::TooOld { .. });
    db.drop_keyspace("b").map(drop)
}

#[test]
fn feed_holds_back_only_its_own_keyspaces() -> Result<()> {
    let (_rig, db) = open(stepped());
    let (a, b) = two(&db);
    let (mut feed, mut batch) = (a.changes(.., 0)?, WriteBatch::new());
    batch.on(&b).put("k", "");
    batch.on(&a).put("k", "").delete_range("x"..);
    db.write(batch)?;
    assert_eq!(summary(db.all_changes(.., 0)?), "1:a:range 1:a:put 1:b:put.");
    a.delete("k")?;
    db.compact()?;
    assert_eq!((a.oldest_ts(), b.oldest_ts()), (0, 2));
    assert_fails!(db.changes_in([&a, &b], 0), Error::TooOld { keyspace, .. } if keyspace == "b");
    assert!(feed.wait(Duration::ZERO)?);
    assert_eq!(summary(feed), "1:a:range 1:a:put. 2:a:delete.");
    Ok(())
}

#[test]
fn partly_read_feed_keeps_no_space_of_other_keyspaces() -> Result<()> {
    let (rig, db) = open(stepped());
    let (a, b) = two(&db);
    let since = b.ingest((0..100).map(|n| (key(n), noise(n, 1000))))?;
    a.ingest([("1", ""), ("2", "")])?;
    let mut feed = a.changes(.., since)?;
    feed.next().unwrap()?;
    b.delete_range(..)?;
    db.compact()?;
    assert!(rig.disk_bytes() < 10_000);
    assert_eq!(summary(feed), "2:a:put.");
    Ok(())
}

#[test]
fn commit_times_last_while_any_keyspace_needs_them() -> Result<()> {
    let (_rig, db) = open(stepped());
    let ledger = db.keyspace("ledger")?;
    ledger.set_retention(Retention::Forever)?;
    let mut times = Vec::new();
    for n in 1..=20 {
        let mut batch = WriteBatch::new();
        times.push(at_millis(1 << 41) + Duration::from_secs(n));
        batch.time(times[times.len() - 1]);
        db.write(batch)?;
        db.compact()?;
    }
    assert_eq!((ledger.ts_at(times[2])?, db.time_of(3)?), (3, Some(times[2])));
    assert_fails!(db.ts_at(times[2]), Error::TooOld { .. });
    Ok(())
}

#[test]
fn revert_of_several_keyspaces_is_one_commit_at_any_size() -> Result<()> {
    for rows in [3, 300] {
        let (_rig, db) = open(stepped().retention(Retention::Forever));
        let (a, b) = two(&db);
        let fill =
            |keyspace: &Keyspace| keyspace.ingest((0..rows).map(|n| (key(n), noise(n, 100))));
        let good = fill(&a)?;
        let before = text(a.scan(..));
        a.delete_range(..)?;
        let bad = fill(&b)?;
        assert_eq!(db.diff_in([&b, &a], good, bad)?.count(), 2 * rows as usize);
        assert_eq!(db.revert_in([&b, &a], good)?, bad + 1);
        assert_eq!((text(a.scan(..)), b.scan(..).count()), (before, 0));
    }
    Ok(())
}
