//! Everything that is printed. Results go to stdout through [`Output`], the rest to stderr.

mod difference;
mod json;
mod messages;
mod progress;
mod row;
mod stdout;
mod table;

use std::fmt::Display;
use std::io::IsTerminal;

use mini_mvcc_lsm::Version;
use serde_json::{Value, json};

pub use difference::{FieldDiff, KeyDiff};
pub use json::{Object, bytes_field};
pub use messages::{describe, note, print_failure};
pub use progress::Progress;
pub use row::{EXPORT_FORMAT, Row};
pub use table::{Cell, TableStyle};

use crate::failure::{Failure, Result};
use crate::notation::Notation;
use crate::text::{self, Sink};
use stdout::Stdout;

pub struct Output {
    pub notation: Notation,
    stdout: Stdout,
    terminal: bool,
    colour: bool,
    /// Set while a shell statement's result is gathered into one line of JSON.
    reply: Option<Reply>,
}

/// How much of a reply has been written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reply {
    Nothing,
    EmptyList,
    List,
    Whole,
}

impl Output {
    pub fn new(notation: Notation) -> Self {
        let stdout = std::io::stdout();
        let colour = anstream::AutoStream::choice(&stdout) != anstream::ColorChoice::Never;
        Self {
            notation,
            stdout: Stdout::default(),
            terminal: stdout.is_terminal(),
            colour,
            reply: None,
        }
    }

    /// Says that the result is a list, however few rows follow.
    pub fn begin_list(&mut self) {
        if let Some(reply) = &mut self.reply {
            self.stdout.append(b"{\"ok\":[");
            *reply = Reply::EmptyList;
        }
    }

    pub fn row(&mut self, row: &Row<'_>) -> Result {
        self.row_in(None, row)
    }

    /// A row that starts with the name of its keyspace, if that is given.
    pub fn row_in(&mut self, keyspace: Option<&str>, row: &Row<'_>) -> Result {
        if self.notation.json {
            return self.json_row_in(keyspace, None, row);
        }
        if let Some(name) = keyspace {
            text::escape(&mut self.stdout, name.as_bytes(), &[]);
            self.stdout.append(b"\t");
        }
        row.write_text(&mut self.stdout, self.notation.hex, self.colour);
        self.bytes(b"\n")
    }

    /// The same as JSON, whatever the notation. The first row of a commit also has its `message`.
    pub fn json_row_in(
        &mut self,
        keyspace: Option<&str>,
        message: Option<&str>,
        row: &Row<'_>,
    ) -> Result {
        if self.reply == Some(Reply::List) {
            self.stdout.append(b",");
        }
        let mut object = Object::new(&mut self.stdout, self.notation.hex);
        if let Some(name) = keyspace {
            object = object.field("keyspace", name);
        }
        object = row.add_fields(object);
        if let Some(message) = message {
            object = object.field("message", message);
        }
        object.end();
        self.reply = self.reply.and(Some(Reply::List));
        self.bytes(if self.reply.is_some() { b"" } else { b"\n" })
    }

    /// A row of CSV or TSV. It returns how many of the cells got an apostrophe.
    pub fn table_row(&mut self, style: TableStyle, cells: &[Cell<'_>]) -> Result<u64> {
        let formulas = style.write_row(&mut self.stdout, cells);
        self.stdout.end_row().map(|()| formulas)
    }

    /// The result of `get`.
    pub fn value(&mut self, key: &[u8], version: &Version, raw: bool) -> Result {
        let (value, expires) = (&version.value[..], version.expires_at);
        let stdout = &mut self.stdout;
        if let Some(reply) = &mut self.reply {
            let object = Object::new(stdout, false);
            let object = match bytes_field("value", Some(value), self.notation.hex) {
                (name, text) if name == "value" => object.field("ok", text),
                (name, text) => object.nested("ok", &name, text),
            };
            object.time("expires", expires).end();
            *reply = Reply::Whole;
        } else if raw {
            return self.bytes(value);
        } else if self.notation.json {
            return self.row(&Row::Entry { key, value, expires });
        } else if self.notation.hex {
            text::hex_pieces(value).for_each(|piece| stdout.append(piece.as_bytes()));
        } else if self.terminal {
            text::escape(stdout, value, &['\\', '\t', '\n']);
        } else {
            stdout.append(value);
        }
        self.bytes(b"\n")
    }

    /// A result that is one number, which JSON calls `name`.
    pub fn number(&mut self, name: &str, number: u64) -> Result {
        self.report(
            number,
            &if self.reply.is_some() { json!(number) } else { json!({ name: number }) },
        )
    }

    /// A result as lines of text, and as JSON.
    pub fn report(&mut self, text: impl Display, json: &Value) -> Result {
        if let Some(reply) = &mut self.reply {
            Object::new(&mut self.stdout, false).field("ok", json).end();
            *reply = Reply::Whole;
        } else if self.notation.json {
            json::write(&mut self.stdout, json);
        } else {
            return self.prose(text);
        }
        self.bytes(b"\n")
    }

    /// Lines for people, which JSON leaves out. Their styles are dropped where colour is unwanted.
    pub fn prose(&mut self, text: impl Display) -> Result {
        if self.notation.json {
            return Ok(());
        }
        let text = format!("{text}\n");
        self.bytes(
            if self.colour { text } else { anstream::adapter::strip_str(&text).to_string() }
                .as_bytes(),
        )
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result {
        self.stdout.append(bytes);
        self.stdout.end_row()
    }

    /// A remark on stderr, in its place among the results.
    pub fn note(&mut self, message: impl Display) -> Result {
        self.flush()?;
        note(message);
        Ok(())
    }

    /// The same for something that may have cost the user data.
    pub fn warn(&mut self, message: impl Display) -> Result {
        self.flush().map(|()| messages::warn(message))
    }

    /// What to do about the warning before it.
    pub fn hint(&mut self, message: impl Display) -> Result {
        self.flush().map(|()| messages::hint(message))
    }

    pub fn flush(&mut self) -> Result {
        if self.reply.is_some() { Ok(()) } else { self.stdout.flush() }
    }

    /// Drops what has been written, and says so, if none of it has left the process.
    pub fn retract(&mut self) -> bool {
        self.reply.is_none() && self.stdout.retract()
    }

    /// From here on a closed pipe discards the output, and the work goes on.
    pub fn ignore_closed_pipe(&mut self) {
        self.stdout.optional = true;
    }

    /// Whether a write has met a closed pipe.
    pub fn is_closed(&self) -> bool {
        self.stdout.closed
    }

    /// Fails if nobody reads the output any more, without writing to it.
    pub fn check_reader(&self) -> Result {
        stdout::check_reader()
    }

    pub fn is_terminal(&self) -> bool {
        self.terminal
    }

    /// Whether a progress bar can run without getting mixed up with the rows, or with a pager.
    pub fn goes_to_a_file(&self) -> bool {
        stdout::is_file()
    }

    /// Starts a shell statement. As JSON it prints exactly one line, so its result is held back.
    pub fn begin_statement(&mut self, notation: Notation) {
        self.notation = notation;
        self.reply = notation.json.then_some(Reply::Nothing);
        self.stdout.holds_back = notation.json;
    }

    /// Ends a statement. As JSON, a failure takes the place of its result.
    pub fn end_statement(&mut self, failure: Option<&Failure>) -> Result {
        self.stdout.holds_back = false;
        match (self.reply.take(), failure) {
            (None, _) | (Some(Reply::Whole), None) => {}
            (Some(Reply::Nothing), None) => self.stdout.append(b"{\"ok\":null}\n"),
            (Some(Reply::EmptyList | Reply::List), None) => self.stdout.append(b"]}\n"),
            (Some(_), Some(failure)) => {
                self.stdout.retract();
                json::write(
                    &mut self.stdout,
                    json!({ "error": failure.code(), "message": failure.message }),
                );
                self.stdout.append(b"\n");
            }
        }
        self.flush()
    }
}
