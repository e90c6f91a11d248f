//! Each piece of background work, as a call that any thread can make.
//!
//! Those that return a `bool` do one step, and say whether there was one to do.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::base::error::{Error, Result};
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::commit::Pipeline;
use crate::compaction::{Compactor, Measure, TableQueue, Tolerance, files_to_vacate, tables_using};
use crate::fs::FileKind;
use crate::mvcc::{LiveByKeyspace, Readers, Scope};
use crate::table::Tables;
use crate::tree::Views;
use crate::util::health::Health;
use crate::util::signal::Signals;
use crate::value::Uses;

/// Fewer are not worth a look at what each of them hides.
const MANY_RANGE_DELETES: usize = 256;
/// Cleaning out old versions turns the deletes above them into garbage for the next round.
const RECLAIM_ROUNDS: usize = 3;

/// How far a check of the files goes. Each includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Check {
    ManifestAndLog,
    AllFiles,
    LogContents,
}

pub(crate) struct Jobs {
    pub pipeline: Arc<Pipeline>,
    pub compactor: Compactor,
    pub views: Arc<Views>,
    pub readers: Arc<Readers>,
    pub tables: Tables,
    pub health: Arc<Health>,
    pub signals: Arc<Signals>,
    /// The last commit that was made only to let expired values go.
    pub expiry_commit: AtomicU64,
}

impl Jobs {
    pub(crate) fn flush(&self) -> Result<()> {
        self.then_purge(|| self.pipeline.flush())
    }

    pub(crate) fn compact_all(&self, scope: Scope<'_>) -> Result<()> {
        if self.health.guard(|| self.find_expired(scope))?.needs_commit {
            self.commit_for_expiry()?;
        }
        self.flush()?;
        self.then_purge(|| {
            self.compactor.compact(scope, &KeyRange::default())?;
            while self.vacate(Tolerance::Idle)? {}
            self.compactor.prune_range_deletes(scope, 1)
        })
    }

    pub(crate) fn compact_range(&self, keyspace: KeyspaceId, keys: KeyRange) -> Result<()> {
        self.flush()?;
        if keys.is_empty() {
            return Ok(());
        }
        self.then_purge(|| self.compactor.compact(Scope::Only(&[keyspace]), &keys))
    }

    pub(crate) fn settle(&self) -> Result<()> {
        self.then_purge(|| {
            self.pipeline.flush_long_log()?;
            while self.flush_frozen()?
                || self.compactor.compact_due()?
                || self.compactor.running.wait()
                || self.vacate(Tolerance::Busy)?
                || self.compactor.compact_while_idle()?
            {}
            Ok(())
        })
    }

    pub(crate) fn reclaim(&self) -> Result<()> {
        self.then_purge(|| {
            for _ in 0..RECLAIM_ROUNDS {
                if !self.free(&self.find_garbage(true)?)? {
                    break;
                }
            }
            while self.vacate(Tolerance::Idle)? {}
            Ok(())
        })
    }

    /// Purges after a failure too, when the unfinished files may be what fills the disk.
    fn then_purge(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        work().and_then(|()| self.pipeline.remove_dropped()).and(self.purge().map(drop))
    }

    pub(crate) fn resume(&self) -> Result<()> {
        self.purge()?;
        self.check_present(|kind| kind != FileKind::Log)?;
        self.pipeline.resume()?;
        self.signals.raise_all();
        self.purge().map(drop)
    }

    /// Stops writes if someone has taken away a file, or cut one short. The commits of a log are still in memory,
    /// and a value file that is being written is still open. So if nothing else is lost, they move to new files and writes go on.
    pub(crate) fn check_files(&self, depth: Check) -> Result<()> {
        let health = &self.health;
        let check = || {
            let log = self.pipeline.log();
            if depth == Check::LogContents { log.check_contents() } else { log.check_in_place() }?;
            self.tables.values.check_in_place()?;
            if depth >= Check::AllFiles { self.check_present(|_| true) } else { Ok(()) }
        };
        let checked = health.check_not_stopped().and_then(|()| health.guard(check));
        let is_log_lost = match health.cause() {
            Some(Error::FileLost { file }) => {
                matches!(FileKind::of(&file), Some(FileKind::Log | FileKind::Values))
            }
            // Removing a log is what an operator may try on a full disk.
            Some(Error::Io { .. }) => matches!(self.pipeline.log().has_lost_commits(), Ok(true)),
            _ => false,
        };
        if !is_log_lost {
            return checked;
        }
        self.resume()?;
        tracing::warn!(
            "a file that was being written was removed or changed; what could be read is in new files"
        );
        Ok(())
    }

    fn check_present(&self, is_needed: impl Fn(FileKind) -> bool) -> Result<()> {
        // While it is held, the engine removes none of its files.
        let manifest = self.views.current().manifest.clone();
        let lost = manifest.missing_files(&self.tables.dir)?.find(|file| is_needed(file.name.kind));
        lost.map_or(Ok(()), |file| Err(Error::FileLost { file: file.path() }))?;
        manifest.tables().try_for_each(|table| table.file.check_size(table.meta.size))
    }

    #[cfg(feature = "testing")]
    pub(crate) fn step(&self) -> Result<bool> {
        self.check_files(Check::LogContents)?;
        Ok(self.flush_frozen()?
            || self.cleanup()?
            || self.compactor.compact_due()?
            || self.free(&self.find_garbage(true)?)?
            || self.compactor.compact_while_idle()?
            || self.vacate(Tolerance::Idle)?)
    }

    pub(super) fn flush_frozen(&self) -> Result<bool> {
        self.health.check_writable()?;
        self.pipeline.flush_frozen()
    }

    /// The small jobs. Purging goes on while writes are stopped: it may be what frees the disk.
    pub(super) fn cleanup(&self) -> Result<bool> {
        let purged = self.purge();
        self.health.check_writable()?;
        // This needs no disk, and so does not wait for one that keeps failing.
        let merged = self.health.guard(|| self.views.merge_chunks())?;
        let prepared = self.pipeline.prepare_spare_log()?;
        let removed = self.pipeline.remove_dropped()?;
        Ok(purged? || merged || prepared || removed)
    }

    pub(crate) fn purge(&self) -> Result<bool> {
        self.pipeline.release_files();
        self.readers.release_dropped();
        self.tables.cache.sweep();
        self.health.guard(|| self.tables.dir.purge())
    }

    /// Only a database that `is_idle` needs a commit for its time to move on.
    pub(super) fn find_garbage(&self, is_idle: bool) -> Result<Garbage> {
        self.health.check_writable()?;
        self.health.guard(|| {
            let garbage = self.sample(&self.readers.preview()?, Measure::Cost)?;
            if is_idle && !garbage.needs_flush {
                self.find_expired(Scope::All)
            } else {
                Ok(garbage)
            }
        })
    }

    pub(super) fn sample(&self, lives: &LiveByKeyspace, measure: Measure) -> Result<Garbage> {
        // Once the writes have stopped, the last few expired values go too.
        let is_draining = self.expiry_commit.load(Relaxed) == self.readers.latest();
        let tables = self.compactor.find_garbage(lives, measure, is_draining)?;
        let needs_flush = !tables.is_empty() || self.compactor.is_worth_flushing(lives, measure)?;
        Ok(Garbage { tables, needs_flush, needs_commit: false })
    }

    /// Frees it, and sees to the range deletes if there are many.
    pub(super) fn free(&self, garbage: &Garbage) -> Result<bool> {
        if garbage.needs_commit {
            self.commit_for_expiry()?;
        }
        if garbage.needs_flush {
            self.pipeline.flush()?;
        }
        self.clean(garbage.tables.clone(), &Uses::default())?;
        self.compactor.prune_range_deletes(Scope::All, MANY_RANGE_DELETES)?;
        Ok(garbage.needs_flush)
    }

    /// Moves the values out of some files that are much waste, and says whether there were any.
    pub(super) fn vacate(&self, tolerance: Tolerance) -> Result<bool> {
        let files = files_to_vacate(&self.views.current_owned(), self.compactor.sizes, tolerance);
        if files.is_empty() {
            return Ok(false);
        }
        if self.views.current().unflushed_values().files().any(|file| files.contains(file.number()))
        {
            self.pipeline.flush()?;
        }
        let mut any = false;
        // Other compactions may hand the references on to new tables meanwhile.
        while let Some(tables) = Some(tables_using(&self.views.current_owned(), &files))
            .filter(|tables| !tables.is_empty())
        {
            self.clean(tables, &files)?;
            any = true;
        }
        Ok(any)
    }

    fn clean(&self, mut tables: TableQueue, vacate: &Uses) -> Result<()> {
        while self.compactor.clean_some(&mut tables, vacate)? {
            self.compactor.compact_due()?;
        }
        Ok(())
    }
}

/// What a round of sampling found worth freeing.
#[derive(Default)]
pub(super) struct Garbage {
    pub tables: TableQueue,
    /// Whether the log holds much of it, or the commits that make garbage of those tables.
    pub needs_flush: bool,
    /// Whether it is garbage only after a commit at the present time.
    pub needs_commit: bool,
}
