//! The names and bounds that programs are written against.

use mini_mvcc_lsm::*;

const _: () = {
    const fn shared<T: Clone + Send + Sync + 'static>() {}
    const fn movable<T: Send + 'static>() {}
    const fn error<T: std::error::Error + Send + Sync + 'static>() {}
    shared::<Db>();
    shared::<Options>();
    shared::<Snapshot>();
    movable::<(Scan, Cursor, Transaction, WriteBatch, Ingest, Changes, Diff, History)>();
    error::<Error>();
};

#[test]
fn core_calls_work_together_on_the_real_filesystem() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    Db::open(&path)?.close()?;
    let db = Options::new()
        .cache_bytes(512 << 20)
        .memtable_bytes(64 << 20)
        .durability(Durability::Buffered)
        .retention(Retention::Forever)
        .open(path)?;

    let first: Timestamp = db.put("k", "v")?;
    let value: Option<Bytes> = db.get("k")?;
    assert_eq!(value, db.get_at(b"k", first)?);
    for row in db.scan("a".."m").rev() {
        let (key, value): (Bytes, Bytes) = row?;
        assert_eq!((key, value), ("k".into(), "v".into()));
    }

    let mut batch = WriteBatch::new();
    batch.put("a", "1").delete("b").durability(Durability::Sync);
    let ts = db.write(batch)?;

    let past = db.snapshot_at(ts)?;
    assert_eq!((past.ts(), past.get("k")?, past.scan_prefix("a").count()), (ts, value, 1));
    let mut cursor = past.cursor(..);
    cursor.seek("k")?;
    while let Some((key, value)) = cursor.entry() {
        assert_eq!((key, value), (&b"k"[..], &b"v"[..]));
        cursor.next()?;
    }

    let mut txn = db.begin();
    txn.get("a")?;
    txn.put("a", "2")?;
    txn.delete("b")?;
    match txn.commit() {
        Ok(committed) => assert_eq!(committed, ts + 1),
        Err(Error::Conflict { key, .. }) => panic!("no one else wrote {key:?}"),
        Err(error) => return Err(error),
    }
    db.transact(Isolation::Snapshot, |txn| txn.put("a", "3"))?;

    db.sync()?;
    assert_eq!(
        [db.latest_ts(), db.durable_ts(), db.oldest_ts(), db.watermark(), db.stats().commits],
        [4, 4, 0, 0, 4]
    );
    db.flush()?;
    db.compact()?;
    db.gc_before(ts)?;
    db.close()
}
