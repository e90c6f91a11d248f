//! What a retention means, and which history it gives up.

use std::time::{SystemTime, UNIX_EPOCH};

use mini_mvcc_lsm::{Db, Error, Keyspace, Retention, Timestamp};

use crate::failure::Result;
use crate::text::{counted, duration_text, grouped, time_text};

pub fn meaning(retention: Retention) -> Option<String> {
    Some(match retention {
        Retention::None | Retention::Timestamps(0) => "this keeps only the latest state".to_owned(),
        Retention::Timestamps(count) => format!(
            "{count} counts timestamps, not days: it keeps the latest state and those of the {} before it; for days, write {count}d",
            counted(count, "timestamp")
        ),
        Retention::Age(age) => {
            let age = duration_text(age);
            let unit = if age.ends_with('m') { " (m is minutes)" } else { "" };
            format!("{age} keeps the history of the last {age}{unit}")
        }
        _ => return None,
    })
}

/// Describes the history that `keyspace` has, and that `retention` does not keep.
pub fn loss(db: &Db, keyspace: &Keyspace, retention: Retention) -> Result<Option<String>> {
    let (first, kept) = (keyspace.oldest_ts().max(1), first_kept(db, keyspace, retention)?);
    let lost = match kept.saturating_sub(first) {
        0 => return Ok(None),
        1 => format!("timestamp {first}"),
        _ => format!("timestamps {first} to {}", kept - 1),
    };
    let time = db.time_of(kept)?.and_then(time_text);
    Ok(Some(format!(
        "the history at {lost} will go, except what pins hold; that leaves {} of {}{}",
        counted((db.latest_ts() - kept).saturating_add(1), "timestamp"),
        grouped(db.latest_ts() - first + 1),
        time.map_or(String::new(), |time| format!(", from {time} on"))
    )))
}

fn first_kept(db: &Db, keyspace: &Keyspace, retention: Retention) -> Result<Timestamp> {
    Ok(match retention {
        Retention::None => db.latest_ts(),
        Retention::Timestamps(count) => db.latest_ts().saturating_sub(count),
        Retention::Age(age) => {
            match keyspace.ts_at(SystemTime::now().checked_sub(age).unwrap_or(UNIX_EPOCH)) {
                Err(Error::TooOld { .. }) => 0,
                ts => ts?,
            }
        }
        _ => 0,
    })
}
