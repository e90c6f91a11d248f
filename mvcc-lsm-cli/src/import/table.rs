//! Reading CSV and TSV.

use std::collections::HashSet;

use mini_mvcc_lsm::MAX_VALUE_BYTES;

use super::cells::{Cells, Dialect, misquoted};
use super::header::{Header, same_name};
use super::spool::Stamp;
use super::spooler::Spooler;
use crate::args::{Format, ImportArgs};
use crate::failure::{Failure, Result};
use crate::input::{Line, Lines, MemoryCheck};
use crate::notation::Notation;
use crate::output::Object;
use crate::text::{counted, quoted};

/// How far down the header is looked for.
const SAMPLE_LINES: usize = 100;
const SAMPLE_BYTES: usize = 1 << 20;

const EXPORT_FIELDS: [(&str, &str); 2] = [
    (
        "keyspace",
        "does not choose the keyspace: a table goes into one, `default` unless --keyspace names another",
    ),
    ("expires", "sets no deadline: only --ttl gives the rows of a table one"),
];

pub fn read(
    first: Line,
    lines: &mut Lines,
    format: Option<Format>,
    args: &ImportArgs,
    notation: Notation,
    spooler: &mut Spooler<'_>,
) -> Result {
    let mut lines = std::iter::from_fn(|| lines.next_line().transpose()).fuse();
    let mut bytes = first.text.len();
    let mut sample = vec![first];
    while sample.len() < SAMPLE_LINES
        && bytes < SAMPLE_BYTES
        && let Some(line) = lines.next().transpose()?
    {
        bytes += line.text.len();
        sample.push(line);
    }

    let (key, value) =
        args.key.as_deref().map_or(("key", Some("value")), |key| (key, args.value.as_deref()));
    let wanted: Vec<_> = std::iter::once(key).chain(value).collect();
    let header = Header::find(&sample, &wanted, format, args)?;
    let header_line = sample[header.lines.start].number;
    if header.lines.start > 0 {
        spooler
            .notes
            .push(format!("the header is on line {header_line}; what is above it was skipped"));
    }
    let layout = Layout::new(&header, key, value, notation)
        .map_err(|failure| failure.at_line(header_line))?;
    spooler.notes.extend(layout.notes_on_columns());

    let row_end = sample.get(header.lines.end).map_or("\n", |line| line.after);
    let mut lines = sample.into_iter().skip(header.lines.end).map(Ok).chain(lines);
    let mut total_line = None;
    while let Some(line) = lines.next().transpose()? {
        let cells = read_row(&line, &mut lines, header.dialect, row_end)?;
        if let Some(label) = cells.iter().map(|cell| cell.trim()).find(|cell| !cell.is_empty()) {
            total_line = is_label_of_a_total(label).then_some(line.number);
            let written = layout.entry(cells).and_then(|(key, value)| {
                spooler.write(Stamp::at_line(line.number), None, key, Some(value), None)
            });
            written.map_err(|failure| failure.at_line(line.number))?;
        }
    }
    spooler.notes.extend(total_line.map(|line| {
        format!("line {line} looks like a row of totals, and is stored like any other")
    }));
    Ok(())
}

fn is_label_of_a_total(cell: &str) -> bool {
    ["total", "totals", "grand total", "sum"]
        .iter()
        .any(|label| cell.trim_end_matches(':').eq_ignore_ascii_case(label))
}

/// The cells of the row that starts with `first`. In a quoted cell, the file's own kind of line end
/// becomes a newline, so that the system it was saved on leaves no trace.
fn read_row(
    first: &Line,
    lines: &mut impl Iterator<Item = Result<Line>>,
    dialect: Dialect,
    row_end: &str,
) -> Result<Vec<String>> {
    let here = |failure: Failure| failure.at_line(first.number);
    let mut row = Cells::default();
    let mut bytes = 0;
    let mut memory = MemoryCheck::new();
    row.feed(&first.text, dialect).map_err(here)?;
    while let Some(cell) = &mut row.open {
        let line = lines.next().transpose()?.filter(|_| bytes <= MAX_VALUE_BYTES);
        let line =
            line.ok_or_else(|| here(misquoted("a quote opens a cell and is never closed")))?;
        bytes += line.text.len() + 1;
        if memory.fits(first.text.len() + bytes) {
            cell.push_str(if line.after == row_end { "\n" } else { line.after });
        } else {
            row.forget_text();
        }
        let unclosed = || {
            misquoted(&format!(
                "a quote opens a cell that runs on into the text of line {}",
                line.number
            ))
        };
        row.feed(&line.text, dialect).map_err(|failure| {
            here(if failure.code() == "too_large" { failure } else { unclosed() })
        })?;
    }
    memory.check("a row", first.text.len() + bytes).map_err(here)?;
    Ok(row.cells)
}

/// Where a row's key and value are.
struct Layout {
    names: Vec<String>,
    /// For columns without a name, which are left out of a row where they are empty.
    unnamed: Vec<bool>,
    key: usize,
    /// `None` for the whole row.
    value: Option<usize>,
    notation: Notation,
}

impl Layout {
    fn new(header: &Header, key: &str, value: Option<&str>, notation: Notation) -> Result<Self> {
        let unnamed = header.names.iter().map(String::is_empty).collect();
        let name = |(index, name): (usize, &String)| {
            if name.is_empty() { format!("column {}", index + 1) } else { name.clone() }
        };
        let names: Vec<_> = header.names.iter().enumerate().map(name).collect();
        let mut seen = HashSet::new();
        if let Some(name) = names.iter().find(|&name| value.is_none() && !seen.insert(name)) {
            return Err(Failure::bad_input(format!("two columns are named {}", quoted(name)))
                .hint("rename one, or store a single column with --value"));
        }
        Ok(Self {
            names,
            unnamed,
            key: header.column(key)?,
            value: value.map(|value| header.column(value)).transpose()?,
            notation,
        })
    }

    /// On the columns that are named like the fields of an export, and do not mean the same.
    fn notes_on_columns(&self) -> impl Iterator<Item = String> {
        let unused = self.names.iter().enumerate();
        let unused = unused.filter(|&(column, _)| column != self.key && Some(column) != self.value);
        unused.filter_map(|(_, name)| {
            let (_, meaning) = EXPORT_FIELDS.iter().find(|(field, _)| same_name(name, field))?;
            Some(format!("the column {} {meaning}", quoted(name)))
        })
    }

    fn entry(&self, mut cells: Vec<String>) -> Result<(Vec<u8>, Vec<u8>)> {
        while cells.len() > self.names.len()
            && cells.pop_if(|cell| cell.trim().is_empty()).is_some()
        {}
        if cells.len() != self.names.len() {
            let message = format!(
                "the row has {} but the header has {}",
                counted(cells.len() as u64, "cell"),
                self.names.len()
            );
            return Err(Failure::bad_input(message).hint(if cells.len() > self.names.len() {
                "quote a cell that holds the delimiter; if the header was misread, give --delimiter or --skip".to_owned()
            } else {
                format!("mend or remove the row, which starts with {}", quoted(&cells[0]))
            }));
        }
        if cells[self.key].trim().is_empty() {
            return Err(Failure::bad_input(format!(
                "the key, in column {}, is empty",
                quoted(&self.names[self.key])
            ))
            .hint("mend or remove the row"));
        }
        let key = self.notation.decode(cells[self.key].as_bytes().into())?;
        if let Some(column) = self.value {
            return Ok((key, self.notation.decode(cells.swap_remove(column).into_bytes().into())?));
        }
        // JSON spells a control character in up to six bytes.
        let spelled =
            |cell: &String| cell.len() + 5 * cell.bytes().filter(u8::is_ascii_control).count();
        MemoryCheck::new().check("a row", cells.iter().map(spelled).sum())?;
        let mut json = Vec::new();
        let columns =
            (0..cells.len()).filter(|&column| !(self.unnamed[column] && cells[column].is_empty()));
        columns
            .fold(Object::new(&mut json, false), |object, column| {
                object.field(&self.names[column], &cells[column])
            })
            .end();
        Ok((key, json))
    }
}
