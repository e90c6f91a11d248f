//! The list that `diff` and the dry runs print: a row for each key, or with `--cells` for each field.

use crate::failure::Result;
use crate::json_text::{self, Fields};
use crate::output::{FieldDiff, KeyDiff, Output, Row};
use crate::text::{counted, grouped};

#[derive(Default)]
pub struct DiffList {
    by_cell: bool,
    added: u64,
    removed: u64,
    changed: u64,
    /// In the changed keys. A value that is no object is one cell.
    cells: u64,
    /// The keys whose values are the same object, written in another way.
    rewritten: u64,
}

impl DiffList {
    pub fn begin(by_cell: bool, out: &mut Output) -> Self {
        out.begin_list();
        Self { by_cell, ..Self::default() }
    }

    pub fn print(&mut self, keyspace: Option<&str>, row: &KeyDiff<'_>, out: &mut Output) -> Result {
        match (row.old, row.new) {
            (None, _) => self.added += 1,
            (_, None) => self.removed += 1,
            (Some(old), Some(new)) if self.by_cell => {
                if let Some((old, new)) = json_text::object(old).zip(json_text::object(new)) {
                    return self.print_fields(keyspace, row, &old, &new, out);
                }
                self.changed += 1;
                self.cells += u64::from(old != new);
            }
            (Some(old), Some(new)) => {
                self.changed += 1;
                self.rewritten += u64::from(json_text::differ_only_in_order(old, new));
            }
        }
        out.row_in(keyspace, &Row::Difference(row))
    }

    fn print_fields(
        &mut self,
        keyspace: Option<&str>,
        row: &KeyDiff<'_>,
        old: &Fields<'_>,
        new: &Fields<'_>,
        out: &mut Output,
    ) -> Result {
        let cells_before = self.cells;
        for name in new.keys().chain(old.keys().filter(|&name| !new.contains_key(name))) {
            let (old, new) = (old.get(name).copied(), new.get(name).copied());
            if !old.zip(new).is_some_and(|(old, new)| json_text::is_same(old, new)) {
                out.row_in(keyspace, &Row::Field(&FieldDiff { row, name, old, new }))?;
                self.cells += 1;
            }
        }
        if self.cells == cells_before {
            if row.old_expires == row.new_expires {
                self.rewritten += 1;
                return Ok(());
            }
            out.row_in(keyspace, &Row::Difference(row))?;
        }
        self.changed += 1;
        Ok(())
    }

    /// Ends the list, and returns how many keys it was given.
    pub fn finish(self, out: &mut Output) -> Result<u64> {
        let Self { by_cell, added, removed, changed, cells, rewritten } = self;
        if rewritten > 0 {
            let rows = counted(rewritten, "row");
            out.note(match by_cell {
                true => format!("left out: {rows} in which only the order or the spelling of the fields differs"),
                false => format!("in {rows} only the order of the fields differs; --cells takes that for no change"),
            })?;
        }
        if by_cell && out.is_terminal() {
            let (cells, changed) = (counted(cells, "cell"), counted(changed, "row"));
            let (added, removed) = (counted(added, "row"), grouped(removed));
            out.prose(format!("{cells} changed in {changed}; {added} added, {removed} removed"))?;
        }
        Ok(added + removed + changed + if by_cell { rewritten } else { 0 })
    }
}
