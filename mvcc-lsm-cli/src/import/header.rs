//! Finding a table's header, and with it the delimiter.
//!
//! The header is the first row that names the wanted columns. That skips titles, and leaves little
//! to guess: a wrong delimiter does not cut the names free. A row of data can hold those names
//! too, so a line above it is skipped only if it has fewer cells filled.

use std::collections::HashSet;

use super::cells::{Cells, Dialect};
use super::names::Naming;
use crate::args::{Format, ImportArgs};
use crate::failure::{Failure, Result};
use crate::input::Line;
use crate::text::{name_by_position, quoted, quoted_names, unused_name};

pub const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];
/// The most lines that a header with line breaks in its names is followed over.
const HEADER_LINES: usize = 10;

pub struct Header {
    /// The lines of the sample that it takes.
    pub lines: std::ops::Range<usize>,
    pub dialect: Dialect,
    /// Trimmed, and without empty ones at the end.
    pub names: Vec<String>,
    /// How many cells it has, those empty ones included.
    pub width: usize,
    naming: Naming,
}

impl Header {
    /// Looks for the row with all the `wanted` names among the first lines of a file. Any empty cell
    /// can pass for a column with no name, so those count only if no row spells the names out.
    pub fn find(
        sample: &[Line],
        wanted: &[&str],
        format: Option<Format>,
        args: &ImportArgs,
    ) -> Result<Self> {
        let spells_all = |header: &Self| wanted.iter().all(|wanted| header.spells(wanted));
        let has_all =
            |header: &Self| header.named() > 0 && wanted.iter().all(|wanted| header.has(wanted));
        if let Some(header) = Self::first(sample, format, args, spells_all, |it| it.names.len())? {
            return Ok(header);
        }
        Self::first(sample, format, args, has_all, |it| it.width)?.ok_or_else(|| {
            let starts = 0..sample.len().min(HEADER_LINES);
            let readings = starts.flat_map(|start| Self::readings(sample, start, args));
            not_found(sample, readings.rev().max_by_key(Self::named), wanted, format, args)
        })
    }

    /// The first row that `fits`. A delimiter must cut it into several `columns`.
    fn first(
        sample: &[Line],
        format: Option<Format>,
        args: &ImportArgs,
        fits: impl Fn(&Self) -> bool,
        columns: fn(&Self) -> usize,
    ) -> Result<Option<Self>> {
        // A single column shows no delimiter.
        let usual = args.delimiter.unwrap_or(if format == Some(Format::Tsv) { '\t' } else { ',' });

        for (start, line) in sample.iter().enumerate() {
            let mut found = Self::readings(sample, start, args)
                .filter(|header| columns(header) > 1 && fits(header));
            let single = || Self::read(sample, start, usual, args).filter(&fits);
            let Some(header) = found.next().or_else(single) else { continue };
            let Some(other) = found.next() else {
                return header.check_skipped(sample, args).map(|()| Some(header));
            };
            let [one, other] =
                [header, other].map(|header| quoted(header.dialect.delimiter.to_string()));
            return Err(Failure::bad_input(format!("the delimiter could be {one} or {other}"))
                .hint("say which with --delimiter")
                .at_line(line.number));
        }
        Ok(None)
    }

    /// The row at `start`, as each possible delimiter cuts it.
    fn readings(
        sample: &[Line],
        start: usize,
        args: &ImportArgs,
    ) -> impl DoubleEndedIterator<Item = Self> {
        let delimiters = args.delimiter.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
        delimiters.iter().filter_map(move |&delimiter| Self::read(sample, start, delimiter, args))
    }

    /// Refuses to skip a line that could be the real header, or a row.
    fn check_skipped(&self, sample: &[Line], args: &ImportArgs) -> Result {
        let above = &sample[..self.lines.start];
        let mut rows = (0..above.len())
            .filter_map(|start| Self::read(above, start, self.dialect.delimiter, args));
        let Some(rival) = rows.find(|row| row.named() >= self.named()) else { return Ok(()) };
        let (own, other) = (sample[self.lines.start].number, above[rival.lines.start].number);
        let message =
            format!("this row has the wanted names, but line {other} could be the header too");
        let hint = format!(
            "if line {own} is the header, give --skip {}; if line {other} is, its columns are {}",
            own - 1,
            quoted_names(&rival.names)
        );
        Err(Failure::bad_input(message).hint(hint).at_line(own))
    }

    fn read(sample: &[Line], start: usize, delimiter: char, args: &ImportArgs) -> Option<Self> {
        let mut dialect = Dialect { delimiter, quotes: !args.no_quotes, spaced: false };
        let mut row = Cells::default();
        let taken = 1 + sample[start..].iter().take(HEADER_LINES).position(|line| {
            row.open.iter_mut().for_each(|name| name.push(' '));
            row.feed(&line.text, dialect).map_or(true, |()| row.open.is_none())
        })?;
        let text = sample[start].text.trim_end();
        dialect.spaced = text.contains(delimiter)
            && text
                .split(delimiter)
                .skip(1)
                .all(|after| after.starts_with(' ') || after.is_empty());
        let mut names: Vec<_> = row.cells.iter().map(|name| name.trim().to_owned()).collect();
        while names.pop_if(|name| name.is_empty()).is_some() {}
        Some(Self {
            lines: start..start + taken,
            dialect,
            names,
            width: row.cells.len(),
            naming: Naming::of(args),
        })
    }

    fn named(&self) -> usize {
        self.names.iter().filter(|name| !name.is_empty()).count()
    }

    /// The columns that have no name, each with the one that it gets from its position.
    pub fn unnamed(&self) -> impl Iterator<Item = (usize, String)> {
        let taken: HashSet<_> = self.names.iter().map(String::as_str).collect();
        let columns = (0..self.width).filter(|&it| self.names.get(it).is_none_or(String::is_empty));
        columns.map(move |it| (it, unused_name(&name_by_position(it), |name| taken.contains(name))))
    }

    fn spells(&self, wanted: &str) -> bool {
        self.names.iter().any(|name| self.naming.matches(name, wanted))
    }

    fn unnamed_column(&self, wanted: &str) -> Option<usize> {
        self.unnamed().find(|(_, name)| self.naming.matches(name, wanted)).map(|(column, _)| column)
    }

    fn has(&self, wanted: &str) -> bool {
        self.spells(wanted) || self.unnamed_column(wanted).is_some()
    }

    /// The column called `wanted`. An exact match outranks one that only looks the same.
    pub fn column(&self, wanted: &str) -> Result<usize> {
        let column = match self.naming.closest(&self.names, wanted)[..] {
            [] => self.unnamed_column(wanted),
            [column] => Some(column),
            _ => None,
        };
        column.ok_or_else(|| {
            Failure::bad_input(format!("{} names more than one column", quoted(wanted)))
                .hint("rename one of them")
        })
    }
}

fn not_found(
    sample: &[Line],
    widest: Option<Header>,
    wanted: &[&str],
    format: Option<Format>,
    args: &ImportArgs,
) -> Failure {
    let is_missing = |wanted: &&&str| !widest.as_ref().is_some_and(|header| header.has(wanted));
    let missing = wanted.iter().find(is_missing).unwrap_or(&"");
    let (start, names) =
        widest.map_or((0, Vec::new()), |header| (header.lines.start, header.names));
    let columns = quoted_names(&names);
    let failure = match args.key {
        None if format.is_none() && names.len() < 2 => Failure::bad_input(format!("{} is neither a JSON object nor a table's header", quoted(&sample[start].text)))
            .hint("a row of JSON Lines looks like {\"key\":\"a\",\"value\":\"x\"}; a table needs --key COLUMN"),
        None => Failure::usage("a table needs --key COLUMN").hint(format!("its columns are {columns}")),
        Some(_) => Failure::bad_input(format!("there is no column {} among {columns}", quoted(missing))).hint(match names.len() {
            ..2 => "if cells are not separated by commas, semicolons, tabs or bars, give --delimiter",
            _ => "the file needs a header row, and --key and --value take names from it",
        }),
    };
    failure.at_line(sample[start].number)
}
