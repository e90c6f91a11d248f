//! Looking back and going back: `history`, `diff`, `revert` and pins.

use std::ffi::OsStr;

use mini_mvcc_lsm::{HistoryEntry, Pin, Timestamp};

use super::scope::Scope;
use super::shown;
use crate::args::ScopeArgs;
use crate::failure::{Failure, Kind, Result};
use crate::output::{Output, Progress, Row};
use crate::store::Store;
use crate::text::{counted, in_keyspace};
use crate::{interrupt, when};

pub fn history(key: &OsStr, store: &Store, out: &mut Output) -> Result {
    let key = &out.notation.argument(key)?;
    let keyspace = store.keyspace(&store.reader()?)?;
    let mut found = false;
    out.begin_list();
    for entry in keyspace.history(key) {
        interrupt::check()?;
        match entry? {
            HistoryEntry::Version { ts, time, value, .. } => {
                found = true;
                out.row(&Row::Version { commit: (ts, time), key, value: value.as_deref() })?;
            }
            HistoryEntry::Gap { first, last, .. } => {
                let span = if first == last {
                    format!("timestamp {first}")
                } else {
                    format!("timestamps {first} to {last}")
                };
                out.note(format!("gap: any versions at {span} have been garbage-collected"))?;
            }
            _ => return Err(unknown_kind_of_write()),
        }
    }
    if found {
        Ok(())
    } else {
        Err(Failure::new(
            Kind::NotFound,
            format!("{} has no versions{}", shown(key, out), in_keyspace(keyspace.name())),
        ))
    }
}

/// The library's enums can grow. Leaving out what a newer one adds would make a list silently wrong.
pub fn unknown_kind_of_write() -> Failure {
    Failure::other("failed", "the history holds a kind of entry that this release cannot print")
        .hint("install a newer mvcc-lsm")
}

pub fn diff(
    old: &str,
    new: Option<&str>,
    args: &ScopeArgs,
    store: &Store,
    out: &mut Output,
) -> Result {
    let scope = Scope::to_read(args, store, out)?;
    let (old, new) = (scope.ts_to_read(Some(old), out)?, scope.ts_to_read(new, out)?);
    list_differences(&scope, old, new, out).map(drop)
}

pub fn preview_revert(at: &str, args: &ScopeArgs, store: &Store, out: &mut Output) -> Result {
    let scope = Scope::to_read(args, store, out)?;
    let ts = scope.ts_to_act_on(at, out)?;
    let count = list_differences(&scope, scope.db.latest_ts(), ts, out)?;
    out.note(format!(
        "a revert to timestamp {ts} would change {}; nothing was written",
        counted(count, "key")
    ))
}

fn list_differences(
    scope: &Scope,
    old: Timestamp,
    new: Timestamp,
    out: &mut Output,
) -> Result<u64> {
    let mut differences = scope.diff(old, new)?;
    out.begin_list();
    differences.try_fold(0, |count, difference| {
        interrupt::check()?;
        let difference = difference?;
        out.row_in(scope.label(&difference.keyspace), &Row::Difference(&difference))?;
        Ok(count + 1)
    })
}

pub fn revert(at: &str, args: &ScopeArgs, store: &mut Store, out: &mut Output) -> Result {
    let scope = Scope::to_write(args, store, out)?;
    let ts = scope.ts_to_act_on(at, out)?;
    let committed = Progress::during("reverting", || scope.revert(ts))?;
    out.number("ts", committed)
}

pub fn pin(name: &str, at: Option<&str>, store: &mut Store, out: &mut Output) -> Result {
    Pin::check_name(name)?;
    // A job that pins before it writes must work on its first day too.
    let (db, keyspace) = match at {
        Some(_) => store.writer().and_then(|db| Ok((db.clone(), store.keyspace(&db)?))),
        None => store.create_or_open_keyspace(out),
    }?;
    let ts = when::to_act_on(&db, &keyspace, at.unwrap_or("now"), out)?;
    keyspace.pin(name, ts)?;
    out.number("ts", ts)
}

pub fn unpin(name: &str, store: &mut Store, out: &mut Output) -> Result {
    let ts = store.writer()?.unpin(name)?;
    store.reclaim_at_close();
    out.number("ts", ts)
}

pub fn pins(store: &Store, out: &mut Output) -> Result {
    let pins = store.reader()?.pins();
    out.begin_list();
    pins.iter().try_for_each(|pin| out.row(&Row::Pin(pin)))
}
