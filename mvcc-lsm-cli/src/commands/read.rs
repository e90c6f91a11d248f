//! Reading one state: `get` and `scan`.

use std::ffi::OsStr;

use mini_mvcc_lsm::{Bytes, Keys, Transaction};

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
    let Some(version) = state.get(&key)? else {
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
    out.value(&key, &version, raw)
}

pub fn scan(args: &ScanArgs, store: &Store, txn: Option<&Transaction>, out: &mut Output) -> Result {
    let range = key_range(&args.range, out)?;
    let state = State::open(args.at.as_deref(), store, txn, out)?;
    if args.count {
        let count = Progress::during("counting", || {
            selected_keys(state.keys(&range), args).try_fold(0, |count, key| key.map(|_| count + 1))
        })?;
        return out.number("count", count);
    }
    out.begin_list();
    if args.keys_only {
        return selected_keys(state.keys(&range), args)
            .try_for_each(|key| out.row(&Row::Key(&key?)));
    }
    let mut rows = state.cursor(&range);
    for _ in 0..args.limit.unwrap_or(usize::MAX) {
        interrupt::check()?;
        if args.reverse { rows.prev() } else { rows.next() }?;
        let Some((key, value)) = rows.entry() else { break };
        out.row(&Row::Entry { key, value, expires: rows.expires_at() })?;
    }
    Ok(())
}

/// `keys` in the order and up to the limit that `args` give, until Ctrl-C.
fn selected_keys(mut keys: Keys, args: &ScanArgs) -> impl Iterator<Item = Result<Bytes>> {
    let keys =
        std::iter::from_fn(move || if args.reverse { keys.next_back() } else { keys.next() });
    // A serializable scan counts as far as it is consumed, so nothing is read past the limit.
    let keys = keys.take(args.limit.unwrap_or(usize::MAX));
    keys.map(|key| interrupt::check().and(key.map_err(Failure::from)))
}
