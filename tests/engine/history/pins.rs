//! Named snapshots.

use mini_mvcc_lsm::{Durability, Error, Result, Retention};

use crate::support::{copy_files, open, stepped};

#[test]
fn pin_survives_restarts_collection_and_every_retention() -> Result<()> {
    let (rig, mut db) = open(stepped());
    let ts = db.put("k", "pinned")?;
    let time = db.time_of(ts)?;
    db.pin("før jobben", ts)?;
    for retention in
        [Retention::None, Retention::Timestamps(0), Retention::Age(std::time::Duration::ZERO)]
    {
        rig.clock.shift(1000);
        db.set_retention(retention)?;
        db.gc_before(db.put("k", "later")?)?;
        db = rig.reopen(db);
        assert_eq!(db.get_at("k", ts)?.unwrap(), "pinned");
    }
    assert_eq!(
        Vec::from_iter(db.pins().iter().map(|pin| (&pin.name[..], pin.ts, pin.time))),
        [("før jobben", ts, time)]
    );
    assert_fails!(db.get_at("k", ts + 1), Error::TooOld { .. });

    assert_eq!(db.unpin("før jobben")?, ts);
    let db = rig.reopen(db);
    assert_fails!(db.get_at("k", ts), Error::TooOld { .. });
    assert_fails!(db.unpin("før jobben"), Error::NoSuchPin { .. });
    Ok(())
}

#[test]
fn pin_makes_its_timestamp_durable() -> Result<()> {
    let (rig, db) = open(stepped().durability(Durability::Buffered));
    db.pin("pin", db.put("k", "v")?)?;
    assert_eq!(db.durable_ts(), 1);
    let killed = copy_files(rig.path());
    assert_eq!(rig.options.open(killed.path())?.pins(), db.pins());
    Ok(())
}

#[test]
fn taken_names_and_names_that_read_as_moments_are_refused() -> Result<()> {
    let (_rig, db) = open(stepped());
    db.pin("taken", 0)?;
    let ts = db.put("k", "v")?;
    assert_fails!(db.pin("taken", ts), Error::PinExists { ts: 0, .. });
    assert_fails!(db.pin("early", ts + 1), Error::TooNew { .. });
    for name in ["", "42", "2026-03-01", "2026-03-01T09:30:00Z", "10m ago"] {
        assert_fails!(db.pin(name, ts), Error::InvalidPinName { .. });
    }
    assert_eq!(Vec::from_iter(db.pins().iter().map(|pin| pin.ts)), [0]);
    Ok(())
}
