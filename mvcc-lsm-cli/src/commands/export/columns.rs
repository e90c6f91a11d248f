//! Working out a table's columns from all of its rows.

use indexmap::IndexSet;

use crate::failure::{Failure, Result};
use crate::json_text::{Fields, MOST_FIELDS};
use crate::text::{grouped, number_in_name, size_text};

/// With [`MOST_FIELDS`], this bounds the memory for objects that all have names of their own.
const MOST_NAME_BYTES: usize = 16 << 20;

pub struct Columns {
    /// In the order in which they were met.
    names: IndexSet<String>,
    name_bytes: usize,
    /// The table's order, as a list that is linked from its end.
    previous: Vec<Option<usize>>,
    last: Option<usize>,
    /// Whether every row has had names such as `column 3` in the order of their numbers.
    numbers_rise: bool,
}

impl Columns {
    pub fn new() -> Self {
        let (names, previous) = Default::default();
        Self { names, name_bytes: 0, previous, last: None, numbers_rise: true }
    }

    /// A new field goes before the next one that its row shares with the table, or else at the end.
    pub fn add_row(&mut self, fields: &Fields<'_>) -> Result {
        self.numbers_rise &= fields.keys().filter_map(|name| number_in_name(name)).is_sorted();
        let mut next = None;
        for name in fields.keys().rev() {
            let known = self.names.get_index_of(&**name);
            next = Some(known.map_or_else(|| self.insert(name, next), Ok)?);
        }
        Ok(())
    }

    fn insert(&mut self, name: &str, next: Option<usize>) -> Result<usize> {
        self.name_bytes += name.len();
        if self.names.len() == MOST_FIELDS || self.name_bytes > MOST_NAME_BYTES {
            let (columns, size) = (grouped(MOST_FIELDS as u64), size_text(MOST_NAME_BYTES as u64));
            let message = format!(
                "the table would have over {columns} columns, or over {size} of column names"
            );
            return Err(Failure::other("too_large", message).hint(
                "choose rows of one kind with --prefix, or leave out --format to export JSON Lines",
            ));
        }
        let (index, _) = self.names.insert_full(name.to_owned());
        let link = next.map_or(&mut self.last, |next| &mut self.previous[next]);
        let previous = link.replace(index);
        self.previous.push(previous);
        Ok(index)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.names.contains(name)
    }

    pub fn in_order(&self) -> Vec<&str> {
        let indexes = std::iter::successors(self.last, |&index| self.previous[index]);
        let mut names: Vec<_> = indexes.map(|index| self.names[index].as_str()).collect();
        names.reverse();
        // Columns that had no name are left out where they are empty, so no row may show their order.
        if self.numbers_rise {
            let runs = names.split_mut(|name| number_in_name(name).is_none());
            runs.for_each(|run| run.sort_by_key(|name| number_in_name(name)));
        }
        names
    }
}
