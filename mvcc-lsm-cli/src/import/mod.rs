//! `import`, in two steps so that a bad row changes nothing.
//!
//! First the whole input is read, checked and sorted into a temporary file, the `spool`, without
//! touching the database. Only then is the lock taken and the spool committed.

mod apply;
mod cells;
mod commit;
mod comparison;
mod dry_run;
mod fields;
mod floors;
mod format;
mod header;
mod json;
mod layout;
mod names;
mod neighbours;
mod overwrites;
mod range_deletes;
mod record;
mod repeats;
mod replace;
mod sorter;
mod spool;
mod spooler;
mod table;
mod targets;
mod unique;

use std::io::IsTerminal;

use mini_mvcc_lsm::KeyRange;

use crate::args::{Format, ImportArgs};
use crate::expiry_hold::ExpiryHold;
use crate::failure::{Failure, Kind, Result};
use crate::input::{Lines, Source, is_stdin};
use crate::notation::Notation;
use crate::output::{Output, Progress};
use crate::store::Store;
use crate::{keyspaces, undo};
use spool::Spool;
use spooler::Spooler;

pub fn run(args: &ImportArgs, store: &mut Store, out: &mut Output) -> Result {
    let prefix = out.notation.argument(args.prefix.as_deref().unwrap_or_default())?;
    if !args.dry_run {
        // Reading the file may take long.
        store.check_writable()?;
    }
    let source = Source::open(&args.file)?;
    let (name, is_a_file) = (source.name.display().to_string(), source.size.is_some());
    let spool = read(source, args, store.selected(), &prefix, out.notation).map_err(|failure| {
        Failure { message: format!("{name}: {}; nothing was imported", failure.message), ..failure }
    })?;
    spool.notes.iter().try_for_each(|note| out.note(note))?;
    if args.dry_run {
        return dry_run::run(args, &prefix, spool, store, out).map_err(|failure| {
            match failure.kind {
                // Another try would find a pipe empty, and report that nothing changes.
                Kind::Stale if !is_a_file => Failure { kind: Kind::Other("stale"), ..failure },
                _ => failure,
            }
        });
    }

    let db = store.create_or_open()?;
    let has_timestamps = spool.first.is_some_and(|first| first.ts.is_some());
    let hold = has_timestamps.then(|| ExpiryHold::new(&db));
    if has_timestamps {
        store.leave_next_timestamp_free();
    }
    apply::check_start(&db, &spool)?;
    let keyspaces = keyspaces::find_or_create_all(&db, spool.keyspaces(), out)?;
    if args.replace || spool.has_range_deletes {
        store.reclaim_at_close();
    }
    let replace = args.replace.then_some(&prefix[..]);
    let report = apply::commit_all(&db, &keyspaces, spool, replace, args, store, hold)?;
    out.number("ts", report.end)?;
    report.notes.iter().try_for_each(|note| out.note(note))?;
    if report.warnings.is_empty() {
        return Ok(());
    }
    report.warnings.iter().try_for_each(|warning| out.warn(warning))?;
    undo::hint(&db, &keyspaces, &KeyRange::prefix(prefix), report.start, store, out)
}

/// Reads and checks all of `source`, without touching the database.
pub fn read(
    mut source: Source,
    args: &ImportArgs,
    keyspace: Option<&str>,
    prefix: &[u8],
    notation: Notation,
) -> Result<Spool> {
    let typed = is_stdin(&args.file) && std::io::stdin().is_terminal();
    let progress =
        if typed { Progress::default() } else { Progress::bytes("reading", source.size) };
    if let Some(bar) = progress.bar() {
        source.reader = Box::new(bar.wrap_read(source.reader));
    }
    let mut lines = Lines::new(source.unpacked()?, args.encoding, notation.hex)?;
    let mut spooler = Spooler::new(keyspace, prefix, args.replace)?;
    read_rows(&mut lines, args, notation, &mut spooler)?;
    drop(progress);
    let mut spool = Progress::during("sorting", || spooler.finish())?;
    spool.notes.extend(lines.guess().map(str::to_owned));
    Ok(spool)
}

fn read_rows(
    lines: &mut Lines,
    args: &ImportArgs,
    notation: Notation,
    spooler: &mut Spooler<'_>,
) -> Result {
    for _ in 0..args.skip {
        let Some(line) = lines.next_line()? else { return Ok(()) };
        if args.key.is_none() {
            json::read_skipped(&line, notation, spooler)?;
        }
    }
    if format::is_an_array(args, &lines.peek(format::TELLING_BYTES)?) {
        return json::Reader::new(args, notation, spooler).read_document(lines);
    }
    let first = loop {
        match lines.next_line()? {
            Some(line) if line.is_blank() => {}
            Some(line) => break line,
            None => return Ok(()),
        }
    };
    match format::detect(args, &first)? {
        Some(Format::Json | Format::Jsonl) => {
            json::Reader::new(args, notation, spooler).read_lines(first, lines)
        }
        format => table::read(first, lines, format, args, notation, spooler),
    }
}
