//! Counting the rows that are lost because a later row of the same commit has their key.

use super::record::Record;
use crate::text::{counted, grouped, in_keyspace, quoted};

/// Is shown the rows in the order of their keys.
#[derive(Default)]
pub struct Repeats {
    keys: u64,
    dropped_rows: u64,
    /// The line of the current key's first row, if that has been dropped.
    first_line: Option<u64>,
    example: Option<String>,
}

impl Repeats {
    pub fn drop_row(&mut self, row: &Record) {
        self.dropped_rows += 1;
        self.first_line.get_or_insert(row.line);
    }

    /// Takes a key's last row.
    pub fn keep_row(&mut self, row: &Record, keyspace: &str) {
        let Some(first) = self.first_line.take() else { return };
        self.keys += 1;
        self.example.get_or_insert_with(|| {
            let lines = match row.line {
                last if last == first => format!("line {last}"),
                last => format!("lines {first} and {last}"),
            };
            format!("{}{} on {lines}", quoted(&row.key), in_keyspace(keyspace))
        });
    }

    /// `rows` is how many the file has.
    pub fn note(&self, rows: u64) -> Option<String> {
        let example = self.example.as_ref()?;
        let cause = match self.keys {
            1 => format!("a key is repeated in one commit and keeps its last value: {example}"),
            keys => format!(
                "{} are repeated in one commit and keep their last values, such as {example}",
                counted(keys, "key")
            ),
        };
        let verb = if self.dropped_rows == 1 { "is" } else { "are" };
        let (dropped, rows) = (grouped(self.dropped_rows), counted(rows, "row"));
        Some(format!("{dropped} of {rows} {verb} dropped, because {cause}"))
    }
}
