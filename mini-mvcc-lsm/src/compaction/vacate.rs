//! Picking the value files to move values out of.
//!
//! A file goes by itself once nothing refers to it. One that is partly waste is *vacated*: each table
//! that refers to it is rewritten, with those values copied to a new file. That also costs the tables'
//! own size, so it waits until the waste is a fair share of values and tables together.

use std::sync::atomic::Ordering::Relaxed;

use super::TableQueue;
use crate::base::config::Sizes;
use crate::table::Table;
use crate::tree::View;
use crate::value::{HEADER_BYTES, Use, Uses};

/// Less waste than this is worth no job.
const LEAST_WASTE: u64 = 64 << 10;
/// One job moves about this many tables' worth of values, which bounds the disk space that it needs.
const MOST_MOVED_TABLES: u64 = 16;
/// So many small files are left alone in any case.
const FEW_FILES: usize = 16;

/// How much waste is put up with.
#[derive(Clone, Copy)]
pub(crate) enum Tolerance {
    /// As much as is in use. Under steady overwrites, most files then go without being copied.
    Busy = 1,
    /// A fifth of that.
    Idle = 5,
}

pub(crate) fn files_to_vacate(view: &View, sizes: Sizes, tolerance: Tolerance) -> Uses {
    let (flushed, mut picked) = (view.manifest.values(), Uses::default());
    if flushed.is_empty() {
        return picked;
    }
    let all = view.values();
    let can_go =
        |used: &&Use| flushed.contains(used.file.number()) && !used.file.is_damaged.load(Relaxed);
    let candidates: Vec<_> = all.iter().filter(can_go).collect();
    let files: Vec<_> = candidates.iter().map(|used| (used.bytes, waste(used))).collect();
    let tables = view.manifest.tables().filter(|table| !table.values.is_empty());
    let tables = tables.fold((0, 0), |(count, bytes), table| (count + 1, bytes + table.meta.size));
    for index in pick(&files, tables, sizes.table, tolerance) {
        picked.add(&candidates[index].file, 0, 0);
    }
    picked
}

/// Those that refer to any of `files`, the oldest first.
pub(crate) fn tables_using(view: &View, files: &Uses) -> TableQueue {
    let uses = |table: &Table| {
        table
            .values
            .files()
            .any(|file| files.contains(file.number()) && !file.is_damaged.load(Relaxed))
    };
    let living = view.trees().filter(|tree| tree.keyspace.dropped_at().is_none());
    let tables = living.flat_map(|tree| tree.record.levels.tables()).filter(|table| uses(table));
    let tables: Vec<_> =
        tables.map(|table| (table.meta.keyspace, table.file.name.number)).collect();
    tables.into_iter().rev().collect()
}

/// The bytes of a file that nothing refers to.
pub(super) fn waste(used: &Use) -> u64 {
    used.file.len().saturating_sub(used.bytes.saturating_add(HEADER_BYTES))
}

/// Takes each file's bytes in use and its waste, and the number and the size of the tables that refer to any.
fn pick(
    files: &[(u64, u64)],
    (tables, table_bytes): (usize, u64),
    table_size: u64,
    tolerance: Tolerance,
) -> Vec<usize> {
    let (used, mut waste) = files.iter().fold((0, 0), |sum, file| (sum.0 + file.0, sum.1 + file.1));
    let allowed = ((used + table_bytes) / tolerance as u64).max(LEAST_WASTE.min(table_size / 4));
    if waste <= allowed {
        // Rare large values leave a file for each flush. Vacating leaves one for each table at most.
        let small: Vec<_> =
            (0..files.len()).filter(|&i| files[i].0 + files[i].1 < table_size / 8).collect();
        let are_many = small.len() > FEW_FILES + 2 * tables
            && small.len() as u64 * (table_size / 8) > table_bytes;
        return if are_many { small } else { Vec::new() };
    }
    let share_in_use = |i: usize| files[i].0 as f64 / (files[i].0 + files[i].1).max(1) as f64;
    let mut worst_first: Vec<_> = (0..files.len()).collect();
    worst_first.sort_by(|&a, &b| share_in_use(a).total_cmp(&share_in_use(b)));
    let mut room = table_size.saturating_mul(MOST_MOVED_TABLES).max(table_bytes);
    let is_needed = |&i: &usize| {
        let is_needed = waste > allowed / 2 && room > 0;
        (waste, room) = (waste - files[i].1, room.saturating_sub(files[i].0));
        is_needed
    };
    worst_first.into_iter().take_while(is_needed).collect()
}

#[cfg(test)]
mod tests {
    use super::Tolerance::{Busy, Idle};
    use super::*;

    #[test]
    fn the_worst_files_are_vacated_once_the_waste_is_worth_the_tables() {
        let (mixed, small) = ([(900, 100), (100, 900), (500, 500), (1000, 0)], [(5, 0); 19]);
        let cases: [(&[_], _, _, Vec<usize>); 7] = [
            (&mixed, 10, Idle, vec![1, 2]),
            (&mixed, 10, Busy, vec![]),
            (&mixed, 5000, Idle, vec![]),
            (&[(1, 99)], 10, Idle, vec![]),
            (&small, 10, Idle, (0..19).collect()),
            (&small[1..], 10, Idle, vec![]),
            (&small, 1000, Idle, vec![]),
        ];
        for (files, table_bytes, tolerance, expected) in cases {
            assert_eq!(
                pick(files, (1, table_bytes), 400, tolerance),
                expected,
                "{files:?} {table_bytes}"
            );
        }
    }
}
