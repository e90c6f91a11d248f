//! Reading one state: `get` and `scan`.

use std::ffi::OsStr;

use mini_mvcc_lsm::Transaction;

use super::state::State;
use super::{key_range, shown};
use crate::args::ScanArgs;
use crate::failure::{Failure, Kind, Result};
use crate::interrupt;
use crate::output::{Output, Progress, Row};
use crate::store::Store;
use crate::text::in_keyspace;

pub fn get(
    key: &OsStr,
    at: Option<&str>,
    raw: bool,
    store: &Store,
    txn: Option<&Transaction>,
    out: &mut Output,
) -> Result {
    // The parser cannot see this conflict where --json comes before the command, or from the shell.
    if raw && out.notation.json {
        return Err(Failure::usage("--raw cannot be used with --json"));
    }
    let key = out.notation.argument(key)?;
    let state = State::open(at, store, txn, out)?;
    let Some(value) = state.get(&key)? else {
        let moment = match state {
            State::Snapshot(snapshot) if at.is_some() => format!(" at timestamp {}", snapshot.ts()),
            _ => String::new(),
        };
        return Err(Failure::new(
            Kind::NotFound,
            format!(
                "{} has no value{}{moment}",
                shown(&key, out),
                in_keyspace(store.keyspace_name())
            ),
        ));
    };
    out.value(&key, &value, raw)
}

pub fn scan(args: &ScanArgs, store: &Store, txn: Option<&Transaction>, out: &mut Output) -> Result {
    let range = key_range(&args.range, out)?;
    let state = State::open(args.at.as_deref(), store, txn, out)?;
    if args.count {
        let count = Progress::during("counting", || {
            selected_rows(state.keys(&range), args).try_fold(0, |count, key| key.map(|_| count + 1))
        })?;
        return out.number("count", count);
    }
    out.begin_list();
    if args.keys_only {
        return selected_rows(state.keys(&range), args)
            .try_for_each(|key| out.row(&Row::Key(&key?)));
    }
    selected_rows(state.scan(&range), args).try_for_each(|row| {
        let (key, value) = &row?;
        out.row(&Row::Entry { key, value })
    })
}

/// `rows` in the order and up to the limit that `args` give, until Ctrl-C.
fn selected_rows<T>(
    mut rows: impl DoubleEndedIterator<Item = mini_mvcc_lsm::Result<T>>,
    args: &ScanArgs,
) -> impl Iterator<Item = Result<T>> {
    let rows =
        std::iter::from_fn(move || if args.reverse { rows.next_back() } else { rows.next() });
    // A serializable scan counts as far as it is consumed, so nothing is read past the limit.
    let rows = rows.take(args.limit.unwrap_or(usize::MAX));
    rows.map(|row| interrupt::check().and(row.map_err(Failure::from)))
}
