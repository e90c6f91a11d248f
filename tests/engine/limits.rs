//! The largest and smallest keys, values and commits, and options out of range.

use mini_mvcc_lsm::{
    Db, Error, Limit, MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES, Options, Result, Retention,
    WriteBatch,
};

use crate::support::{copy_files, noise, open, stepped, text};

#[test]
fn keys_and_values_at_awkward_sizes_round_trip() -> Result<()> {
    let (rig, db) = open(stepped().memtable_bytes(16 << 20));
    let sizes = [(0, 0), (1, 65_535), (2, 65_536), (3, 1_000_000), (65_534, 0), (65_535, 65_535)];
    let rows = sizes.map(|(key, value)| (vec![0xff; key], noise(1, value)));
    for (key, value) in &rows {
        db.put(key, value)?;
    }
    let check = |db: &Db| {
        assert!(rows.iter().all(|(key, value)| db.get(key).unwrap().unwrap() == value));
        assert!(
            db.scan(..)
                .rev()
                .map(|row| row.unwrap())
                .map(|(k, v)| (k.to_vec(), v.to_vec()))
                .eq(rows.iter().rev().cloned())
        );
    };
    check(&db);
    let killed = copy_files(rig.path());
    check(&rig.options.open(killed.path())?);
    db.compact()?;
    check(&rig.reopen(db));
    Ok(())
}

#[test]
fn longest_key_can_bound_a_range_delete() -> Result<()> {
    let (rig, db) = open(stepped().retention(Retention::Forever));
    let longest = vec![b'k'; MAX_KEY_BYTES];
    db.put(&longest, "v")?;
    db.delete_range(&longest..=&longest)?;
    db.compact()?;
    let db = rig.reopen(db);
    assert_eq!((db.get_at(&longest, 1)?, db.get(&longest)?), (Some("v".into()), None));
    Ok(())
}

#[test]
fn oversized_key_or_value_is_refused_and_changes_nothing() -> Result<()> {
    let (_rig, db) = open(stepped());
    let huge = vec![0; MAX_VALUE_BYTES + 1];
    let cases = [
        (&huge[..65_536], &huge[..1], Limit::Key),
        (&huge[..1_000_000], &[], Limit::Key),
        (b"k", &huge, Limit::Value),
    ];
    for (key, value, expected) in cases {
        let mut batch = WriteBatch::new();
        batch.put("before", "1").put(key, value).put("after", "1");
        let mut txn = db.begin();
        let outcomes = [
            db.put(key, value).map(drop),
            db.write(batch).map(drop),
            db.ingest([(key, value)]).map(drop),
            db.compare_and_swap(key, None, Some(value)).map(drop),
            txn.put(key, value),
        ];
        for outcome in outcomes {
            assert_fails!(outcome, Error::TooLarge { limit, .. } if limit == expected);
        }
        txn.commit()?;
    }
    assert_fails!(db.delete(&huge[..65_536]), Error::TooLarge { size: 65_536, .. });
    assert_fails!(db.delete_range(&huge[..70_000]..), Error::TooLarge { .. });
    assert_eq!((db.latest_ts(), text(db.scan(..))), (0, String::new()));

    db.ingest([("k", "v")])?;
    assert_eq!(db.get(&huge[..65_536])?, None, "reading is harmless");
    assert_eq!(text(db.scan(&huge[..70_000]..)), "k=v");
    Ok(())
}

#[test]
#[ignore = "takes over a gigabyte of memory"]
fn largest_value_is_stored_and_an_oversized_commit_is_refused() -> Result<()> {
    let (rig, db) = open(Options::new());
    let largest = noise(1, MAX_VALUE_BYTES);
    let mut batch = WriteBatch::new();
    for key in ["a", "b", "c", "d"] {
        batch.put(key, &largest);
    }
    assert_fails!(db.write(batch), Error::TooLarge { limit: Limit::Batch, size, .. } if size > MAX_BATCH_BYTES);
    let mut txn = db.begin();
    let outcome = ["a", "b", "c", "d"].iter().try_for_each(|key| txn.put(key, &largest));
    assert_fails!(outcome, Error::TooLarge { limit: Limit::Batch, .. });
    drop(txn);

    assert_eq!(db.put("k", &largest)?, 1);
    assert!(rig.reopen(db).get("k")?.unwrap() == largest);
    Ok(())
}

#[test]
fn options_out_of_range_are_refused_before_anything_is_created() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let setters = [
        Options::memtable_bytes,
        Options::table_bytes,
        Options::block_bytes,
        Options::max_open_files,
    ];
    for set in setters {
        assert_fails!(set(Options::new(), 0).open(&path), Error::InvalidOption { .. });
    }
    assert!(!path.exists());
}

#[test]
fn most_extreme_options_still_work() -> Result<()> {
    let least = Options::new()
        .memtable_bytes(1)
        .table_bytes(1)
        .block_bytes(1)
        .max_open_files(1)
        .cache_bytes(0);
    let most =
        Options::new().table_bytes(usize::MAX).max_open_files(usize::MAX).cache_bytes(usize::MAX);
    let forever = std::time::Duration::MAX;
    let most = most.lock_timeout(forever).open_timeout(forever).retention(Retention::Age(forever));
    for options in [least, most] {
        let (rig, db) = open(options);
        for key in ["c", "a", "d", "b"] {
            db.put(key, "1")?;
        }
        db.delete_range("b".."d")?;
        db.compact()?;
        assert_eq!(text(rig.reopen(db).scan(..)), "a=1 d=1");
    }
    Ok(())
}
