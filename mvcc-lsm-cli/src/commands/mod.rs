//! What each command does.

mod bounds;
mod changes;
mod expiry_commits;
mod export;
mod keyspaces;
mod log;
mod maintenance;
mod past;
mod read;
mod recreated;
mod retention;
mod safety;
mod salvage;
mod scope;
mod state;
mod stats;
mod write;

use mini_mvcc_lsm::{KeyRange, Transaction};

pub use write::{Extent, in_keyspace};

use crate::args::{Command, RangeArgs};
use crate::failure::{Failure, Kind, Result};
use crate::output::Output;
use crate::store::Store;
use crate::text::quoted;

/// How often a reader starts over because a writer in another process removed a file under it.
const STALE_RETRIES: u32 = 20;

/// Runs `command`, within `txn` if the shell has one open.
pub fn run(
    command: &Command,
    store: &mut Store,
    out: &mut Output,
    mut txn: Option<&mut Transaction>,
) -> Result {
    if store.selected().is_some() && always_covers_the_database(command) {
        out.note("this command covers the whole database, not one keyspace")?;
    }
    let mut retries = 0..STALE_RETRIES;
    loop {
        match dispatch(command, store, out, txn.as_deref_mut()) {
            Err(Failure { kind: Kind::Stale, .. }) if retries.next().is_some() && out.retract() => {
            }
            ran => break ran.map_err(|failure| recreated::explain(failure, store))?,
        }
    }
    // A write within a transaction has no commit of its own to give its message to.
    match txn.zip(command.message()) {
        Some((txn, message)) if !matches!(command, Command::Revert { .. } | Command::Import(_)) => {
            Ok(txn.message(message)?)
        }
        _ => Ok(()),
    }
}

/// Whether a user who names a keyspace might wrongly expect `command` to keep to it.
fn always_covers_the_database(command: &Command) -> bool {
    matches!(
        command,
        Command::Flush
            | Command::ExpiryCommits { .. }
            | Command::Redate
            | Command::Verify
            | Command::Backup { .. }
            | Command::Salvage { .. }
    )
}

fn dispatch(
    command: &Command,
    store: &mut Store,
    out: &mut Output,
    txn: Option<&mut Transaction>,
) -> Result {
    match command {
        Command::Put(args) => write::put(args, store, txn, out),
        Command::Add(args) => write::add(args, store, txn, out),
        Command::Append { key, text, message } => {
            write::append(key, text, message.text(), store, txn, out)
        }
        Command::Delete(args) => write::delete(args, store, txn, out),
        Command::Get { key, at, raw } => {
            read::get(key, at.as_deref(), *raw, store, txn.as_deref(), out)
        }
        Command::Scan(args) => read::scan(args, store, txn.as_deref(), out),
        Command::Export(args) => export::run(args, store, txn.as_deref(), out),
        Command::Changes { scope, since, follow } => {
            changes::list(scope, since, *follow, store, out)
        }
        Command::Log { scope, limit, since } => {
            log::list(scope, *limit, since.as_deref(), store, out)
        }
        Command::History { key } => past::history(key, store, out),
        Command::Diff { old, new, scope, cells } => {
            past::diff(old, new.as_deref(), scope, *cells, store, out)
        }
        Command::Revert { at, scope, dry_run: true, cells, .. } => {
            past::preview_revert(at, scope, *cells, store, out)
        }
        Command::Import(args) if args.dry_run => crate::import::run(args, store, out),
        Command::Revert { .. } | Command::Import(_) | Command::DropKeyspace { .. }
            if txn.is_some() =>
        {
            Err(write::outside_transactions("this command makes a commit of its own"))
        }
        Command::Pin { .. }
        | Command::Unpin { .. }
        | Command::Retention { policy: Some(_), dry_run: false }
        | Command::Gc { .. }
        | Command::Redate
            if txn.is_some() =>
        {
            Err(write::outside_transactions("this command takes effect at once"))
        }
        Command::Revert { at, scope, dry_run: false, message, .. } => {
            past::revert(at, scope, message.text(), store, out)
        }
        Command::Import(args) => crate::import::run(args, store, out),
        Command::Pin { name, at } => past::pin(name, at.as_deref(), store, out),
        Command::Unpin { name } => past::unpin(name, store, out),
        Command::Pins => past::pins(store, out),
        Command::Keyspaces => keyspaces::list(store, out),
        Command::DropKeyspace { name, message } => {
            keyspaces::drop(name, message.text(), store, out)
        }
        Command::Retention { policy, dry_run } => retention::run(*policy, *dry_run, store, out),
        Command::ExpiryCommits { setting } => expiry_commits::run(*setting, store, out),
        Command::Flush => maintenance::flush(store, out),
        Command::Compact => maintenance::compact(store, out),
        Command::Gc { before } => maintenance::gc(before, store, out),
        Command::Redate => maintenance::redate(store, out),
        Command::Stats => stats::show(store, out),
        Command::Verify => safety::verify(store, out),
        Command::Backup { dir } => safety::backup(dir, store, out),
        Command::Salvage { dir } => salvage::run(dir, store, out),
    }
}

fn key_range(args: &RangeArgs, out: &mut Output) -> Result<KeyRange> {
    let range = args.to_range(out.notation)?;
    if range.is_empty() {
        out.note("the range is empty: --to must be above --from")?;
    }
    Ok(range)
}

/// A key for use in a message, in the notation that it was given in.
fn shown(key: &[u8], out: &Output) -> String {
    if out.notation.hex { quoted(hex::encode(key)) } else { quoted(key) }
}
