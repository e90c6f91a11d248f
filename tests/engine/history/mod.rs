//! The past as a feature.

mod changes;
mod log;
mod pins;
mod range_deletes;
mod revert;
mod time;
mod versions;

use mini_mvcc_lsm::{
    Bytes, Change, ChangeKind, Db, HistoryEntry, Options, Result, Retention, Timestamp,
};

use crate::support::stepped;

fn forever() -> Options {
    stepped().initial_retention(Retention::Forever)
}

fn shown(value: Option<&Bytes>) -> String {
    value.map_or("-".into(), |value| value.escape_ascii().to_string())
}

/// A key's history as `3:- 2:value gap(1..=1)`.
fn history(db: &Db, key: &str) -> String {
    let entry = |entry| match entry {
        HistoryEntry::Version { ts, value, .. } => format!("{ts}:{}", shown(value.as_ref())),
        HistoryEntry::Gap { first, last, .. } => format!("gap({first}..={last})"),
        other => panic!("{other:?}"),
    };
    Vec::from_iter(db.history(key).map(Result::unwrap).map(entry)).join(" ")
}

/// Changes as `1:[a,c) 1:b=value; 2:b=-;`, with a semicolon at the end of each commit.
fn changes(feed: impl Iterator<Item = Result<Change>>) -> String {
    let change = |change: Change| {
        let what = match &change.kind {
            ChangeKind::Put { key, value, .. } => {
                format!("{}={}", shown(Some(key)), shown(Some(value)))
            }
            ChangeKind::Delete { key, .. } => format!("{}=-", shown(Some(key))),
            ChangeKind::DeleteRange { range, .. } => {
                format!(
                    "[{},{})",
                    range.start().escape_ascii(),
                    range.end().unwrap_or_default().escape_ascii()
                )
            }
            other => panic!("{other:?}"),
        };
        format!("{}:{what}{}", change.ts, if change.ends_commit { ";" } else { "" })
    };
    Vec::from_iter(feed.map(Result::unwrap).map(change)).join(" ")
}

/// A diff as `a:old>new b:->new`.
fn diff(db: &Db, from: Timestamp, to: Timestamp) -> String {
    let rows = db.diff(.., from, to).unwrap().map(Result::unwrap);
    let rows = rows.map(|row| {
        format!("{}:{}>{}", shown(Some(&row.key)), shown(row.old.as_ref()), shown(row.new.as_ref()))
    });
    Vec::from_iter(rows).join(" ")
}
