//! The log, and the messages of commits.

use std::fs;
use std::time::Duration;

use mini_mvcc_lsm::{
    Db, Durability, Error, Isolation, KeyRange, Limit, MAX_MESSAGE_BYTES, Options, Result,
    Retention, WriteBatch,
};

use super::forever;
use crate::support::{copy_files, key, noise, open};

/// As `3 +1 -0 why`.
fn log(db: &Db, range: impl Into<KeyRange>) -> Vec<String> {
    let entries = db.log(range).unwrap().map(Result::unwrap);
    let line = |it: mini_mvcc_lsm::LogEntry| {
        format!("{} +{} -{} {}", it.ts, it.puts, it.deletes, it.message.unwrap_or_default())
    };
    entries.map(|entry| line(entry).trim_end().to_owned()).collect()
}

fn put_with_message(db: &Db, key: &str, message: &str) -> Result<u64> {
    let mut batch = WriteBatch::new();
    batch.put(key, "").message(message);
    db.write(batch)
}

#[test]
fn every_kind_of_commit_keeps_its_message_through_a_crash_a_flush_and_a_copy() -> Result<()> {
    let (rig, db) = open(forever());
    let mut ingest = db.begin_ingest()?;
    ingest.message("loaded").put("a", "1")?;
    ingest.commit()?;
    let mut batch = WriteBatch::new();
    batch.message("replaced").add("a", 1).put("large", noise(1, 5000)).message("naïve\n\"batch\"");
    db.write(batch)?;
    db.transact(Isolation::Serializable, |txn| {
        txn.message("transaction")?;
        txn.delete("a").and_then(|()| txn.delete_range("l".."m"))
    })?;
    db.put("b", "no message")?;
    db.revert_in_with_message([&db.keyspace("default")?], 1, "undone")?;

    let all = [
        "5 +1 -1 undone",
        "4 +1 -0",
        "3 +0 -2 transaction",
        "2 +2 -0 naïve\n\"batch\"",
        "1 +1 -0 loaded",
    ];
    assert_eq!(log(&db, ..), all);
    assert_eq!(log(&db, "large"..), ["3 +0 -1 transaction", "2 +1 -0 naïve\n\"batch\""]);
    let (killed, copies) = (copy_files(rig.path()), tempfile::tempdir().unwrap());
    db.checkpoint(copies.path().join("checkpoint"))?;
    rig.options.salvage(killed.path(), copies.path().join("salvaged"))?;
    for path in [killed.path(), &copies.path().join("checkpoint"), &copies.path().join("salvaged")]
    {
        assert_eq!(log(&rig.options.open(path)?, ..), all, "{path:?}");
    }
    assert_eq!(log(&rig.open_with(|options| options.read_only(true))?, ..), all);
    db.compact()?;
    assert_eq!(log(&rig.reopen(db), ..), all);
    Ok(())
}

#[test]
fn a_feed_reports_the_message_of_a_drop() -> Result<()> {
    let (_rig, db) = open(forever());
    db.keyspace("old")?;
    db.drop_keyspace_with_message("old", "unused")?;
    db.flush()?;
    assert_eq!(db.all_changes(.., 0)?.next().unwrap()?.message.as_deref(), Some("unused"));
    Ok(())
}

#[test]
fn a_message_over_the_limit_refuses_its_commit() -> Result<()> {
    let (_rig, db) = open(forever());
    let (longest, too_long) = ("x".repeat(MAX_MESSAGE_BYTES), "x".repeat(MAX_MESSAGE_BYTES + 1));
    let mut ingest = db.begin_ingest()?;
    ingest.message(&too_long);
    let refused = [
        put_with_message(&db, "a", &too_long).map(drop),
        ingest.commit().map(drop),
        db.begin().message(&too_long),
        db.revert_in_with_message([&db.keyspace("default")?], 0, &too_long).map(drop),
    ];
    assert!(
        refused.iter().all(|it| matches!(it, Err(Error::TooLarge { limit: Limit::Message, .. })))
    );
    assert_eq!(put_with_message(&db, "a", &longest)?, 1);
    Ok(())
}

#[test]
fn messages_go_with_their_history_and_take_few_tables() -> Result<()> {
    let (rig, db) = open(forever());
    for n in 0..400 {
        put_with_message(&db, "a", &noise(n, 500).escape_ascii().to_string())?;
    }
    db.compact()?;
    let (tables, bytes) = (rig.files("sst").len(), rig.disk_bytes());
    assert!(db.stats().flushes > 40 && tables < 20, "{tables} tables");
    db.gc_before(398)?;
    assert_eq!(db.log(..)?.map(|entry| entry.unwrap().ts).collect::<Vec<_>>(), [400, 399]);
    db.gc_before(400)?;
    assert!(rig.disk_bytes() < bytes / 20, "{} of {bytes} bytes are left", rig.disk_bytes());
    Ok(())
}

#[test]
fn the_newest_commits_of_a_long_log_cost_about_what_those_of_a_short_one_do() -> Result<()> {
    let options =
        Options::new().manual_background().cache_bytes(0).durability(Durability::Buffered);
    let [short, long] = [10_000, 200_000].map(|commits| {
        let (rig, db) = open(
            options
                .clone()
                .retention(Retention::Forever)
                .memtable_bytes(1 << 20)
                .table_bytes(64 << 20),
        );
        (0..commits).for_each(|n| _ = db.put(key(n * 7919 % commits), noise(n, 20)).unwrap());
        db.compact().unwrap();
        let bytes =
            rig.fs.table_bytes_read_by(|| assert_eq!(db.log(..).unwrap().take(20).count(), 20));
        // More than are counted in memory at once.
        let listed =
            db.log(..).unwrap().map(|entry| entry.map(|entry| (entry.ts, entry.puts)).unwrap());
        assert!(listed.eq((1..=commits.into()).rev().map(|ts| (ts, 1))));
        bytes
    });
    assert!(long < 3 * short, "{short} bytes became {long}");
    Ok(())
}

#[test]
fn a_damaged_table_stops_no_flush() -> Result<()> {
    let hour = Duration::from_secs(3600);
    [Retention::Timestamps(1), Retention::Age(hour)].into_iter().try_for_each(flush_beside_damage)
}

fn flush_beside_damage(retention: Retention) -> Result<()> {
    let (rig, db) = open(forever());
    db.pin("early", db.put_expiring("lease", "", Duration::from_secs(1 << 20))?)?;
    for round in 0..3 {
        (0..20).try_for_each(|n| {
            put_with_message(&db, &key(n), &format!("round {round}")).map(drop)
        })?;
    }
    db.compact()?;
    assert!(db.stats().history.versions > 0);
    db.close()?;
    for file in rig.files("sst") {
        let mut bytes = fs::read(&file).unwrap();
        bytes[..40].fill(0xff);
        fs::write(file, bytes).unwrap();
    }
    let db = rig.open_with(|options| options)?;
    (0..10).try_for_each(|n| db.delete(key(n)).map(drop))?;
    let ts = put_with_message(&db, "new", "after the damage")?;
    db.set_retention(retention)?;
    db.flush()?;
    let newest = db.log("new"..)?.next().unwrap()?;
    assert_eq!((newest.ts, newest.message.as_deref()), (ts, Some("after the damage")));
    Ok(())
}
