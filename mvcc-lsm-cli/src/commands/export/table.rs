//! `export --format csv` and `tsv`.
//!
//! The header needs the fields of every row, so the state is read twice rather than held. The first
//! reading also finds whatever must be refused, and so a refusal prints nothing.

use super::columns::Columns;
use super::key_field::KeyFields;
use super::rows::{Entry, Rows};
use crate::args::ExportArgs;
use crate::failure::{Failure, Result};
use crate::json_text::{self, Fields};
use crate::output::{Cell, Output, Progress, TableStyle};
use crate::text::{counted, in_keyspace, quoted, unused_name};

pub fn print(rows: &Rows<'_>, args: &ExportArgs, delimiter: u8, out: &mut Output) -> Result {
    let shape = Shape::of(rows, out.notation.hex)?;
    let style =
        TableStyle { delimiter, verbatim: args.verbatim, escapes_controls: out.is_terminal() };
    let names = shape.columns.in_order();

    if args.bom {
        out.bytes("\u{feff}".as_bytes())?;
    }
    let mut formulas = out.table_row(style, &shape.header(&names))?;
    let mut first_formula = (formulas > 0).then(|| "the header".to_owned());
    let progress = super::progress(Some(shape.objects + shape.others), out);
    rows.for_each(|entry| {
        progress.advance(1);
        formulas += out.table_row(style, &shape.cells(entry, &names)?)?;
        if formulas > 0 {
            first_formula.get_or_insert_with(|| format!("the row of {}", key_in_message(entry)));
        }
        Ok(())
    })?;
    drop(progress);

    if let Some(place) = first_formula {
        out.note(format!(
            "put an apostrophe before {} that a spreadsheet would run as a formula, first in {place}; --verbatim leaves cells as they are",
            counted(formulas, "cell")
        ))?;
    }
    shape.notes().try_for_each(|note| out.note(note))?;
    rows.scope.note_left_out("export", out)
}

/// Which columns the table has, and what it cannot show.
struct Shape<'a> {
    columns: Columns,
    key_fields: KeyFields<'a>,
    has_key_column: bool,
    names_keyspaces: bool,
    hex: bool,
    /// How many values are spread over columns, and how many are not.
    objects: u64,
    others: u64,
    deadlines: u64,
}

impl<'a> Shape<'a> {
    fn of(rows: &Rows<'a>, hex: bool) -> Result<Self> {
        let mut shape = Self {
            columns: Columns::new(),
            key_fields: KeyFields::new(&rows.scope.range),
            has_key_column: true,
            names_keyspaces: rows.scope.is_all,
            hex,
            objects: 0,
            others: 0,
            deadlines: 0,
        };
        let progress = Progress::rows("finding the columns", None);
        rows.for_each(|entry| {
            progress.advance(1);
            shape.deadlines += u64::from(entry.expires.is_some());
            shape.whole(entry, "key", entry.key)?;
            let Some(fields) = shape.fields(entry) else {
                shape.others += 1;
                return shape.whole(entry, "value of", entry.value).map(drop);
            };
            shape.objects += 1;
            shape.key_fields.add_row(entry.key, &fields);
            shape.columns.add_row(&fields)
        })?;
        shape.has_key_column = shape.has_value_column() || shape.key_fields.best().is_none();
        Ok(shape)
    }

    fn has_value_column(&self) -> bool {
        self.others > 0 || self.objects == 0
    }

    /// The name of a column that is no field. The fields keep theirs.
    fn own_name(&self, name: &str) -> String {
        unused_name(name, |name| self.columns.contains(name))
    }

    fn header<'n>(&self, names: &[&'n str]) -> Vec<Cell<'n>> {
        let own = |has: bool, name| has.then(|| Cell::Text(self.own_name(name).into()));
        (own(self.names_keyspaces, "keyspace").into_iter())
            .chain(own(self.has_key_column, "key"))
            .chain(names.iter().map(|&name| Cell::Text(name.into())))
            .chain(own(self.has_value_column(), "value"))
            .collect()
    }

    fn cells<'e>(&self, entry: &Entry<'e>, names: &[&str]) -> Result<Vec<Cell<'e>>> {
        let mut cells = Vec::with_capacity(names.len() + 3);
        cells.extend(self.names_keyspaces.then(|| Cell::Text(entry.keyspace.into())));
        if self.has_key_column {
            cells.push(self.whole(entry, "key", entry.key)?);
        }
        let fields = self.fields(entry);
        cells.extend(names.iter().map(|&name| {
            let json = fields.as_ref().and_then(|fields| fields.get(name).copied());
            Cell::Text(json.filter(|&json| json != "null").map_or("".into(), json_text::plain))
        }));
        if self.has_value_column() {
            let value = if fields.is_some() { b"" } else { entry.value };
            cells.push(self.whole(entry, "value of", value)?);
        }
        Ok(cells)
    }

    /// `None` for a value that goes into the table whole. `{}` would leave no trace in columns.
    fn fields<'e>(&self, entry: &Entry<'e>) -> Option<Fields<'e>> {
        (!self.hex).then(|| json_text::object(entry.value))?.filter(|fields| !fields.is_empty())
    }

    fn whole<'e>(&self, entry: &Entry<'_>, what: &str, bytes: &'e [u8]) -> Result<Cell<'e>> {
        if self.hex {
            return Ok(Cell::Hex(bytes));
        }
        str::from_utf8(bytes).map(|text| Cell::Text(text.into())).map_err(|_| {
            let key = key_in_message(entry);
            Failure::other("not_text", format!("the {what} {key} is not UTF-8 text, which a table needs; nothing was exported"))
                .hint("--hex writes keys and values in hexadecimal, and JSON Lines, the default format, carries any bytes")
        })
    }

    fn notes(&self) -> impl Iterator<Item = String> {
        let mixed = (self.objects > 0 && self.others > 0).then(|| {
            format!(
                "the column {} holds the {} that had no fields to spread over columns; --prefix chooses rows of one kind",
                quoted(self.own_name("value")),
                counted(self.others, "value")
            )
        });
        let deadlines = (self.deadlines > 0).then(|| {
            format!(
                "the table leaves out {}; JSON Lines, the default format, keeps deadlines",
                counted(self.deadlines, "deadline")
            )
        });
        let prefix = self.key_fields.best().filter(|_| !self.has_key_column).and_then(|field| {
            let (prefix, name) = (quoted(field.untold_prefix?), quoted(field.name));
            Some(format!("the keys have no column of their own: each is {prefix} followed by the column {name}"))
        });
        let empty = (self.objects + self.others == 0)
            .then(|| "the range has no keys, so the table has only a header".to_owned());
        empty.into_iter().chain(prefix).chain(mixed).chain(deadlines)
    }
}

fn key_in_message(entry: &Entry<'_>) -> String {
    format!("{}{}", quoted(entry.key), in_keyspace(entry.keyspace))
}
