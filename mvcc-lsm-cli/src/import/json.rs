//! Reading JSON: rows as `export` writes them, or any objects with `--key`.
//!
//! A file is taken for JSON Lines until a row goes on past its line.

use serde::de::IgnoredAny;

use super::fields::{Fields, parse};
use super::names::Naming;
use super::spool::Stamp;
use super::spooler::Spooler;
use super::unique::UniqueColumns;
use crate::args::ImportArgs;
use crate::failure::{Failure, Result};
use crate::input::{JsonRows, Line, Lines};
use crate::notation::Notation;
use crate::output::EXPORT_FORMAT;
use crate::text::quoted;

/// The field that marks a format row. Release 0.1.0 refuses such a row, so it cannot misread the rest.
const FORMAT_FIELD: &str = "export_format";

/// The fields that release 0.1.0 ignores, and the format row after which each counts.
const AFTER_HEADER: [(&str, &str); 3] = [
    ("keyspace", "of `export --all-keyspaces`"),
    ("expires", "{\"export_format\":2}"),
    ("message", "{\"export_format\":2}"),
];

pub struct Reader<'a, 'b> {
    args: &'a ImportArgs,
    notation: Notation,
    spooler: &'a mut Spooler<'b>,
    noted_extra: bool,
    noted_fields: [bool; AFTER_HEADER.len()],
}

impl<'a, 'b> Reader<'a, 'b> {
    pub fn new(args: &'a ImportArgs, notation: Notation, spooler: &'a mut Spooler<'b>) -> Self {
        Self { args, notation, spooler, noted_extra: false, noted_fields: Default::default() }
    }

    /// Reads a row a line.
    pub fn read_lines(mut self, first: Line, lines: &mut Lines) -> Result {
        let is_an_array = first.text.trim_start().starts_with('[');
        let mut next = Some(first);
        while let Some(line) = next {
            let row = if line.is_blank() { Ok(()) } else { self.read_row(line.number, &line.text) };
            if row.is_err() && (is_an_array || is_unfinished(&line.text)) {
                lines.unread(line);
                return self.read_document(lines);
            }
            row.map_err(|failure| failure.at_line(line.number))?;
            drop(line);
            next = lines.next_line()?;
        }
        Ok(())
    }

    /// Reads an array of rows, or rows of several lines each.
    pub fn read_document(mut self, lines: &mut Lines) -> Result {
        self.spooler.can_skip_lines = false;
        let mut rows = JsonRows::new(lines);
        while let Some((place, text)) = rows.next_row()? {
            self.read_row(place.line, &text).map_err(|failure| place.locate(failure))?;
        }
        Ok(())
    }

    fn read_row(&mut self, line: u64, text: &str) -> Result {
        let spooler = &mut *self.spooler;
        let mut fields =
            Fields { unread: parse(text)?, notation: self.notation, naming: Naming::of(self.args) };
        if let Some(key) = &self.args.key {
            return read_object(line, text, &mut fields, key, self.args.value.as_deref(), spooler);
        }
        let message = if spooler.has_header() { fields.text("message")? } else { None };
        read_exported(line, &mut fields, spooler)?;
        message.map_or(Ok(()), |message| spooler.set_message(message))?;
        for ((name, header), noted) in AFTER_HEADER.iter().zip(&mut self.noted_fields) {
            if !spooler.has_header() && fields.unread.remove(*name).is_some() && !*noted {
                spooler.notes.push(format!(
                    "\"{name}\" is ignored, as on line {line}: it counts only after the format row {header}"
                ));
                *noted = true;
            }
        }
        if let Some(extra) = fields.unread.keys().next().filter(|_| !self.noted_extra) {
            let extra = quoted(extra);
            spooler
                .notes
                .push(format!("unknown fields are ignored, such as {extra} on line {line}"));
            self.noted_extra = true;
        }
        Ok(())
    }
}

/// Whether a line is the valid start of an object.
fn is_unfinished(line: &str) -> bool {
    line.trim_start().starts_with('{')
        && serde_json::from_str::<IgnoredAny>(line).is_err_and(|error| error.is_eof())
}

fn read_exported(line: u64, fields: &mut Fields<'_>, spooler: &mut Spooler<'_>) -> Result {
    let stamp = Stamp { line, ts: fields.number("ts")?, time: fields.time()? };
    if stamp.ts == Some(0) {
        return Err(Failure::bad_input("\"ts\" is 0, but timestamps start at 1"));
    }
    let keyspace = if spooler.has_header() { fields.text("keyspace")? } else { None };
    let keyspace = keyspace.as_deref();
    if let Some(key) = fields.key("key")? {
        // That reads the commit's values back, which should not be held beside this row's.
        spooler.close_commit_before(stamp)?;
        let value = fields.bytes("value")?.ok_or_else(|| {
            Failure::bad_input("the row has no \"value\"")
                .hint("a delete has \"value\":null; --key key stores each whole object")
        })?;
        let expires = if spooler.has_header() { fields.deadline()? } else { None };
        if value.is_none() && expires.is_some() {
            return Err(Failure::bad_input("the row is a delete, which cannot have \"expires\"")
                .hint("to let a key expire, give its value too"));
        }
        return spooler.write(stamp, keyspace, key, value, expires);
    }
    match (fields.bytes("delete_from")?, fields.bytes("delete_to")?) {
        (Some(start), Some(end)) => spooler.delete_range(stamp, keyspace, start, end),
        (None, None) => match (fields.number("oldest_ts")?, fields.number("latest_ts")?) {
            (Some(floor), None) => spooler.set_floor(line, keyspace, floor),
            (None, Some(latest)) => spooler.reach(Stamp { ts: Some(latest), ..stamp }),
            _ if fields.unread.contains_key(FORMAT_FIELD) => read_header(fields, spooler),
            _ if fields.unread.contains_key("drop_keyspace") => {
                Err(Failure::bad_input("the row drops a keyspace, which an import never does")
                    .hint("remove the row and use `mvcc-lsm drop-keyspace`, or make the file with `mvcc-lsm export --history --all-keyspaces`"))
            }
            _ => Err(fields.missing_key("key")),
        },
        _ => Err(Failure::bad_input("a range delete needs both \"delete_from\" and \"delete_to\"")
            .hint("null is an open end")),
    }
}

/// Reads a line that `--skip` passes over, if it is a format row. An import that is taken up again
/// after an interruption needs it as much as the first try did.
pub fn read_skipped(line: &Line, notation: Notation, spooler: &mut Spooler<'_>) -> Result {
    let is_of_a_write = |field: &String| {
        let field = field.trim_end_matches("_base64");
        ["key", "delete_from"].iter().any(|name| Naming::BuiltIn.matches(field, name))
    };
    let row = line.text.contains(FORMAT_FIELD).then(|| parse(&line.text));
    match row {
        Some(Ok(unread))
            if unread.contains_key(FORMAT_FIELD) && !unread.keys().any(is_of_a_write) =>
        {
            read_header(&mut Fields { unread, notation, naming: Naming::BuiltIn }, spooler)
                .map_err(|failure| failure.at_line(line.number))
        }
        _ => Ok(()),
    }
}

fn read_header(fields: &mut Fields<'_>, spooler: &mut Spooler<'_>) -> Result {
    let format = fields.number(FORMAT_FIELD)?;
    if format != Some(EXPORT_FORMAT) {
        return Err(Failure::bad_input(format!(
            "\"{FORMAT_FIELD}\" is not {EXPORT_FORMAT}, the only one that this release reads"
        ))
        .hint(if format > Some(EXPORT_FORMAT) {
            "install a newer mvcc-lsm"
        } else {
            "a format row is {\"export_format\":2}; mend the row, or remove it"
        }));
    }
    let misshapen = || {
        Failure::bad_input("\"keyspaces\" is not a list of objects with a \"name\"")
            .hint("an entry looks like {\"name\":\"orders\",\"oldest_ts\":100}")
    };
    let Some(list) = fields.take("keyspaces") else {
        spooler.accept_header();
        return Ok(());
    };
    let entries: Vec<_> = serde_json::from_str(list).map_err(|_| misshapen())?;
    let keyspaces = entries.into_iter().map(|unread| {
        let mut entry = Fields { unread, ..*fields };
        Ok((entry.text("name")?.ok_or_else(misshapen)?, entry.number("oldest_ts")?))
    });
    spooler.declare(keyspaces.collect::<Result<_>>()?)
}

fn read_object(
    line: u64,
    text: &str,
    fields: &mut Fields<'_>,
    key_name: &str,
    value_name: Option<&str>,
    spooler: &mut Spooler<'_>,
) -> Result {
    let key = fields.key(key_name)?.ok_or_else(|| fields.missing_key(key_name))?;
    let others = &fields.unread;
    let unique =
        spooler.unique.get_or_insert_with(|| UniqueColumns::among(others.keys().enumerate()));
    unique.add_row(|_, name| {
        let json = others.get(name)?.get();
        (json != "null" && !json.starts_with(['{', '['])).then(|| json.trim_matches('"'))
    });
    let value = match value_name {
        // A name that only looks like the key's may be that of another field.
        Some(name) if Naming::BuiltIn.matches(name, key_name) => key.clone(),
        Some(name) => match fields.bytes(name)? {
            Some(value) => value.unwrap_or_else(|| "null".into()),
            None if Naming::Typed.matches(name, key_name) => key.clone(),
            None => return Err(fields.missing(name)),
        },
        None => text.trim().into(),
    };
    spooler.write(Stamp::at_line(line), None, key, Some(value), None)
}
