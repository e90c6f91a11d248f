//! Reading CSV and TSV.

use mini_mvcc_lsm::MAX_VALUE_BYTES;

use super::cells::{Cells, Dialect, misquoted};
use super::format::starts_of_json;
use super::header::{DELIMITERS, Header};
use super::layout::Layout;
use super::spool::Stamp;
use super::spooler::Spooler;
use super::unique::UniqueColumns;
use crate::args::{Format, ImportArgs};
use crate::failure::{Failure, Result};
use crate::input::{Line, Lines, MemoryCheck};
use crate::notation::Notation;

/// How far down the header is looked for.
const SAMPLE_LINES: usize = 100;
const SAMPLE_BYTES: usize = 1 << 20;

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
    let header = find_header(&sample, &wanted, format, args)?;
    let header_line = sample[header.lines.start].number;
    if header.lines.start > 0 {
        spooler
            .notes
            .push(format!("the header is on line {header_line}; what is above it was skipped"));
    }
    let mut layout = Layout::new(&header, key, value, notation)
        .map_err(|failure| failure.at_line(header_line))?;
    spooler.notes.extend(layout.notes_on_columns());
    spooler.unique = args.key.is_some().then(|| UniqueColumns::among(layout.possible_keys()));

    let row_end = sample.get(header.lines.end).map_or("\n", |line| line.after);
    let mut lines = sample.into_iter().skip(header.lines.end).map(Ok).chain(lines);
    let (mut total_line, mut repeated_header) = (None, None);
    while let Some(line) = lines.next().transpose()? {
        let cells = read_row(&line, &mut lines, header.dialect, row_end)?;
        if let Some(label) = cells.iter().map(|cell| cell.trim()).find(|cell| !cell.is_empty()) {
            total_line = is_label_of_a_total(label).then_some(line.number);
            if repeated_header.is_none() && repeats(&header, &cells) {
                repeated_header = Some(line.number);
            }
            if let Some(unique) = &mut spooler.unique {
                unique.add_row(|position, _| cells.get(position).map(String::as_str));
            }
            let written = layout.entry(line.number, cells).and_then(|(key, value)| {
                spooler.write(Stamp::at_line(line.number), None, key, Some(value), None)
            });
            written.map_err(|failure| failure.at_line(line.number))?;
        }
    }
    spooler.notes.extend(layout.note_on_unnamed_columns());
    spooler.notes.extend(repeated_header.map(|line| {
        format!("line {line} repeats the header, as in files that were joined, and is stored like any other row")
    }));
    spooler.notes.extend(total_line.map(|line| {
        format!("line {line} looks like a row of totals, and is stored like any other")
    }));
    Ok(())
}

/// A line of JSON has commas and quoted names too, and must not pass for a header.
fn find_header(
    sample: &[Line],
    wanted: &[&str],
    format: Option<Format>,
    args: &ImportArgs,
) -> Result<Header> {
    let mut starts = starts_of_json(args, sample);
    let (kind, json) = match Header::find(sample, wanted, format, args) {
        Ok(header) if starts.next() != Some(header.lines.start) => return Ok(header),
        Ok(header) => (Failure::bad_input("").kind, &sample[header.lines.start]),
        Err(failure) => match starts.find(|&start| !is_inside_a_cell(sample, start, args)) {
            Some(start) => (failure.kind, &sample[start]),
            None => return Err(failure),
        },
    };
    let message = format!("this is not JSON, though line {} is", json.number);
    let hint = format!("remove what is above that line, or give --skip {}", json.number - 1);
    Err(Failure::new(kind, message).hint(hint).at_line(sample[0].number))
}

/// Whether, with some delimiter, the line at `index` goes on with a well-quoted cell of an earlier one.
fn is_inside_a_cell(sample: &[Line], index: usize, args: &ImportArgs) -> bool {
    DELIMITERS.into_iter().any(|delimiter| {
        let dialect = Dialect { delimiter, quotes: !args.no_quotes, spaced: false };
        let mut row = Cells::default();
        for line in &sample[..index] {
            if row.feed(&line.text, dialect).is_err() {
                row.open = None;
            }
            row.forget_text();
        }
        row.open.is_some()
            && sample[index..]
                .iter()
                .all(|line| row.open.is_none() || row.feed(&line.text, dialect).is_ok())
    })
}

fn repeats(header: &Header, cells: &[String]) -> bool {
    cells.len() >= header.names.len()
        && header.names.iter().zip(cells).all(|(name, cell)| name == cell.trim())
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
            cell.extend(line.was_marked.then_some('\u{feff}'));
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
