//! Telling history that a drop took along from history that was collected.
//!
//! The library gives one error for both, but no retention or pin can help with the first.

use mini_mvcc_lsm::{ChangeKind, Db, Error, KeyRange, Timestamp};

use crate::failure::{Failure, Kind, Result};
use crate::store::Store;
use crate::text::{DEFAULT_KEYSPACE, quoted};

/// `failure`, put right if it is about a moment before its keyspace was dropped and created again.
pub fn explain(failure: Failure, store: &Store) -> Failure {
    let Kind::TooOld { keyspace, ts, oldest } = &failure.kind else { return failure };
    if keyspace == DEFAULT_KEYSPACE {
        return failure;
    }
    let way_on = format!(
        "go back no further than timestamp {oldest} in it, and take the other keyspaces one by one with --keyspace"
    );
    let name = quoted(keyspace);
    match store.reader().and_then(|db| last_drop(&db, keyspace, *ts, *oldest)) {
        Ok(None) => failure,
        Ok(Some(dropped)) => Failure {
            message: format!(
                "the keyspace {name} was dropped at timestamp {dropped} and created again, so it has no timestamp {ts}"
            ),
            hint: Some(format!("a drop takes the history along, for good; {way_on}")),
            ..failure
        },
        // The read's own failure is the one to report, and this one only leaves its cause open.
        Err(_) => {
            let otherwise = failure.hint.as_deref().unwrap_or_default();
            let hint = format!(
                "{otherwise}. If {name} was dropped and created again at timestamp {oldest}, neither helps: {way_on}"
            );
            failure.hint(hint)
        }
    }
}

/// The last drop of `name` after `ts`. The search fails where any keyspace has lost that history.
fn last_drop(db: &Db, name: &str, ts: Timestamp, oldest: Timestamp) -> Result<Option<Timestamp>> {
    // A feed reports drops whatever its range, and with an empty one it reads no rows.
    let feed_from = |since| db.all_changes(KeyRange::from(""..""), since);
    let feed = match feed_from(ts) {
        Err(Error::TooOld { .. }) => feed_from(oldest.saturating_sub(1)),
        feed => feed,
    };
    let mut last = None;
    for change in feed? {
        let change = change?;
        if change.kind == ChangeKind::DropKeyspace && change.keyspace == name {
            last = Some(change.ts);
        }
    }
    Ok(last)
}
