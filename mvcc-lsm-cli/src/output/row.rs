//! The rows of lists, as a line of tab-separated text and as a JSON object.

use std::time::SystemTime;

use anstyle::{AnsiColor, Style};
use mini_mvcc_lsm::{KeyRange, LogEntry, Pin, Timestamp};
use serde_json::{Value, json};

use super::{FieldDiff, KeyDiff, Object};
use crate::text::{Sink, escape, escaped, hex_pieces, time_text};

/// The version that an export's format row gives. A file without one is of version 1.
pub const EXPORT_FORMAT: u64 = 2;

pub enum Row<'a> {
    Key(&'a [u8]),
    Entry {
        key: &'a [u8],
        value: &'a [u8],
        expires: Deadline,
    },
    /// A put or a delete among those of many keys.
    Write {
        commit: Commit,
        key: &'a [u8],
        value: Option<&'a [u8]>,
        expires: Deadline,
    },
    /// The same in one key's history, whose text does not repeat the key.
    Version {
        commit: Commit,
        key: &'a [u8],
        value: Option<&'a [u8]>,
        expires: Deadline,
    },
    RangeDelete {
        commit: Commit,
        range: &'a KeyRange,
    },
    Difference(&'a KeyDiff<'a>),
    Field(&'a FieldDiff<'a>),
    Pin(&'a Pin),
    Commit(&'a LogEntry),
    Keyspace(&'a str),
    DropKeyspace {
        commit: Commit,
        name: &'a str,
    },
    /// The first row of an export whose rows name their keyspaces. A history gives each one's floor.
    Header(&'a [(&'a str, Option<Timestamp>)]),
    /// The format row of any other export, which comes before the first row with a deadline or a message.
    BareHeader,
    /// The timestamp below which history was collected.
    Floor(Timestamp),
    /// A timestamp that a history must reach, though no row has it.
    Latest(Commit),
}

/// When a value expires, if it does.
type Deadline = Option<SystemTime>;

type Commit = (Timestamp, Option<SystemTime>);

impl Row<'_> {
    /// That of the one value that the row puts or shows.
    pub fn deadline(&self) -> Deadline {
        match *self {
            Self::Entry { expires, .. }
            | Self::Write { expires, .. }
            | Self::Version { expires, .. } => expires,
            _ => None,
        }
    }

    pub(super) fn write_text(&self, sink: &mut impl Sink, hex: bool, colour: bool) {
        let style = self.style().filter(|_| colour);
        style.iter().for_each(|style| sink.append(style.to_string().as_bytes()));
        let verb = |value: Option<&[u8]>| if value.is_some() { "put" } else { "delete" };
        let (label, cells) = match *self {
            Self::Key(key) => (None, [Some(key), None, None]),
            Self::Entry { key, value, .. } => (None, [Some(key), Some(value), None]),
            Self::Write { commit, key, value, .. } => {
                (Some(format!("{}\t{}", dated(commit), verb(value))), [Some(key), value, None])
            }
            Self::Version { commit, value, .. } => {
                (Some(format!("{}\t{}", dated(commit), verb(value))), [value, None, None])
            }
            Self::RangeDelete { commit, range } => (
                Some(format!("{}\tdelete-range", dated(commit))),
                [Some(range.start()), Some(range.end().unwrap_or_default()), None],
            ),
            Self::Field(field) => return field.write_text(sink, hex, colour),
            Self::Difference(&KeyDiff { key, old, new, .. }) => {
                let sign = if old.is_none() {
                    "+"
                } else if new.is_none() {
                    "-"
                } else {
                    "~"
                };
                (Some(sign.to_owned()), [Some(key), old, new])
            }
            Self::Pin(pin) => (
                Some(format!("{}\t{}", pin.name.replace('\\', "\\\\"), dated((pin.ts, pin.time)))),
                [None; 3],
            ),
            Self::Commit(LogEntry { ts, time, puts, deletes, message, .. }) => {
                let message = escaped(message.as_deref().unwrap_or_default().as_bytes(), &[]);
                (
                    Some(format!("{}\t+{puts}\t-{deletes}\t{message}", dated((*ts, *time)))),
                    [None; 3],
                )
            }
            Self::Keyspace(name) => (Some(escaped(name.as_bytes(), &[])), [None; 3]),
            Self::DropKeyspace { commit, name } => {
                let name = escaped(name.as_bytes(), &[]);
                (Some(format!("{}\tdrop-keyspace\t{name}", dated(commit))), [None; 3])
            }
            Self::Latest(commit) => (Some(dated(commit)), [None; 3]),
            Self::Header(_) | Self::BareHeader => (Some(EXPORT_FORMAT.to_string()), [None; 3]),
            Self::Floor(ts) => (Some(ts.to_string()), [None; 3]),
        };
        sink.append(label.as_deref().unwrap_or_default().as_bytes());
        for (index, cell) in cells.into_iter().flatten().enumerate() {
            if index > 0 || label.is_some() {
                sink.append(b"\t");
            }
            if hex {
                hex_pieces(cell).for_each(|piece| sink.append(piece.as_bytes()))
            } else {
                escape(sink, cell, &[])
            }
        }
        if let Some(deadlines) = self.deadlines_text() {
            sink.append(format!("\texpires {deadlines}").as_bytes());
        }
        style.iter().for_each(|style| sink.append(format!("{style:#}").as_bytes()));
    }

    /// What follows the cells of a write or a difference that has a deadline.
    fn deadlines_text(&self) -> Option<String> {
        match *self {
            Self::Write { expires, .. } | Self::Version { expires, .. } => time_text(expires?),
            Self::Difference(difference) => difference.deadlines_text(),
            _ => None,
        }
    }

    fn style(&self) -> Option<Style> {
        let colour = match self {
            Self::Difference(KeyDiff { old: None, .. }) => AnsiColor::Green,
            Self::Difference(KeyDiff { new: None, .. })
            | Self::Write { value: None, .. }
            | Self::Version { value: None, .. }
            | Self::RangeDelete { .. }
            | Self::DropKeyspace { .. } => AnsiColor::Red,
            Self::Difference(_) => AnsiColor::Yellow,
            _ => return None,
        };
        Some(colour.on_default())
    }

    pub(super) fn add_fields<'o, S: Sink>(&self, object: Object<'o, S>) -> Object<'o, S> {
        let (object, time) = match *self {
            Self::Key(key) => (object.bytes("key", Some(key)), None),
            Self::Entry { key, value, expires } => {
                let object = object.bytes("key", Some(key)).bytes("value", Some(value));
                (object.time("expires", expires), None)
            }
            Self::Write { commit: (ts, time), key, value, expires }
            | Self::Version { commit: (ts, time), key, value, expires } => {
                let object = object.field("ts", ts).bytes("key", Some(key)).bytes("value", value);
                (object.time("expires", expires), time)
            }
            Self::RangeDelete { commit: (ts, time), range } => {
                let start = Some(range.start()).filter(|start| !start.is_empty());
                (
                    object
                        .field("ts", ts)
                        .bytes("delete_from", start)
                        .bytes("delete_to", range.end()),
                    time,
                )
            }
            Self::Difference(row) => {
                let object = object.bytes("key", Some(row.key));
                (row.add_deadlines(object.bytes("old", row.old).bytes("new", row.new)), None)
            }
            Self::Field(field) => (field.add_fields(object), None),
            Self::Pin(pin) => (object.field("name", &pin.name).field("ts", pin.ts), pin.time),
            Self::Commit(entry) => {
                let object = object
                    .field("ts", entry.ts)
                    .time("time", entry.time)
                    .field("puts", entry.puts)
                    .field("deletes", entry.deletes);
                (
                    entry
                        .message
                        .iter()
                        .fold(object, |object, text| object.field("message", &**text)),
                    None,
                )
            }
            Self::Keyspace(name) => (object.field("name", name), None),
            Self::DropKeyspace { commit: (ts, time), name } => {
                (object.field("ts", ts).field("drop_keyspace", name), time)
            }
            Self::Latest((ts, time)) => (object.field("latest_ts", ts), time),
            Self::Header(keyspaces) => {
                let entries = keyspaces.iter().map(|(name, floor)| match floor {
                    Some(floor) => json!({ "name": name, "oldest_ts": floor }),
                    None => json!({ "name": name }),
                });
                let object = object.field("export_format", EXPORT_FORMAT);
                (object.field("keyspaces", entries.collect::<Value>()), None)
            }
            Self::BareHeader => (object.field("export_format", EXPORT_FORMAT), None),
            Self::Floor(ts) => (object.field("oldest_ts", ts), None),
        };
        object.time("time", time)
    }
}

fn dated((ts, time): Commit) -> String {
    format!("{ts}\t{}", time.and_then(time_text).as_deref().unwrap_or("-"))
}
