//! `put`, `add`, `append` and `delete`.
//!
//! A write creates its keyspace, which cannot be undone. So whatever could refuse a write into an
//! absent keyspace is checked first.

use std::ffi::OsStr;
use std::ops::Bound;

use mini_mvcc_lsm::{
    BatchOn, Db, Error, KeyRange, Keyspace, MAX_KEY_BYTES, MAX_VALUE_BYTES, Timestamp, Transaction,
    TransactionOn, WriteBatch,
};
use serde_json::json;

use super::{key_range, shown};
use crate::args::{AddArgs, DeleteArgs, PutArgs};
use crate::failure::{Failure, Result};
use crate::input::{Source, check_size};
use crate::output::Output;
use crate::store::Store;
use crate::text::{DEFAULT_KEYSPACE, UNLOGGED_MESSAGE};
use crate::{keyspaces, undo};

/// As much of a write or a lock as decides whether an empty keyspace would take it.
#[derive(Clone, Copy)]
pub struct Extent {
    key_bytes: usize,
    value_bytes: usize,
    writes_nothing: bool,
}

impl Extent {
    pub fn of(key: &[u8], value: &[u8]) -> Self {
        Self { key_bytes: key.len(), value_bytes: value.len(), writes_nothing: false }
    }

    fn of_range(range: &KeyRange) -> Self {
        // An end may be the longest key and a zero.
        let end = range.end().map_or(&[][..], |end| end.strip_suffix(&[0]).unwrap_or(end));
        let key_bytes = range.start().len().max(end.len());
        Self { key_bytes, value_bytes: 0, writes_nothing: range.is_empty() }
    }
}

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
    let extent = Extent::of(&key, &value);
    let Some(txn) = within(txn, args.at)? else {
        return commit(extent, args.at, args.message.text(), store, out, |mut batch| {
            match args.ttl {
                Some(ttl) => batch.put_expiring(key, value, ttl),
                None => batch.put(key, value),
            };
        });
    };
    let mut txn = in_keyspace(txn, extent, store, out)?;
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
    let extent = Extent::of(&key, &[]);
    if let Some(txn) = txn {
        let mut txn = in_keyspace(txn, extent, store, out)?;
        return Ok(match args.ttl {
            Some(ttl) => txn.add_expiring(key, args.amount, ttl),
            None => txn.add(key, args.amount),
        }?);
    }
    let (db, keyspace) = open_for(extent, None, store, out)?;
    let (sum, ts) = match (args.message.text(), args.ttl) {
        ("", Some(ttl)) => keyspace.add_expiring(key, args.amount, ttl)?,
        ("", None) => keyspace.add(key, args.amount)?,
        _ => add_with_message(&db, &keyspace, &key, args)?,
    };
    out.report(sum, &json!({ "value": sum, "ts": ts }))
}

/// Only a batch takes a message, and it does not tell the sum.
fn add_with_message(
    db: &Db,
    keyspace: &Keyspace,
    key: &[u8],
    args: &AddArgs,
) -> Result<(i64, Timestamp)> {
    let mut batch = WriteBatch::new();
    let mut on = batch.message(args.message.text()).on(keyspace);
    match args.ttl {
        Some(ttl) => on.add_expiring(key, args.amount, ttl),
        None => on.add(key, args.amount),
    };
    // A feed keeps the commit readable, whatever the retention.
    let _held = keyspace.changes(.., db.latest_ts())?;
    let ts = db.write(batch)?;
    let sum = keyspace.get_at(key, ts)?.and_then(|sum| str::from_utf8(&sum).ok()?.parse().ok());
    let expired = || {
        Failure::other(
            "failed",
            format!("the sum was committed at timestamp {ts}, and expired at once"),
        )
    };
    Ok((sum.ok_or_else(expired)?, ts))
}

pub fn append(
    key: &OsStr,
    text: &OsStr,
    message: &str,
    store: &mut Store,
    txn: Option<&mut Transaction>,
    out: &mut Output,
) -> Result {
    let (key, text) = (out.notation.argument(key)?, out.notation.argument(text)?);
    let extent = Extent::of(&key, &text);
    match txn {
        Some(txn) => Ok(in_keyspace(txn, extent, store, out)?.append(key, text)?),
        None => commit(extent, None, message, store, out, |mut batch| {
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
        let extent = Extent::of(&key, &[]);
        if let Some(txn) = txn {
            return Ok(in_keyspace(txn, extent, store, out)?.delete(key)?);
        }
        let only_the_key = (Bound::Included(key.clone()), Bound::Included(key.clone()));
        let had_a_value = has_keys(&only_the_key.into(), store)?;
        commit(extent, args.at, args.message.text(), store, out, |mut batch| {
            batch.delete(&key);
        })?;
        if had_a_value {
            return Ok(());
        }
        let key = shown(&key, out);
        return out
            .note(format!("{key} had no value; --prefix deletes the keys that begin with a text"));
    }
    let range = key_range(&args.range, out)?;
    let extent = Extent::of_range(&range);
    store.reclaim_at_close();
    if let Some(txn) = txn {
        return Ok(in_keyspace(txn, extent, store, out)?.delete_range(range)?);
    }
    let (db, had_keys) = (store.create_or_open()?, has_keys(&range, store)?);
    let before = db.latest_ts();
    commit(extent, args.at, args.message.text(), store, out, |mut batch| {
        batch.delete_range(&range);
    })?;
    if had_keys && range.start().is_empty() && range.end().is_none() {
        // A script whose variable is not set gives `--prefix ''`.
        out.warn("the range has no bounds, so every key of the keyspace is deleted")?;
        undo::hint(&db, &[store.keyspace(&db)?], &range, before, store, out)?;
    } else if !had_keys && !range.is_empty() {
        out.note("the range had no keys")?;
    }
    Ok(())
}

/// A key that cannot be read counts, since deleting it must still work.
fn has_keys(range: &KeyRange, store: &mut Store) -> Result<bool> {
    let keyspace = store.create_or_open()?.find_keyspace(store.keyspace_name());
    Ok(keyspace.is_some_and(|keyspace| keyspace.keys(range).next().is_some()))
}

pub fn outside_transactions(reason: &str) -> Failure {
    Failure::usage(format!("{reason}, so it cannot be part of a transaction"))
        .hint("`commit` or `rollback` first")
}

/// `txn`, aimed at the command's keyspace for a write or a lock.
pub fn in_keyspace<'a>(
    txn: &'a mut Transaction,
    extent: Extent,
    store: &mut Store,
    out: &mut Output,
) -> Result<TransactionOn<&'a mut Transaction>> {
    let (_, keyspace) = open_for(extent, None, store, out)?;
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
    extent: Extent,
    at: Option<Timestamp>,
    message: &str,
    store: &mut Store,
    out: &mut Output,
    fill: impl FnOnce(BatchOn<'_>),
) -> Result {
    let (db, keyspace) = open_for(extent, at, store, out)?;
    let mut batch = WriteBatch::new();
    fill(batch.message(message).on(&keyspace));
    let ts = match at {
        Some(ts) => {
            store.leave_next_timestamp_free();
            db.write_at(batch, ts)
        }
        None => db.write(batch),
    };
    out.number("ts", ts?)?;
    if extent.writes_nothing && !message.is_empty() {
        out.note(UNLOGGED_MESSAGE)?;
    }
    Ok(())
}

/// The database and the keyspace to write into. The keyspace is created only if the write will be made.
fn open_for(
    extent: Extent,
    at: Option<Timestamp>,
    store: &mut Store,
    out: &mut Output,
) -> Result<(Db, Keyspace)> {
    let (db, name) = (store.create_or_open()?, store.keyspace_name());
    if let Some(keyspace) = db.find_keyspace(name) {
        return Ok((db, keyspace));
    }
    check_size("key", extent.key_bytes, MAX_KEY_BYTES)?;
    check_size("value", extent.value_bytes, MAX_VALUE_BYTES)?;
    check_timestamp(at, db.latest_ts())?;
    // Writing nothing comes to the same in any keyspace.
    let name = if extent.writes_nothing { DEFAULT_KEYSPACE } else { name };
    let keyspace = keyspaces::find_or_create(&db, name, out)?;
    Ok((db, keyspace))
}

fn check_timestamp(at: Option<Timestamp>, latest: Timestamp) -> Result {
    match at {
        Some(ts) if ts <= latest => Err(Failure::timestamp_taken(ts, latest)),
        None if latest == Timestamp::MAX => Err(Error::TimestampsExhausted.into()),
        _ => Ok(()),
    }
}
