//! Checking every stored byte.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::key::first_of;
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::db::{Db, Options};
use crate::fs::{FileKind, FileName, MANIFEST, OpenDir};
use crate::iter::{Merge, RunCursor};
use crate::manifest::{LogRecord, Manifest, Run};
use crate::recovery::{Replay, read_manifest};
use crate::table::{ReadPlan, Role, Table, Tables};
use crate::value::{Uses, ValueCheck, ValueFile};
use crate::wal;

/// A writer can make a check fail by removing a file. It is then repeated, up to this often.
const MOST_ROUNDS: usize = 200;

/// What [`Db::verify`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct VerifyReport {
    /// The files that were checked.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// The puts and deletes in the sound ones.
    pub versions: u64,
    /// Everything that is wrong.
    pub problems: Vec<Error>,
}

impl VerifyReport {
    /// Whether nothing is wrong.
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }
}

impl Db {
    /// Reads every table, log and large value from disk, checks each checksum and the order within and between tables, and
    /// lists all that is wrong. Writes go on meanwhile.
    pub fn verify(&self) -> Result<VerifyReport> {
        self.engine.check_open()?;
        verify(&Tables::new(self.engine.dir().clone(), self.engine.config(), true))
    }
}

impl Options {
    /// [`Db::verify`] for a database that may be too damaged to open. It takes no lock and writes
    /// nothing.
    pub fn verify(&self, path: impl AsRef<Path>) -> Result<VerifyReport> {
        self.check()?;
        verify(&Tables::new(OpenDir::open(self.fs.clone(), path.as_ref())?, &self.config, true))
    }
}

fn verify(tables: &Tables) -> Result<VerifyReport> {
    let mut progress = Progress::default();
    let mut last_problems = Vec::new();
    for _ in 0..MOST_ROUNDS {
        let manifest = read_manifest(&tables.dir)
            .and_then(|(_, bytes)| Ok((Manifest::decode(&bytes, tables, None)?, bytes)));
        let (mut report, bytes) = match manifest {
            Ok((manifest, bytes)) => (check_all(&manifest, tables, &mut progress), bytes),
            Err(error @ Error::Corruption { .. }) => return check_without_manifest(tables, error),
            // A listing has gone, with the manifest that named it or by itself.
            Err(error @ Error::Stale { .. }) if last_problems != [error.to_string()] => {
                last_problems = vec![error.to_string()];
                continue;
            }
            Err(error @ Error::Stale { .. }) => {
                return check_without_manifest(tables, error.when_nothing_moved());
            }
            Err(error) => return Err(error),
        };
        report.bytes += bytes.len() as u64;
        // A race with the writer does not give the same problems twice.
        let problems: Vec<_> = report.problems.iter().map(Error::to_string).collect();
        if report.is_ok() || problems == last_problems {
            report.problems = report.problems.into_iter().map(Error::when_nothing_moved).collect();
            return Ok(report);
        }
        last_problems = problems;
    }
    Err(Error::Stale { file: tables.dir.path().to_owned() })
}

/// What has passed in earlier rounds, so that even beside a busy writer the check comes to an end.
#[derive(Default)]
struct Progress {
    sound: HashSet<FileName>,
    /// For each keyspace, the key that the check of the runs' order has reached.
    ordered_up_to: HashMap<KeyspaceId, Vec<u8>>,
}

fn check_all(manifest: &Manifest, tables: &Tables, progress: &mut Progress) -> VerifyReport {
    let mut report =
        VerifyReport { files: 1 + manifest.files().count() as u64, ..VerifyReport::default() };
    // Opened before the slow part, so that they stay readable. A failure shows again in its turn.
    let replay = Replay::new(manifest, tables);
    manifest.tables().for_each(|table| drop(table.file.handle()));
    manifest.logs.iter().for_each(|log| report.add_log(log));
    let mut values = manifest.values();
    if report.is_ok() {
        match replay {
            Ok(replay) => report.add_logged_values(replay, manifest, &mut values),
            Err(error) => report.problems.push(error),
        }
    }
    let log_problems = report.problems.len();
    manifest.tables().for_each(|table| report.add_table(table, &mut progress.sound));
    if report.problems.len() == log_problems {
        for (id, record) in manifest.keyspaces.iter() {
            let key = progress.ordered_up_to.entry(id).or_default();
            report.problems.extend(check_order_of_runs(record.levels.runs(), key).err());
        }
    }
    values.files().for_each(|file| report.add_value_file(file));
    report
}

fn check_without_manifest(tables: &Tables, problem: Error) -> Result<VerifyReport> {
    let mut report = VerifyReport { files: 1, problems: vec![problem], ..VerifyReport::default() };
    for name in tables.dir.numbered_files()? {
        report.files += 1;
        let file = tables.dir.adopt(name);
        match name.kind {
            FileKind::Log => report.add_log(&LogRecord { file, closed_len: 0 }),
            // Only its references say what it should hold.
            FileKind::Values => {}
            FileKind::Table => match Table::from_file(file, tables) {
                Ok(table) => report.add_table(&table, &mut HashSet::new()),
                Err(error) => report.problems.push(error),
            },
        }
    }
    Ok(report)
}

impl VerifyReport {
    fn add_table(&mut self, table: &Table, sound: &mut HashSet<FileName>) {
        self.bytes += table.meta.size;
        let problems = if sound.contains(&table.file.name) { Vec::new() } else { table.check() };
        if problems.is_empty() {
            sound.insert(table.file.name);
            self.versions += if matches!(table.meta.role, Role::Data | Role::History) {
                table.meta.versions
            } else {
                0
            };
        }
        self.problems.extend(problems);
    }

    /// Replays the logs, and checks the values of the commits that a reopen would keep.
    fn add_logged_values(&mut self, mut replay: Replay, manifest: &Manifest, files: &mut Uses) {
        let mut check = ValueCheck::default();
        let replayed = replay.advance(|commit| {
            for (_, writes) in
                commit.writes.parts.iter().filter(|(id, _)| manifest.keyspaces.get(*id).is_some())
            {
                files.add_all(&writes.values);
                self.problems.extend(
                    writes
                        .entries(0)
                        .try_for_each(|entry| check.check(entry, &writes.values))
                        .err(),
                );
            }
        });
        self.problems.extend(replayed.err().into_iter().chain(check.problems()));
    }

    /// Leaves one problem at most for the file, however many tables have found one in it.
    fn add_value_file(&mut self, file: &ValueFile) {
        (self.files, self.bytes) = (self.files + 1, self.bytes + file.len());
        self.problems.extend(file.handle().and_then(|handle| file.check_identity(&handle)).err());
        let (path, mut count) = (file.stored.path(), 0);
        self.problems.retain(|problem| {
            let is_in_it = matches!(problem, Error::Corruption { file, .. } | Error::Stale { file } if *file == path);
            count += usize::from(is_in_it);
            !is_in_it || count == 1
        });
    }

    fn add_log(&mut self, log: &LogRecord) {
        let problems = wal::walk(&log.file, log.closed_len, false, |commit| {
            self.bytes += commit.extent.end - commit.extent.start;
            self.versions += commit.writes.points() as u64;
        });
        self.problems.extend(problems);
    }
}

/// Checks that no version lies beneath an older one of its key, or is stored twice, from `key` on.
fn check_order_of_runs(runs: &[Run], key: &mut Vec<u8>) -> Result<()> {
    let mut versions = Merge::new(
        runs.iter()
            .map(|run| RunCursor::new(run.sorted.clone(), &KeyRange::default(), ReadPlan::UNCACHED))
            .collect(),
    );
    let mut newer = None;
    versions.seek(first_of(key))?;
    while let Some((entry, run)) = versions.entry().zip(versions.source()) {
        if entry.key == &key[..]
            && newer.is_some_and(|(newer_ts, newer_run)| newer_ts == entry.ts || newer_run > run)
        {
            let file = runs[run]
                .table_for(entry.key)
                .map_or_else(|| MANIFEST.into(), |table| table.file.path());
            return Err(Error::corruption(&file, 0, "a version lies above a newer one of its key"));
        }
        entry.key.clone_into(key);
        newer = Some((entry.ts, run));
        versions.next()?;
    }
    Ok(())
}
