//! A nightly job damages a price list. See the data as it was, find what the job changed, and put it
//! back.
//!
//! Run it with `cargo run -p mini-mvcc-lsm --example time_travel`.

use mini_mvcc_lsm::{Bytes, Error, HistoryEntry, KeyRange, Options, Retention, WriteBatch};

fn show(value: Option<&Bytes>) -> String {
    value.map_or_else(|| "(absent)".to_owned(), |value| String::from_utf8_lossy(value).into_owned())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Options::new().retention(Retention::Forever).open(dir.path())?;
    let prices = KeyRange::prefix("price/");

    let before =
        db.ingest([("price/bread", "3.20"), ("price/milk", "1.10"), ("price/tea", "4.50")])?;
    db.pin("before-the-job", before)?;

    let mut job = WriteBatch::new();
    job.delete_range(&prices).put("price/bread", "320").put("price/milk", "1.10");
    let after = db.write(job)?;
    db.put("order/1", "two loaves")?;

    assert_eq!(db.get("price/tea")?, None);
    println!(
        "Tea has gone. Before the job it cost {}.",
        show(db.get_at("price/tea", before)?.as_ref())
    );

    println!("The job changed:");
    let damage = db.diff(&prices, before, after)?.collect::<Result<Vec<_>, _>>()?;
    for row in &damage {
        println!(
            "  {}: {} -> {}",
            show(Some(&row.key)),
            show(row.old.as_ref()),
            show(row.new.as_ref())
        );
    }
    assert_eq!(damage.len(), 2, "milk was written, but does not differ");

    let mended = db.revert(&prices, before)?;
    assert!(db.diff(&prices, before, mended)?.next().is_none());
    assert!(db.get("order/1")?.is_some(), "keys outside the range stay as they are");

    println!("The revert is a commit like any other, so bread's history shows all three:");
    for entry in db.history("price/bread") {
        if let HistoryEntry::Version { ts, value, .. } = entry? {
            println!("  at {ts}: {}", show(value.as_ref()));
        }
    }

    db.gc_before(mended)?;
    assert!(matches!(db.get_at("price/bread", after), Err(Error::TooOld { .. })));
    assert_eq!(db.get_at("price/bread", before)?, Some("3.20".into()));
    println!("After collection the job's moment is refused, and the pinned one can still be read.");
    Ok(db.close()?)
}
