//! Dropping a keyspace.

use std::time::Duration;

use mini_mvcc_lsm::{Error, Isolation, Result, Retention, WriteBatch};

use super::{names, summary, two};
use crate::support::{copy_files, during, eventually, key, noise, open, stepped, text, tiny};

#[test]
fn drop_fails_the_handles_readers_and_commits_of_the_keyspace() -> Result<()> {
    let (rig, db) = open(stepped());
    let (a, b) = two(&db);
    a.ingest([("1", ""), ("2", "")])?;
    let (snapshot, mut scan, mut batch) = (a.snapshot(), a.scan(..), WriteBatch::new());
    scan.next().unwrap()?;
    batch.on(&b).put("k", "");
    batch.on(&a).put("k", "");
    let (mut writer, mut reader) = (db.begin(), db.begin_with(Isolation::Serializable));
    writer.on_mut(&a).put("k", "")?;
    reader.on(&a).get("1")?;
    reader.on_mut(&b).put("k", "")?;
    let mut ingest = a.begin_ingest()?;
    ingest.put("k", "")?;

    let ts = db.drop_keyspace("a")?;
    let outcomes = [
        a.get("1").map(drop),
        a.put("k", "").map(drop),
        a.compact(),
        a.set_retention(Retention::Forever),
        a.history("1").next().unwrap().map(drop),
        snapshot.get("1").map(drop),
        scan.next().unwrap().map(drop),
        db.write(batch).map(drop),
        writer.commit().map(drop),
        reader.commit().map(drop),
        ingest.commit().map(drop),
    ];
    for outcome in outcomes {
        assert_fails!(outcome, Error::KeyspaceDropped { name, .. } if name == "a");
    }
    assert_eq!((db.latest_ts(), db.durable_ts(), b.get("k")?), (ts, ts, None));
    assert_fails!(db.drop_keyspace("a"), Error::NoSuchKeyspace { .. });
    assert_fails!(db.drop_keyspace("default"), Error::InvalidKeyspaceName { .. });
    assert_eq!(names(&rig.options.open(copy_files(rig.path()).path())?), ["b", "default"]);
    Ok(())
}

#[test]
fn new_keyspace_of_the_same_name_refuses_the_time_before_the_drop() -> Result<()> {
    let (rig, db) = open(stepped().retention(Retention::Forever));
    let before = db.keyspace("a")?.put("k", "old")?;
    let (early, dropped) = (db.snapshot(), db.drop_keyspace("a")?);
    assert_fails!(early.on(&db.keyspace("a")?).get("k"), Error::TooOld { .. });
    let db = rig.reopen(db);
    let (a, b) = two(&db);
    assert_eq!(
        (a.oldest_ts(), a.get_at("k", dropped)?, b.get_at("k", before)?),
        (dropped, None, None)
    );
    assert_fails!(a.get_at("k", before), Error::TooOld { .. });
    assert_fails!(a.changes(.., before), Error::TooOld { .. });
    Ok(())
}

#[test]
fn drop_is_refused_only_while_a_pin_sees_a_row() -> Result<()> {
    let (_rig, db) = open(stepped());
    let a = db.keyspace("a")?;
    db.pin("empty", 0)?;
    db.pin("full", a.put("k", "")?)?;
    a.delete("k")?;
    assert_fails!(db.drop_keyspace("a"), Error::KeyspacePinned { pin, .. } if pin == "full");
    db.unpin("full")?;
    db.drop_keyspace("a").map(drop)
}

#[test]
fn open_feed_delivers_what_came_before_the_drop_and_then_ends() -> Result<()> {
    let (rig, db) = open(stepped());
    let a = db.keyspace("a")?;
    let (mut own, mut all) = (a.changes(.., 0)?, db.all_changes(.., 0)?);
    a.ingest([("k", noise(0, 10_000))])?;
    a.delete("k")?;
    db.drop_keyspace("a")?;
    db.keyspace("a")?.put("k", "")?;
    db.compact()?;
    assert!(own.wait(Duration::ZERO)? && all.wait(Duration::ZERO)?);
    assert_eq!(summary(&mut own), "1:a:put. 2:a:delete. 3:a:drop.");
    assert_eq!(summary(&mut all), "1:a:put. 2:a:delete. 3:a:drop. 4:a:put.");
    assert_fails!(own.wait(Duration::ZERO), Error::KeyspaceDropped { .. });
    db.step()?;
    assert!(rig.disk_bytes() < 5000);
    Ok(())
}

#[test]
fn drops_that_the_manifest_has_forgotten_reach_an_open_feed_and_refuse_a_new_one() -> Result<()> {
    let (_rig, db) = open(stepped().retention(Retention::Forever));
    let mut feed = db.all_changes(.., 0)?;
    for n in 0..1030 {
        db.keyspace(key(n))?;
        db.drop_keyspace(key(n))?;
    }
    assert_fails!(db.keyspace(key(0))?.get_at("k", 0), Error::TooOld { .. });
    assert_fails!(db.all_changes(.., 0), Error::TooOld { .. });
    assert!(feed.wait(Duration::ZERO)?);
    assert!(feed.map(|change| change.unwrap().keyspace).eq((0..1030).map(key)));
    Ok(())
}

#[test]
fn reader_in_another_process_follows_creating_and_dropping() -> Result<()> {
    let (rig, db) = open(stepped().retention(Retention::Forever));
    let reader = rig.open_with(|options| options.read_only(true))?;
    let (early, mut feed) = (reader.snapshot(), reader.all_changes(.., 0)?);
    assert_fails!(reader.keyspace("a"), Error::ReadOnly);
    db.keyspace("a")?.put("k", "old")?;
    assert!(feed.wait(Duration::ZERO)?);
    let old = reader.keyspace("a")?;
    assert_eq!((text(old.scan(..)), early.on(&old).get("k")?), ("k=old".into(), None));

    db.drop_keyspace("a")?;
    db.keyspace("a")?.put("k", "new")?;
    reader.refresh()?;
    assert_fails!(old.get("k"), Error::KeyspaceDropped { .. });
    assert_eq!(text(reader.keyspace("a")?.scan(..)), "k=new");
    assert_eq!(summary(&mut feed), "1:a:put.");
    assert!(feed.wait(Duration::ZERO)?);
    assert_eq!(summary(feed), "2:a:drop. 3:a:put.");
    Ok(())
}

#[test]
fn space_of_a_dropped_keyspace_comes_back_by_itself() -> Result<()> {
    let (rig, db) =
        open(tiny().memtable_bytes(1 << 20).table_bytes(1 << 20).retention(Retention::Forever));
    let a = db.keyspace("a")?;
    (0..1500).try_for_each(|n| a.put(key(n), noise(n, 1000)).map(drop))?;
    let _holds_no_files = a.snapshot();
    db.drop_keyspace("a")?;
    eventually("its tables and its log are gone", || rig.disk_bytes() < 20_000);
    Ok(())
}

#[test]
fn keyspaces_come_and_go_beside_flushes_and_compactions() -> Result<()> {
    let (rig, db) = open(tiny());
    let write = |thread| {
        for n in 0..1500 {
            let mut batch = WriteBatch::new();
            batch
                .put(key(thread), key(n))
                .on(&db.keyspace("a").unwrap())
                .put(key(n), noise(n, 100));
            while let Err(error) = db.write(batch.clone()) {
                assert!(matches!(error, Error::KeyspaceDropped { .. }), "{error}");
                batch = WriteBatch::new();
                batch.put(key(thread), key(n));
            }
        }
    };
    during(2, write, || {
        std::thread::sleep(Duration::from_millis(20));
        db.keyspace("a").and_then(|_| db.drop_keyspace("a")).unwrap();
    });
    let db = rig.reopen(db);
    assert!(db.verify()?.is_ok());
    assert!(db.scan(..).map(|row| row.unwrap().1).eq([key(1499), key(1499)]));
    Ok(())
}
