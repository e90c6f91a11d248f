//! `put` and `delete`.

use mini_mvcc_lsm::{Timestamp, Transaction, WriteBatch};

use super::key_range;
use crate::args::{DeleteArgs, PutArgs};
use crate::failure::{Failure, Result};
use crate::input::Source;
use crate::output::Output;
use crate::store::Store;

pub fn put(
    args: &PutArgs,
    store: &mut Store,
    txn: Option<&mut Transaction>,
    out: &mut Output,
) -> Result {
    let key = out.notation.argument(&args.key)?;
    let value = match &args.file {
        Some(path) => Source::open(path)?.read_value()?,
        None => out.notation.argument(args.value.as_deref().unwrap_or_default())?,
    };
    match within(txn, args.at)? {
        Some(txn) => Ok(txn.put(key, value)?),
        None => commit(args.at, store, out, |batch| batch.put(key, value)),
    }
}

pub fn delete(
    args: &DeleteArgs,
    store: &mut Store,
    txn: Option<&mut Transaction>,
    out: &mut Output,
) -> Result {
    let txn = within(txn, args.at)?;
    if let Some(key) = &args.key {
        let key = out.notation.argument(key)?;
        return match txn {
            Some(txn) => Ok(txn.delete(key)?),
            None => commit(args.at, store, out, |batch| batch.delete(key)),
        };
    }
    let range = key_range(&args.range, out)?;
    store.reclaim_at_close();
    match txn {
        Some(txn) => Ok(txn.delete_range(range)?),
        None => commit(args.at, store, out, |batch| batch.delete_range(range)),
    }
}

pub fn outside_transactions(reason: &str) -> Failure {
    Failure::usage(format!("{reason}, so it cannot be part of a transaction"))
        .hint("`commit` or `rollback` first")
}

fn within(
    txn: Option<&mut Transaction>,
    at: Option<Timestamp>,
) -> Result<Option<&mut Transaction>> {
    if txn.is_some() && at.is_some() {
        Err(outside_transactions("a write with --at makes a commit of its own"))
    } else {
        Ok(txn)
    }
}

fn commit(
    at: Option<Timestamp>,
    store: &mut Store,
    out: &mut Output,
    fill: impl FnOnce(&mut WriteBatch) -> &mut WriteBatch,
) -> Result {
    let mut batch = WriteBatch::new();
    fill(&mut batch);
    let db = store.create_or_open()?;
    let ts = match at {
        Some(ts) => db.write_at(batch, ts),
        None => db.write(batch),
    };
    out.number("ts", ts?)
}
