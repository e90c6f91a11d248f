//! The keyspaces that a file writes into, numbered in the order in which it names them.

use std::collections::HashMap;

use mini_mvcc_lsm::{Keyspace, Timestamp};

use crate::failure::{Failure, Result};
use crate::text::{DEFAULT_KEYSPACE, quoted};

pub struct Target {
    pub name: String,
    /// The timestamp below which its history had been collected, or 0.
    pub floor: Timestamp,
}

pub struct Targets<'a> {
    /// The keyspace that the command was given, if any.
    selected: Option<&'a str>,
    list: Vec<Target>,
    numbers: HashMap<String, usize>,
    is_complete: bool,
    /// Rows mostly go where the one before went, which saves looking the name up.
    last: usize,
}

impl<'a> Targets<'a> {
    pub fn new(selected: Option<&'a str>) -> Self {
        Self { selected, list: Vec::new(), numbers: HashMap::new(), is_complete: false, last: 0 }
    }

    /// The number of the keyspace that a row names. One that names none goes into the command's.
    pub fn number(&mut self, name: Option<&str>) -> Result<usize> {
        let name = name.or(self.selected).unwrap_or(DEFAULT_KEYSPACE);
        if self.list.get(self.last).is_none_or(|last| last.name != name) {
            self.last = self.numbers.get(name).copied().map_or_else(|| self.add(name), Ok)?;
        }
        Ok(self.last)
    }

    /// Refuses further names, if there are any yet. A row that misspells one would escape its floor.
    pub fn complete(&mut self) {
        self.is_complete = !self.list.is_empty();
    }

    pub fn name(&self, number: usize) -> &str {
        &self.list[number].name
    }

    pub fn set_floor(&mut self, number: usize, floor: Timestamp) {
        self.list[number].floor = floor;
    }

    /// All of them, by number. A file that has named none is meant for the command's keyspace.
    pub fn finish(mut self) -> Result<Vec<Target>> {
        if self.list.is_empty() {
            self.number(None)?;
        }
        Ok(self.list)
    }

    fn add(&mut self, name: &str) -> Result<usize> {
        Keyspace::check_name(name).map_err(Failure::bad_input)?;
        if self.is_complete {
            return Err(Failure::bad_input(format!(
                "the format row lists no keyspace {}",
                quoted(name)
            ))
            .hint(
                "mend the row's \"keyspace\", or add the name to the format row's \"keyspaces\"",
            ));
        }
        if let Some(selected) = self.selected.filter(|&selected| selected != name) {
            let (name, selected) = (quoted(name), quoted(selected));
            return Err(Failure::bad_input(format!(
                "the file is for keyspace {name}, but the import is into {selected}"
            ))
            .hint("leave out --keyspace, or in the shell run `use`; to copy one keyspace into another, export it with --keyspace"));
        }
        self.numbers.insert(name.to_owned(), self.list.len());
        self.list.push(Target { name: name.to_owned(), floor: 0 });
        Ok(self.list.len() - 1)
    }
}
