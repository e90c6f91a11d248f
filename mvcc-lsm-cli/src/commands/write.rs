//! `put`, `add`, `append` and `delete`.

use std::ffi::OsStr;

use mini_mvcc_lsm::{BatchOn, Timestamp, Transaction, TransactionOn, WriteBatch};
use serde_json::json;

use super::key_range;
use crate::args::{AddArgs, DeleteArgs, PutArgs};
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
    let Some(txn) = within(txn, args.at)? else {
        return commit(args.at, store, out, |mut batch| {
            match args.ttl {
                Some(ttl) => batch.put_expiring(key, value, ttl),
                None => batch.put(key, value),
            };
        });
    };
    let mut txn = in_keyspace(txn, store, out)?;
    Ok(match args.ttl {
        Some(ttl) => txn.put_expiring(key, value, ttl),
        None => txn.put(key, value),
    }?)
}

pub fn add(
    args: &AddArgs,
    store: &mut Store,
    txn: Option<&mut Transaction>,
    out: &mut Output,
) -> Result {
    let key = out.notation.argument(&args.key)?;
    if let Some(txn) = txn {
        let mut txn = in_keyspace(txn, store, out)?;
        return Ok(match args.ttl {
            Some(ttl) => txn.add_expiring(key, args.amount, ttl),
            None => txn.add(key, args.amount),
        }?);
    }
    let (_, keyspace) = store.create_or_open_keyspace(out)?;
    let (sum, ts) = match args.ttl {
        Some(ttl) => keyspace.add_expiring(key, args.amount, ttl),
        None => keyspace.add(key, args.amount),
    }?;
    out.report(sum, &json!({ "value": sum, "ts": ts }))
}

pub fn append(
    key: &OsStr,
    text: &OsStr,
    store: &mut Store,
    txn: Option<&mut Transaction>,
    out: &mut Output,
) -> Result {
    let (key, text) = (out.notation.argument(key)?, out.notation.argument(text)?);
    match txn {
        Some(txn) => Ok(in_keyspace(txn, store, out)?.append(key, text)?),
        None => commit(None, store, out, |mut batch| {
            batch.append(key, text);
        }),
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
            Some(txn) => Ok(in_keyspace(txn, store, out)?.delete(key)?),
            None => commit(args.at, store, out, |mut batch| {
                batch.delete(key);
            }),
        };
    }
    let range = key_range(&args.range, out)?;
    store.reclaim_at_close();
    match txn {
        Some(txn) => Ok(in_keyspace(txn, store, out)?.delete_range(range)?),
        None => commit(args.at, store, out, |mut batch| {
            batch.delete_range(range);
        }),
    }
}

pub fn outside_transactions(reason: &str) -> Failure {
    Failure::usage(format!("{reason}, so it cannot be part of a transaction"))
        .hint("`commit` or `rollback` first")
}

/// `txn`, aimed at the command's keyspace for a write or a lock.
pub fn in_keyspace<'a>(
    txn: &'a mut Transaction,
    store: &mut Store,
    out: &mut Output,
) -> Result<TransactionOn<&'a mut Transaction>> {
    let (_, keyspace) = store.create_or_open_keyspace(out)?;
    Ok(txn.on_mut(&keyspace))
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
    fill: impl FnOnce(BatchOn<'_>),
) -> Result {
    let (db, keyspace) = store.create_or_open_keyspace(out)?;
    let mut batch = WriteBatch::new();
    fill(batch.on(&keyspace));
    let ts = match at {
        Some(ts) => {
            store.leave_next_timestamp_free();
            db.write_at(batch, ts)
        }
        None => db.write(batch),
    };
    out.number("ts", ts?)
}
