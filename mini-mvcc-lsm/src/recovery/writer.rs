//! Becoming the writer of a directory.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::load::open_tables;
use super::{Loaded, Replay, read_manifest};
use crate::base::clock::Stopwatch;
use crate::base::config::Config;
use crate::base::error::{Error, Result};
use crate::fs::{Directory, FileKind, FileName, LOCK, LockAttempt, StoredFile};
use crate::manifest::{Lineage, Manifest};
use crate::table::Tables;
use crate::tree::View;
use crate::wal;

pub(crate) type DirectoryLock = Box<dyn Send + Sync>;

/// Locks the database, creating it if allowed, and loads it. Nothing on disk changes unless all of it
/// could be read.
pub(crate) fn open_for_writing(
    tables: &Tables,
    config: &Config,
) -> Result<(DirectoryLock, Loaded)> {
    let dir = &tables.dir;
    match read_manifest(dir) {
        Err(Error::NoDatabase { .. }) if config.create_if_missing => dir.sync_ancestors()?,
        other => drop(other?),
    }
    let (lock, stored) = lock(dir, config)?;
    // Whoever waited for the lock wants the database that is at the path now.
    dir.check_not_replaced()?;
    let manifest = match stored {
        Some(bytes) => Manifest::decode(&bytes, tables, None)?,
        None => {
            let retention = config.retention.unwrap_or(config.initial_retention);
            let manifest = Manifest {
                lineage: Lineage::new(&*dir.fs),
                retention,
                strategy: config.strategy.unwrap_or_default(),
                ..Manifest::default()
            };
            dir.install(manifest.write_draft(dir)?)?;
            manifest
        }
    };
    dir.skip_numbers_below(manifest.next_number);
    let replay = Replay::new(&manifest, tables)?;
    open_tables(&manifest, dir, 0)?;
    let mut loaded = Loaded::new(manifest, replay, None, config.memtable_bytes)?;
    // The last writer may have died between renaming this manifest and making that durable.
    dir.confirm_manifest()?;
    for name in find_leftovers(dir, &loaded.views.current())? {
        if name.kind == FileKind::Values && loaded.replay.has_a_retraction() {
            loaded.replay.leftover_values.push(name);
        } else {
            tracing::debug!(%name, "removing a leftover");
            dir.remove(name)?;
        }
    }
    tables.values.take_over()?;
    Ok((lock, loaded))
}

/// Waits until there is no other writer. Returns the manifest's bytes too, unless one is to be created.
fn lock(dir: &Directory, config: &Config) -> Result<(DirectoryLock, Option<Vec<u8>>)> {
    let started = Stopwatch::start();
    loop {
        let pid = match dir.try_lock(LOCK)? {
            LockAttempt::HeldBy(pid) => pid,
            LockAttempt::Taken(lock) => match read_manifest(dir) {
                Err(Error::NoDatabase { .. }) if config.create_if_missing => {
                    return Ok((lock, None));
                }
                found => {
                    let (file, bytes) = found?;
                    if dir.claim(file)? {
                        return Ok((lock, Some(bytes)));
                    }
                    None
                }
            },
        };
        let Some(left) = started.remaining(config.open_timeout) else {
            return Err(Error::Locked { path: dir.path().to_owned(), pid });
        };
        // The system has no timed wait for a file lock. Jitter keeps waiters from moving in step.
        std::thread::sleep(left.min(Duration::from_micros(fastrand::u64(1000..20_000))));
    }
}

/// The files of jobs that were cut short. A file that only has a name like ours is not one.
fn find_leftovers(dir: &Arc<Directory>, view: &View) -> Result<Vec<FileName>> {
    let (manifest, values) = (&view.manifest, view.values());
    let named = manifest.files().chain(values.files().map(|file| &file.stored));
    let named: HashSet<_> = named.map(|file| file.name).collect();
    let names = dir.list()?;
    let leftovers = names.iter().filter_map(|name| FileName::parse(name));
    let leftovers: Vec<_> = leftovers.filter(|name| !named.contains(name)).collect();
    for &name in &leftovers {
        if name.kind == FileKind::Log && name.number >= manifest.next_number {
            check_unused(&dir.adopt(name))?;
        }
    }
    let mut ours = Vec::new();
    for name in leftovers {
        dir.skip_numbers_below(name.number + 1);
        let mut start = [0; 8];
        match dir.open_file(name)?.read_up_to(&mut start, 0) {
            Err(error) if error.is_io(std::io::ErrorKind::IsADirectory) => continue,
            read => read?,
        };
        // Zeros stand where a power cut kept a file's length but not its first bytes.
        if start.iter().zip(name.kind.magic()).all(|(&byte, magic)| byte == magic || byte == 0) {
            ours.push(name);
        }
    }
    Ok(ours)
}

/// A manifest names a log before any commit goes into it. So one with commits is newer than the
/// manifest, and no leftover.
fn check_unused(log: &Arc<StoredFile>) -> Result<()> {
    let mut commits = 0;
    // Damage is to be expected in a log whose creation was cut short.
    wal::walk(log, 0, false, |_| commits += 1);
    if commits == 0 {
        return Ok(());
    }
    let reason = "this log is newer than the manifest, as after a backup was copied over the database; \
                  restore into an empty directory";
    Err(Error::corruption(&log.path(), 0, reason))
}
