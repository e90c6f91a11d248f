//! Committing the story, and making fixtures of it.

use std::path::Path;

use mini_mvcc_lsm::{Db, Durability, Keyspace, Result, WriteBatch};

use super::story::{self, EARLY_PIN, LATE_PIN, STORED, SURVIVORS, Write, ts};
use super::{FIXTURES, Fixture, Outcome, SetClock, check, folder, redated};
use crate::fixtures::copy;

/// Makes a commit of the story, and leaves the clock at its time.
pub fn commit(db: &Db, clock: &SetClock, commit: u64) -> Result<()> {
    clock.set(story::time(commit));
    let message = story::message(commit).unwrap_or_default();
    let committed = match story::dropped_by(commit) {
        Some(name) => db.drop_keyspace_with_message(name, message)?,
        None if story::INGESTS.contains(&commit) => ingest(db, commit, &message)?,
        None => write(db, commit, &message)?,
    };
    assert_eq!(committed, ts(commit));
    Ok(())
}

fn write(db: &Db, commit: u64, message: &str) -> Result<u64> {
    let mut batch = WriteBatch::new();
    for (name, writes) in story::writes(commit) {
        let mut batch = batch.on(&db.keyspace(name)?);
        for write in writes {
            match write {
                Write::Put(key, value, None) => batch.put(key, value),
                Write::Put(key, value, Some(expiry)) => batch.put_expiring(key, value, expiry),
                Write::Delete(key) => batch.delete(key),
                Write::DeleteRange(start, end) => batch.delete_range(start..end),
                Write::Add(key, amount, None) => batch.add(key, amount),
                Write::Add(key, amount, Some(expiry)) => batch.add_expiring(key, amount, expiry),
                Write::Append(key, tail) => batch.append(key, tail),
            };
        }
    }
    // The log says of a synced commit that its large values are durable, and not of a buffered one.
    if commit % 8 == 2 {
        batch.durability(Durability::Buffered);
    }
    batch.message(message);
    db.write_at(batch, ts(commit))
}

fn ingest(db: &Db, commit: u64, message: &str) -> Result<u64> {
    let mut ingest = db.begin_ingest()?;
    for (name, writes) in story::writes(commit) {
        let mut ingest = ingest.on(&db.keyspace(name)?);
        for write in writes {
            match write {
                Write::Put(key, value, None) => ingest.put(key, value)?,
                Write::Put(key, value, Some(expiry)) => ingest.put_expiring(key, value, expiry)?,
                Write::Delete(key) => ingest.delete(key)?,
                _ => unreachable!("an ingest has only puts and deletes"),
            }
        }
    }
    ingest.message(message);
    ingest.commit_at(ts(commit))
}

/// Raises the floors and compacts, which moves the replaced versions into history runs.
fn give_up_history(db: &Db) -> Result<()> {
    let forget =
        |keyspace: &story::Survivor| db.keyspace(keyspace.name)?.forget_before(ts(keyspace.floor));
    SURVIVORS.iter().filter(|keyspace| keyspace.name == "cache").try_for_each(forget)?;
    db.pin(LATE_PIN.0, ts(LATE_PIN.1))?;
    SURVIVORS.iter().try_for_each(forget)?;
    db.keyspaces().iter().try_for_each(Keyspace::compact)
}

fn write_fixture(fixture: &Fixture, path: &Path) -> Outcome<Db> {
    let clock = SetClock::at(story::time(0));
    let options = clock.options().table_bytes(fixture.table_bytes).block_bytes(512);
    let stored = options.clone().retention(story::RETENTION).strategy(fixture.strategy);
    let mut db = stored.expiry_commits(fixture.expiry_commits).open(path)?;
    for keyspace in &SURVIVORS {
        if let Some(retention) = keyspace.own_retention {
            db.keyspace(keyspace.name)?.set_retention(retention)?;
        }
    }
    for number in 1..=STORED {
        commit(&db, &clock, number)?;
        match number {
            _ if number == EARLY_PIN.1 => db.pin(EARLY_PIN.0, ts(number))?,
            12 | 30 => db.flush()?,
            46 => give_up_history(&db)?,
            49 => {
                db.flush()?;
                db.close()?;
                db = options.open(path)?;
            }
            _ => {}
        }
    }
    check::everything(&db, fixture, STORED, story::time(STORED))?;
    if fixture.closed {
        db.flush()?;
        db.close()?;
    }
    Ok(db)
}

/// Copies the files while their handle lives, so those of an open one are as a kill would leave them.
fn store_if_missing(name: &str, make: impl FnOnce(&Path) -> Outcome<Db>) -> Outcome {
    let folder = folder(name);
    if folder.exists() {
        return Ok(());
    }
    let scratch = tempfile::tempdir()?;
    let _db = make(scratch.path())?;
    folder.parent().map(std::fs::create_dir_all).transpose()?;
    copy(scratch.path(), &folder)
}

#[test]
#[ignore = "writes fixtures, which only a release that writes format 2 may do"]
fn write_the_fixtures_that_are_missing() -> Outcome {
    for fixture in &FIXTURES {
        store_if_missing(fixture.name, |path| write_fixture(fixture, path))?;
    }
    store_if_missing(redated::NAME, redated::write)
}
