//! Noticing that an import replaces the rows of another table, or only writes them in another way.

use std::collections::HashSet;

use mini_mvcc_lsm::Keyspace;

use super::record::Record;
use crate::json_text::{self, Fields};
use crate::text::{counted, quoted, quoted_names};

/// How many rows a plain import looks up, since it has no other need to read any.
const SAMPLE_ROWS: u64 = 100;

#[derive(Default)]
pub struct Overwrites {
    /// Those of the file's first value, which has none unless it is an object.
    columns: Option<HashSet<String>>,
    sampled: u64,
    /// The rows that hold the same as before.
    rewritten: u64,
    /// Whether any of them differs in more than the order of its columns.
    is_respelled: bool,
    /// The first row that is lost and looks like another table's, described for a message.
    of_another_table: Option<String>,
}

impl Overwrites {
    /// Takes a value of the file.
    pub fn learn_columns(&mut self, value: &[u8]) {
        self.columns.get_or_insert_with(|| {
            let fields = json_text::object(value).unwrap_or_default();
            fields.into_keys().map(Into::into).collect()
        });
    }

    /// Takes a stored row that is deleted because the file lacks its key.
    pub fn add_unlisted(&mut self, key: &[u8], old: &[u8]) {
        if self.of_another_table.is_none()
            && let Some(columns) = &self.columns
            && let Some(old) = json_text::object(old)
        {
            self.of_another_table =
                foreign_row(key, &old, columns.len(), |it| columns.contains(it));
        }
    }

    /// Takes a stored value, and the file's for the same key.
    pub fn add(&mut self, key: &[u8], old: &[u8], new: &[u8]) {
        if old == new {
            return;
        }
        let Some((before, after)) = json_text::object(old).zip(json_text::object(new)) else {
            return;
        };
        if json_text::has_same_fields(&before, &after) {
            self.rewritten += 1;
            self.is_respelled = self.is_respelled || !json_text::differ_only_in_order(old, new);
        } else if self.of_another_table.is_none() {
            self.of_another_table =
                foreign_row(key, &before, after.len(), |it| after.contains_key(it));
        }
    }

    /// Looks up what `record` will overwrite, if it is among the first of the file.
    pub fn sample(&mut self, keyspace: &Keyspace, record: &Record) -> mini_mvcc_lsm::Result<()> {
        self.sampled += 1;
        if self.sampled <= SAMPLE_ROWS
            && let Some(new) = record.value.as_deref().filter(|new| new.starts_with(b"{"))
        {
            let old = keyspace.get(&record.key).inspect_err(|_| self.sampled = SAMPLE_ROWS)?;
            old.into_iter().for_each(|old| self.add(&record.key, &old, new));
        }
        Ok(())
    }

    pub fn note_on_rewritten(&self) -> Option<String> {
        let bound = if self.sampled > SAMPLE_ROWS { "at least " } else { "" };
        let what = match self.is_respelled {
            true => {
                "the order of the columns or the spelling of the JSON differs (JSON Lines keeps its spaces, and an array does not)"
            }
            false => "the order of the columns differs",
        };
        (self.rewritten > 0).then(|| {
            format!(
                "in {bound}{} only {what}; that counts as a change, except to `diff --cells`",
                counted(self.rewritten, "row")
            )
        })
    }

    /// For a dry run, whose list already points out the rows that differ only in order.
    pub fn note_on_respelled(&self) -> Option<String> {
        self.note_on_rewritten().filter(|_| self.is_respelled)
    }

    pub fn warning(&self) -> Option<String> {
        let row = self.of_another_table.as_ref()?;
        Some(format!(
            "the import replaces rows that look like another table's, such as {row}; a --prefix or a --keyspace for each table keeps them apart"
        ))
    }
}

/// Describes a row if the file, whose rows have `width` columns, shares few with it.
fn foreign_row(
    key: &[u8],
    row: &Fields<'_>,
    width: usize,
    is_in_file: impl Fn(&str) -> bool,
) -> Option<String> {
    let shared = row.keys().filter(|name| is_in_file(name)).count();
    is_another_table(shared, row.len().min(width)).then(|| {
        let columns = quoted_names(row.keys().map(|name| name.as_bytes()));
        format!("{} with the columns {columns}", quoted(key))
    })
}

/// Whether at most half the columns of the narrower table are in the other. Many tables share an `id`.
fn is_another_table(shared: usize, narrower: usize) -> bool {
    narrower > 0 && shared <= narrower / 2
}
