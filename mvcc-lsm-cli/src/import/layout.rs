//! Turning the cells of a table's row into a key and a value.

use std::collections::{BTreeMap, HashSet};

use super::header::Header;
use super::names::Naming;
use crate::failure::{Failure, Result};
use crate::input::MemoryCheck;
use crate::notation::Notation;
use crate::output::Object;
use crate::text::{counted, quoted, quoted_names};

const EXPORT_FIELDS: [(&str, &str); 2] = [
    (
        "keyspace",
        "does not choose the keyspace: a table goes into one, `default` unless --keyspace names another",
    ),
    ("expires", "sets no deadline: only --ttl gives the rows of a table one"),
];

/// Where a row's key and value are.
pub struct Layout {
    /// One for each cell of the header. A column without a name gets one from its position.
    names: Vec<String>,
    /// For columns without a name, which are left out of a row where they are empty.
    unnamed: Vec<bool>,
    /// A row may stop after the last column that has a name.
    fewest_cells: usize,
    key: usize,
    /// `None` for the whole row.
    value: Option<usize>,
    notation: Notation,
    /// The columns without a name that have held text, and the line on which each first did.
    filled: BTreeMap<usize, u64>,
}

impl Layout {
    pub fn new(
        header: &Header,
        key: &str,
        value: Option<&str>,
        notation: Notation,
    ) -> Result<Self> {
        let (mut names, mut unnamed) = (header.names.clone(), vec![false; header.width]);
        names.resize(header.width, String::new());
        for (column, name) in header.unnamed() {
            (names[column], unnamed[column]) = (name, true);
        }
        let mut seen = HashSet::new();
        if let Some(name) = names.iter().find(|&name| value.is_none() && !seen.insert(name)) {
            return Err(Failure::bad_input(format!("two columns are named {}", quoted(name)))
                .hint("rename one, or store a single column with --value"));
        }
        Ok(Self {
            names,
            unnamed,
            fewest_cells: header.names.len(),
            key: header.column(key)?,
            value: value.map(|value| header.column(value)).transpose()?,
            notation,
            filled: BTreeMap::new(),
        })
    }

    /// All columns but the key, with their positions. Those with a name make better keys, and come first.
    pub fn possible_keys(&self) -> impl Iterator<Item = (usize, &String)> {
        let mut columns = Vec::from_iter(self.names.iter().enumerate());
        columns.remove(self.key);
        columns.sort_by_key(|&(column, _)| self.unnamed[column]);
        columns.into_iter()
    }

    /// Those that are neither the key nor the value, with their positions.
    fn other_named_columns(&self) -> impl Iterator<Item = (usize, &String)> {
        self.names.iter().enumerate().filter(|&(column, _)| {
            column != self.key && Some(column) != self.value && !self.unnamed[column]
        })
    }

    /// On the columns that are named like the fields of an export, and do not mean the same.
    pub fn notes_on_columns(&self) -> impl Iterator<Item = String> {
        self.other_named_columns().filter_map(|(_, name)| {
            let (_, meaning) =
                EXPORT_FIELDS.iter().find(|(field, _)| Naming::BuiltIn.matches(name, field))?;
            Some(format!("the column {} {meaning}", quoted(name)))
        })
    }

    /// On the text that the rows so far have had under no name.
    pub fn note_on_unnamed_columns(&self) -> Option<String> {
        let line = self.filled.values().min()?;
        let names = quoted_names(self.filled.keys().map(|&column| &self.names[column]));
        let columns = if self.filled.len() == 1 { "a column" } else { "columns" };
        let fate = match self.value {
            Some(_) => {
                "is ignored; if it is the rest of a cell that holds the delimiter, quote that cell"
                    .to_owned()
            }
            None => format!("is kept as {names}"),
        };
        Some(format!("text under {columns} with no name, as on line {line}, {fate}"))
    }

    pub fn entry(&mut self, line: u64, mut cells: Vec<String>) -> Result<(Vec<u8>, Vec<u8>)> {
        let needed = self.fewest_cells.max(self.key.max(self.value.unwrap_or(0)) + 1);
        while cells.len() > needed && cells.pop_if(|cell| cell.trim().is_empty()).is_some() {}
        if !(self.fewest_cells..=self.names.len()).contains(&cells.len()) {
            let message = format!(
                "the row has {} but the header has {}",
                counted(cells.len() as u64, "cell"),
                cells.len().clamp(self.fewest_cells, self.names.len())
            );
            return Err(Failure::bad_input(message).hint(if cells.len() > self.names.len() {
                "quote a cell that holds the delimiter; if the header was misread, give --delimiter or --skip".to_owned()
            } else {
                format!("mend or remove the row, which starts with {}", quoted(&cells[0]))
            }));
        }
        cells.resize(cells.len().max(needed), String::new());
        if cells[self.key].trim().is_empty() {
            return Err(Failure::bad_input(format!(
                "the key, in column {}, is empty",
                quoted(&self.names[self.key])
            ))
            .hint("mend or remove the row"));
        }
        let key = self.notation.decode(cells[self.key].as_bytes().into())?;
        if let Some(column) = self.value {
            for (other, cell) in cells.iter().enumerate() {
                if self.unnamed[other]
                    && ![self.key, column].contains(&other)
                    && !cell.trim().is_empty()
                {
                    self.filled.entry(other).or_insert(line);
                }
            }
            return Ok((key, self.notation.decode(cells.swap_remove(column).into_bytes().into())?));
        }
        // JSON spells a control character in up to six bytes.
        let spelled =
            |cell: &String| cell.len() + 5 * cell.bytes().filter(u8::is_ascii_control).count();
        MemoryCheck::new().check("a row", cells.iter().map(spelled).sum())?;
        let mut json = Vec::new();
        let mut object = Object::new(&mut json, false);
        for (column, cell) in cells.iter().enumerate() {
            if self.unnamed[column] {
                if cell.is_empty() {
                    continue;
                }
                self.filled.entry(column).or_insert(line);
            }
            object = object.field(&self.names[column], cell);
        }
        object.end();
        Ok((key, json))
    }
}
