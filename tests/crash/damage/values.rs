//! Damage to a value file costs the values in the harmed bytes, and nothing else.

use mini_mvcc_lsm::{Db, Keyspace, Timestamp};

use super::reading::unless_damaged;
use super::victim::Case;
use crate::harness::{Context, DB, Outcome, ensure, text};

pub fn check(case: &Case) -> Outcome {
    let (_, options) = case.boot();
    let problems = options.verify(DB).during("verify")?.problems;
    for problem in &problems {
        unless_damaged::<()>(case, Err(problem.clone())).during("verify")?;
    }
    let db = options.open(DB).during("opening")?;
    let latest = db.latest_ts();
    ensure!(latest >= case.accountable_ts(), "opened silently at {latest}");
    // Bytes that nothing refers to are not checked.
    let refused = read_everything(case, &db, latest)?;
    ensure!(refused == 0 || !problems.is_empty(), "verify missed {refused} values");

    let other = db.keyspace("written afterwards")?;
    let value = "a value that is long enough to go into a value file";
    other.put("key", value).during("writing")?;
    db.flush().during("flushing")?;
    db.compact().during("compacting")?;
    let is_idle = (0..100).map(|_| db.step()).find(|worked| !matches!(worked, Ok(true)));
    ensure!(matches!(is_idle, Some(Ok(false))), "background work gave {is_idle:?}");
    db.close().during("closing")?;

    let db = options.open(DB).during("reopening")?;
    let found = db.keyspace(other.name())?.get("key")?;
    ensure!(found.is_some_and(|found| found == value), "a later value is lost");
    let refused = read_everything(case, &db, latest).during("after compacting")?;
    ensure!(
        refused == 0 || !db.verify()?.is_ok(),
        "verify missed {refused} values after compacting"
    );
    Ok(())
}

/// Returns how many reads were refused.
fn read_everything(case: &Case, db: &Db, latest: Timestamp) -> Outcome<usize> {
    let (model, mut refused) = (&case.victim.model, 0);
    for identity in model.living_at(latest) {
        let keyspace = db.keyspace(&identity.name)?;
        let pinned = model.settings().pins_on(&identity).map(|(_, ts)| ts);
        for ts in (keyspace.oldest_ts()..=latest).chain(pinned) {
            refused += read_at(case, &keyspace, ts).during(format_args!("{identity:?} at {ts}"))?;
        }
    }
    Ok(refused)
}

fn read_at(case: &Case, keyspace: &Keyspace, ts: Timestamp) -> Outcome<usize> {
    let (snapshot, mut refused) = (keyspace.snapshot_at(ts)?, 0);
    let rows = case.victim.model.rows_at(keyspace.name(), ts);
    let keys = snapshot.keys(..).map(|key| key.map(text)).collect::<Result<Vec<_>, _>>()?;
    ensure!(keys.iter().eq(rows.keys()), "the keys are {keys:?}");
    for (key, value) in rows {
        match unless_damaged(case, snapshot.get(key))? {
            Some(found) => {
                ensure!(found.is_some_and(|found| found == *value), "{key} is wrong");
            }
            None => {
                ensure!(case.may_have_hit(value), "{key} is refused, but lies elsewhere");
                refused += 1;
            }
        }
    }
    Ok(refused)
}
