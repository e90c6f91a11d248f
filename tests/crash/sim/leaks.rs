//! A drop leaves nothing behind, on the disk or under its name.

use mini_mvcc_lsm::Db;

use super::workload::Workload;
use crate::disk::Disk;
use crate::harness::{DB, Outcome, ensure, rows_of};

/// After a flush, every table on the disk is in use, and holds only versions of living keyspaces.
pub fn check_no_leak(db: &Db, disk: &Disk) -> Outcome {
    db.flush()?;
    let (stats, report) = (db.stats(), db.verify()?);
    ensure!(report.is_ok(), "verify found {:?}", report.problems);
    let living: u64 = stats.keyspaces.iter().map(|of| of.versions - of.range_deletes).sum();
    ensure!(report.versions == living, "{} versions are stored, not {living}", report.versions);

    let mut tables = disk.image().files_in(DB);
    tables.retain(|path, _| path.extension().is_some_and(|extension| extension == "sst"));
    // A power cut can leave junk in an unfinished table. The engine takes that for someone else's file.
    let is_ours = |(&byte, magic): (&u8, &u8)| byte == *magic || byte == 0;
    tables.retain(|_, bytes| bytes.iter().zip(b"mvccSST\n").all(is_ours));
    let stored: u64 = tables.values().map(|bytes| bytes.len() as u64).sum();
    let in_use = stats.disk_bytes - stats.wal_bytes;
    ensure!(stored == in_use, "{in_use} of the {stored} bytes in {:?} are in use", tables.keys());
    Ok(())
}

/// Creates each keyspace that is absent, which must then be empty.
pub fn check_new_keyspaces_are_empty(db: &Db, workload: &Workload) -> Outcome {
    for name in workload.keyspaces.iter().filter(|name| db.find_keyspace(name).is_none()) {
        let rows = rows_of(db.keyspace(name)?.scan(..))?;
        ensure!(rows.is_empty(), "the new keyspace {name} holds {rows:?}");
    }
    Ok(())
}
