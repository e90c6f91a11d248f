//! What keyspaces cost, in syncs, files and bytes.

use mini_mvcc_lsm::{Durability, Result, WriteBatch};

use crate::support::{Call, fill, key, noise, open, stepped};

#[test]
fn commit_across_ten_keyspaces_is_one_sync_of_one_log() -> Result<()> {
    let (rig, db) = open(stepped());
    let mut batch = WriteBatch::new();
    for n in 0..10 {
        batch.on(&db.keyspace(key(n))?).put("k", "v");
    }
    let counts =
        || [Call::LogSync, Call::ManifestSync, Call::TableWrite].map(|call| rig.fs.count(call));
    let [logs, manifests, tables] = counts();
    db.write(batch)?;
    assert_eq!((counts(), rig.files("wal").len()), ([logs + 1, manifests, tables], 1));
    Ok(())
}

#[test]
fn rarely_written_keyspace_keeps_no_log_alive() -> Result<()> {
    let (rig, db) = open(stepped());
    let rare = db.keyspace("rare")?;
    rare.put("k", "v")?;
    let first = rig.files("wal").remove(0);
    fill(&db, 0..300, 0);
    while db.step()? {}
    assert!(!first.exists() && rig.files("wal").len() <= 2);
    assert_eq!(rare.stats()?.memtable_bytes, 0);
    Ok(())
}

#[test]
fn many_keyspaces_share_one_memtable_budget_and_the_open_files() -> Result<()> {
    const BUDGET: u64 = 64 << 10;
    let options = stepped().memtable_bytes(BUDGET as usize).durability(Durability::Buffered);
    let (rig, db) = open(options.max_open_files(20));
    let all: Vec<_> = (0..200).map(|n| db.keyspace(key(n)).unwrap()).collect();
    for round in 0..10 {
        all.iter()
            .try_for_each(|keyspace| keyspace.put(key(round), noise(round, 100)).map(drop))?;
        assert!(db.stats().memtable_bytes <= 3 * BUDGET);
    }
    db.compact()?;
    assert!(all.iter().all(|keyspace| keyspace.scan(..).count() == 10));
    assert!(rig.fs.most_open_files() <= 30, "{}", rig.fs.most_open_files());
    Ok(())
}

#[test]
fn drop_neither_reads_nor_writes_a_table() -> Result<()> {
    let (rig, db) = open(stepped());
    let a = db.keyspace("a")?;
    a.ingest((0..1000).map(|n| (key(n), noise(n, 100))))?;
    a.put("k", "v")?;
    let counts =
        || [Call::TableRead, Call::TableWrite, Call::ManifestSync].map(|call| rig.fs.count(call));
    let before = counts();
    db.drop_keyspace("a")?;
    assert_eq!(counts(), before);
    Ok(())
}
