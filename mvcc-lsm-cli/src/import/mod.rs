//! `import`, in two steps so that a bad row changes nothing.
//!
//! First the whole input is read, checked and sorted into a temporary file, the `spool`, without
//! touching the database. Only then is the lock taken and the spool committed.

mod apply;
mod cells;
mod commit;
mod fields;
mod floors;
mod header;
mod jsonl;
mod record;
mod replace;
mod sorter;
mod spool;
mod spooler;
mod table;
mod targets;

use std::io::IsTerminal;

use mini_mvcc_lsm::KeyRange;

use crate::args::{Format, ImportArgs};
use crate::expiry_hold::ExpiryHold;
use crate::failure::{Failure, Result};
use crate::input::{Line, Lines, Source, is_stdin};
use crate::keyspaces;
use crate::notation::Notation;
use crate::output::{Output, Progress};
use crate::store::Store;
use spool::Spool;
use spooler::Spooler;

pub fn run(args: &ImportArgs, store: &mut Store, out: &mut Output) -> Result {
    let prefix = out.notation.argument(args.prefix.as_deref().unwrap_or_default())?;
    let source = Source::open(&args.file)?;
    let name = source.name.display().to_string();
    let spool = read(source, args, store.selected(), &prefix, out.notation).map_err(|failure| {
        Failure { message: format!("{name}: {}; nothing was imported", failure.message), ..failure }
    })?;
    spool.notes.iter().try_for_each(|note| out.note(note))?;

    let db = store.create_or_open()?;
    let has_timestamps = spool.first.is_some_and(|first| first.ts.is_some());
    let hold = has_timestamps.then(|| ExpiryHold::new(&db));
    if has_timestamps {
        store.leave_next_timestamp_free();
    }
    apply::check_start(&db, &spool)?;
    // A file with no rows writes nothing, and creates only the keyspaces that it lists.
    let targets = spool.targets.iter().filter(|_| spool.first.is_some() || spool.knows_keyspaces);
    let names = targets.map(|target| target.name.as_str());
    let keyspaces = keyspaces::find_or_create_all(&db, names, out)?;
    if args.replace || spool.has_range_deletes {
        store.reclaim_at_close();
    }
    let replace = args.replace.then(|| KeyRange::prefix(&prefix));
    let (ts, notes) = apply::commit_all(&db, &keyspaces, spool, replace, args.ttl, hold)?;
    out.number("ts", ts)?;
    notes.iter().try_for_each(|note| out.note(note))
}

fn read(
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
    let mut lines = Lines::new(source, args.encoding, notation.hex)?;
    let mut spooler = Spooler::new(keyspace, prefix, args.replace)?;
    if let Some(first) = first_line(&mut lines, args, notation, &mut spooler)? {
        match format(args, &first) {
            Some(Format::Jsonl) => jsonl::read(first, &mut lines, args, notation, &mut spooler)?,
            format => table::read(first, &mut lines, format, args, notation, &mut spooler)?,
        }
    }
    drop(progress);
    let mut spool = Progress::during("sorting", || spooler.finish())?;
    spool.notes.extend(lines.guess().map(str::to_owned));
    Ok(spool)
}

fn first_line(
    lines: &mut Lines,
    args: &ImportArgs,
    notation: Notation,
    spooler: &mut Spooler<'_>,
) -> Result<Option<Line>> {
    while let Some(line) = lines.next_line()? {
        if line.number > args.skip && !line.is_blank() {
            return Ok(Some(line));
        }
        if args.key.is_none() {
            jsonl::read_skipped(&line, notation, spooler)?;
        }
    }
    Ok(None)
}

/// By the flags, the first line or the file's name. `None` is a table for want of anything better.
fn format(args: &ImportArgs, first: &Line) -> Option<Format> {
    let text: String = first.text.chars().filter(|c| !c.is_whitespace()).take(2).collect();
    let extension = args.file.extension().unwrap_or_default().to_ascii_lowercase();
    args.format.or(match extension.to_str() {
        _ if args.delimiter.is_some() => Some(Format::Csv),
        _ if ["{\"", "{}", "{", "[{", "["].contains(&text.as_str()) => Some(Format::Jsonl),
        Some("jsonl" | "ndjson" | "json") => Some(Format::Jsonl),
        Some("csv") => Some(Format::Csv),
        Some("tsv" | "tab") => Some(Format::Tsv),
        _ => text.starts_with('{').then_some(Format::Jsonl),
    })
}
