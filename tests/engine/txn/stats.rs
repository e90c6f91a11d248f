//! Finding out what holds the watermark back.

use std::time::Instant;

use mini_mvcc_lsm::{Error, ReaderKind, Result, WatermarkHolder};

use crate::support::{eventually, open, stepped};

#[test]
fn stats_name_what_holds_the_watermark() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.pin("first", db.put("k", "1")?)?;
    db.put("k", "2")?;
    let started = Instant::now();
    let mut txn = db.begin();
    db.put("k", "3")?;
    let snapshot = db.snapshot();
    db.put("k", "4")?;

    let stats = db.stats();
    assert_eq!(
        (stats.watermark, stats.watermark_holder),
        (1, WatermarkHolder::Pin("first".into()))
    );
    assert_eq!((stats.open_transactions, stats.open_readers), (1, 2));
    let oldest = stats.oldest_reader.unwrap();
    assert_eq!((oldest.kind, oldest.ts), (ReaderKind::Transaction, 2));
    assert!(oldest.age <= started.elapsed());
    eventually("the reader ages", || db.stats().oldest_reader.unwrap().age > oldest.age);

    db.unpin("first")?;
    let holding_reader = || match db.stats().watermark_holder {
        WatermarkHolder::Reader(reader) => (reader.kind, reader.ts),
        other => panic!("held by {other:?}"),
    };
    assert_eq!(holding_reader(), (ReaderKind::Transaction, 2));
    txn.put("k", "late")?;
    assert_fails!(txn.commit(), Error::Conflict { .. });
    assert_eq!(holding_reader(), (ReaderKind::Snapshot, 3));

    drop(snapshot);
    let stats = db.stats();
    assert_eq!(
        (stats.watermark, stats.watermark_holder, stats.oldest_reader.is_none()),
        (4, WatermarkHolder::Retention, true)
    );
    assert_eq!((stats.open_transactions, stats.conflicts, stats.commits), (0, 1, 4));
    Ok(())
}
