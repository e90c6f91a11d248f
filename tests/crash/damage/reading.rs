//! Each read of a damaged database is right or names the damage, and `verify` names it too.

use mini_mvcc_lsm::{Db, Error, Keyspace, Result, Timestamp};

use super::names;
use super::victim::{Case, Harm};
use crate::harness::{Context, DB, Outcome, bail, ensure, text};
use crate::sim::keys;

pub fn check(case: &Case) -> Outcome {
    let (disk, options) = case.boot();
    let problems = options.verify(DB).during("verify")?.problems;
    for problem in &problems {
        unless_damaged::<()>(case, Err(problem.clone())).during("verify")?;
    }
    ensure!(!problems.is_empty() || case.may_look_torn(), "verify found nothing");

    let Some(db) = unless_damaged(case, options.open(DB))? else {
        ensure!(case.is_untouched_on(&disk), "the failed open changed files");
        ensure!(!problems.is_empty(), "verify passed a database that does not open");
        return Ok(());
    };
    ensure!(db.latest_ts() >= case.accountable_ts(), "opened silently at {}", db.latest_ts());
    let latest = db.latest_ts();
    read_everything(case, &db, latest)?;
    // A compaction must not turn damage into data with good checksums.
    unless_damaged(case, db.compact()).during("compacting")?;
    read_everything(case, &db, latest).during("after compacting")
}

fn read_everything(case: &Case, db: &Db, latest: Timestamp) -> Outcome {
    let found = db.keyspaces();
    let living = case.victim.model.living_at(latest);
    let is_right = found.iter().map(Keyspace::name).eq(living.iter().map(|it| &it.name));
    ensure!(is_right, "at {latest} there are {found:?}, not {living:?}");
    found.iter().try_for_each(|it| read_keyspace(case, it, latest).during(it.name()))
}

fn read_keyspace(case: &Case, keyspace: &Keyspace, latest: Timestamp) -> Outcome {
    let (model, name) = (&case.victim.model, keyspace.name());
    let identity = model.at(latest).identity(name);
    let pinned = model.settings().pins_on(&identity).map(|(_, ts)| ts);
    for ts in (keyspace.oldest_ts()..=latest).chain(pinned) {
        let mut expected = model.rows_at(name, ts).iter().map(|(k, v)| (k.clone(), v.clone()));
        let mut scan = match keyspace.snapshot_at(ts) {
            // Only deadlines make it look up the commit's time in a table.
            snapshot if case.victim.workload.has_deadlines() => {
                match unless_damaged(case, snapshot)? {
                    Some(snapshot) => snapshot.scan(..),
                    None => continue,
                }
            }
            snapshot => snapshot?.scan(..),
        };
        // Every row before an error must be right too.
        while let Some(row) = unless_damaged(case, scan.next().transpose())? {
            let row = row.map(|(key, value)| (text(key), text(value)));
            ensure!(row == expected.next(), "at {ts} a scan gave {row:?}");
            if row.is_none() {
                break;
            }
        }
    }
    let present = model.at(latest).contents.at(case.victim.image.time);
    for key in keys() {
        if let Some(value) = unless_damaged(case, keyspace.get(&key))? {
            ensure!(value.map(text).as_ref() == present.rows(name).get(&key), "{key} is wrong");
        }
    }
    Ok(())
}

/// `None` for an error that points at the damage.
pub fn unless_damaged<T>(case: &Case, result: Result<T>) -> Outcome<Option<T>> {
    let error = match result {
        Ok(value) => return Ok(Some(value)),
        Err(Error::Stopped { cause, .. }) => *cause,
        Err(error) => error,
    };
    ensure!(names(&error, &case.damage.file), "the error does not name the damage: {error}");
    match (error, case.damage.harm) {
        (Error::Corruption { offset, .. }, Harm::Flip { offset: flipped, .. })
            if offset > flipped as u64 =>
        {
            bail!("the damage is said to start at {offset}")
        }
        _ => Ok(None),
    }
}
