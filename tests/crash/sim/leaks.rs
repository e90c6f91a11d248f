//! No file outlives its use, and a drop leaves nothing behind under its name.

use std::collections::BTreeMap;
use std::path::PathBuf;

use mini_mvcc_lsm::Db;

use super::workload::Workload;
use crate::disk::Disk;
use crate::harness::{DB, Outcome, ensure, rows_of};

/// After a flush, every table and value file on the disk is in use, and only by living keyspaces.
pub fn check_no_leak(db: &Db, disk: &Disk) -> Outcome {
    db.flush()?;
    let (stats, report) = (db.stats(), db.verify()?);
    ensure!(report.is_ok(), "verify found {:?}", report.problems);
    let living: u64 = stats.keyspaces.iter().map(|of| of.versions - of.range_deletes).sum();
    ensure!(report.versions == living, "{} versions are stored, not {living}", report.versions);

    let [logs, tables, values] =
        [("wal", "WAL"), ("sst", "SST"), ("val", "VAL")].map(|kind| files_of_kind(disk, kind));
    let (stored, in_use) =
        (tables.values().sum::<u64>(), stats.disk_bytes - stats.wal_bytes - stats.value_file_bytes);
    ensure!(stored == in_use, "{in_use} of the {stored} bytes in {tables:?} are in use");
    // Value files are counted, since after a crash the engine need not know where one ends.
    let named = report.files as usize - 1;
    let is_all = named == logs.len() + tables.len() + values.len();
    ensure!(is_all, "{named} are in use of {logs:?}, {tables:?} and {values:?}");
    Ok(())
}

/// With their sizes.
fn files_of_kind(disk: &Disk, (extension, tag): (&str, &str)) -> BTreeMap<PathBuf, u64> {
    let (mut files, magic) = (disk.image().files_in(DB), format!("mvcc{tag}\n"));
    files.retain(|path, _| path.extension().is_some_and(|found| found == extension));
    // A power cut can leave junk in an unfinished file. The engine takes that for someone else's.
    let is_ours = |(&byte, magic): (&u8, u8)| byte == magic || byte == 0;
    files.retain(|_, bytes| bytes.iter().zip(magic.bytes()).all(is_ours));
    files.into_iter().map(|(path, bytes)| (path, bytes.len() as u64)).collect()
}

/// Creates each keyspace that is absent, which must then be empty.
pub fn check_new_keyspaces_are_empty(db: &Db, workload: &Workload) -> Outcome {
    for name in workload.keyspaces.iter().filter(|name| db.find_keyspace(name).is_none()) {
        let rows = rows_of(db.keyspace(name)?.scan(..))?;
        ensure!(rows.is_empty(), "the new keyspace {name} holds {rows:?}");
    }
    Ok(())
}
