//! Looking back and going back: `history`, `diff`, `revert` and pins.

use std::ffi::OsStr;

use mini_mvcc_lsm::{Difference, HistoryEntry, Log, Pin, Snapshot, Timestamp};

use super::bounds::note_on_moments;
use super::scope::Scope;
use super::shown;
use crate::args::ScopeArgs;
use crate::diff_list::DiffList;
use crate::failure::{Failure, Kind, Result};
use crate::interrupt;
use crate::output::{Output, Progress, Row};
use crate::store::Store;
use crate::text::{UNLOGGED_MESSAGE, counted, grouped, in_keyspace, shell_word};
use crate::undo;
use crate::when::{self, Moment};

const REVERT_ADVICE: &str = "a revert takes back all that came after --at";

pub fn history(key: &OsStr, store: &Store, out: &mut Output) -> Result {
    let key = &out.notation.argument(key)?;
    let keyspace = store.keyspace(&store.reader()?)?;
    let mut found = false;
    out.begin_list();
    for entry in keyspace.history(key) {
        interrupt::check()?;
        match entry? {
            HistoryEntry::Version { ts, time, value, expires_at: expires, .. } => {
                found = true;
                let (commit, value) = ((ts, time), value.as_deref());
                out.row(&Row::Version { commit, key, value, expires })?;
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
    cells: bool,
    store: &Store,
    out: &mut Output,
) -> Result {
    let scope = Scope::to_read(args, store, out)?;
    note_on_moments(args, &scope, "two moments are given as in `diff 1 2`", out)?;
    let old = scope.moment_to_read(Some(old), out).map_err(|failure| hint_at_span(failure, old))?;
    let new = scope.moment_to_read(new, out)?;
    list_differences(&scope, &scope.snapshot(old)?, &scope.snapshot(new)?, |_| true, cells, out)?;
    scope.note_left_out("diff", out)
}

/// For a moment that names none because it is written as git writes two: `1..3`.
fn hint_at_span(failure: Failure, when: &str) -> Failure {
    match when.split_once("..") {
        Some((old, new))
            if !old.is_empty() && matches!(failure.code(), "usage" | "no_such_pin") =>
        {
            let new = Some(new.trim_start_matches('.')).filter(|new| !new.is_empty());
            let (old, new) = (shell_word(old), shell_word(new.unwrap_or("now")));
            failure.hint(format!("give the two moments as two words: `diff {old} {new}`"))
        }
        _ => failure,
    }
}

pub fn preview_revert(
    at: &str,
    args: &ScopeArgs,
    cells: bool,
    store: &Store,
    out: &mut Output,
) -> Result {
    let scope = Scope::to_read(args, store, out)?;
    note_on_moments(args, &scope, REVERT_ADVICE, out)?;
    let ts = scope.ts_to_act_on(at, out)?;
    let past = scope.snapshot(Moment::of_commit(ts))?;
    let present = scope.snapshot(Moment::present(&scope.db))?;
    let now = present.time()?;
    // A revert does not write a value that has expired since over nothing.
    let is_written = |difference: &Difference| {
        difference.old.is_some() || difference.new_expires_at.is_none_or(|deadline| deadline > now)
    };
    let count = list_differences(&scope, &present, &past, is_written, cells, out)?;
    if count == 0 {
        out.note(nothing_differs(&scope, ts))?;
    }
    out.note(format!(
        "a revert to timestamp {ts} would change {}; nothing was written",
        counted(count, "key")
    ))?;
    scope.note_left_out("revert", out)
}

/// Lists the differences that are `wanted`, and counts them.
fn list_differences(
    scope: &Scope,
    old: &Snapshot,
    new: &Snapshot,
    wanted: impl Fn(&Difference) -> bool,
    cells: bool,
    out: &mut Output,
) -> Result<u64> {
    let mut list = DiffList::begin(cells, out);
    for (keyspace, range) in scope.ranges() {
        for difference in old.on(keyspace).diff(range, new)? {
            interrupt::check()?;
            let difference = difference?;
            if wanted(&difference) {
                list.print(scope.label(keyspace.name()), &(&difference).into(), out)?;
            }
        }
    }
    list.finish(out)
}

pub fn revert(
    at: &str,
    args: &ScopeArgs,
    message: &str,
    store: &mut Store,
    out: &mut Output,
) -> Result {
    let scope = Scope::to_write(args, store, out)?;
    note_on_moments(args, &scope, REVERT_ADVICE, out)?;
    let ts = scope.ts_to_act_on(at, out)?;
    let before = scope.db.latest_ts();
    // A feed keeps the commit in the log, whatever the retention.
    let _held = scope.changes(before)?;
    let committed = Progress::during("reverting", || scope.revert(ts, message))?;
    out.number("ts", committed)?;
    let writes =
        Progress::during("counting", || writes_of(scope.db.log_in(scope.ranges())?, committed));
    match writes {
        Ok((0, 0)) => {
            out.note(nothing_differs(&scope, ts))?;
            if !message.is_empty() {
                out.note(UNLOGGED_MESSAGE)?;
            }
        }
        Ok((puts, deletes)) => {
            let reach = match (scope.range.start(), scope.range.end()) {
                ([], None) => "; without a range it covers every key, and so other tables too",
                _ => "",
            };
            let (wrote, deleted) = (counted(puts, "key"), grouped(deletes));
            out.note(format!("the revert wrote {wrote} and deleted {deleted}{reach}"))?;
            if deletes > 0 {
                undo::hint(&scope.db, &scope.keyspaces, &scope.range, before, store, out)?;
            }
        }
        Err(error) => out.note(format!("the revert is made, but cannot be counted: {error}"))?,
    }
    scope.note_left_out("revert", out)
}

/// Why a revert to `ts` has nothing to write, as far as that can be told.
fn nothing_differs(scope: &Scope, ts: Timestamp) -> String {
    let has_keys = scope.ranges().any(|(keyspace, range)| keyspace.keys(range).next().is_some());
    let cause = if has_keys { "" } else { ": the range has no keys" };
    format!("nothing differs from timestamp {ts}, so there is nothing to revert{cause}")
}

/// The puts and deletes of the commit at `ts`, which is the last that can have written any.
fn writes_of(mut log: Log, ts: Timestamp) -> mini_mvcc_lsm::Result<(u64, u64)> {
    let entry = log.next().transpose()?.filter(|entry| entry.ts == ts);
    Ok(entry.map_or((0, 0), |entry| (entry.puts, entry.deletes)))
}

pub fn pin(name: &str, at: Option<&str>, store: &mut Store, out: &mut Output) -> Result {
    Pin::check_name(name)?;
    let Some(at) = at else {
        // A job that pins before it writes must work on its first day too. Every keyspace has the
        // latest commit, and one that is created later is empty there, so none needs creating.
        let db = store.create_or_open()?;
        let ts = db.latest_ts();
        db.pin(name, ts)?;
        return out.number("ts", ts);
    };
    let db = store.writer()?;
    let keyspace = store.keyspace(&db)?;
    let ts = when::to_act_on(&db, &keyspace, at, out)?;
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
