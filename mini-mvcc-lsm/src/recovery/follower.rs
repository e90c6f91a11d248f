//! Reading a database that another process may be writing.
//!
//! The writer is never told. Tables do not change and file names are not reused, so the worst that a
//! race can do is to make a file vanish or a log look broken for a moment. Both are told from real
//! damage by looking again.
//!
//! A handle only ever moves on to a later state of the history that it has shown.

use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::load::{catch_up, open_tables};
use super::{Loaded, Replay, read_manifest};
use crate::base::clock::Millis;
use crate::base::config::Config;
use crate::base::error::{Error, Result};
use crate::fs::{ALL_CONFIRMED, ManifestFile, unless_read_only};
use crate::manifest::Manifest;
use crate::mvcc::{CommitProgress, Readers};
use crate::table::Tables;
use crate::tree::{View, Views};
use crate::value::Uses;

const MOST_ATTEMPTS: usize = 1000;

pub(crate) struct Follower {
    tables: Tables,
    config: Config,
    position: Mutex<Option<Position>>,
}

/// The manifest that the view was built from, and how far its logs have been read.
struct Position {
    manifest: ManifestFile,
    replay: Replay,
}

impl Follower {
    pub(crate) fn new(tables: Tables, config: Config) -> Self {
        Self { tables, config, position: Mutex::new(None) }
    }

    /// Tries until it succeeds, or fails the same way twice on the same manifest.
    pub(crate) fn refresh(
        &self,
        views: &Views,
        readers: &Readers,
        progress: &CommitProgress,
    ) -> Result<()> {
        let (mut position, dir) = (self.position.lock(), &self.tables.dir);
        let mut last_failure = None;
        for _ in 0..MOST_ATTEMPTS {
            match self.advance(&mut position, views, readers, progress) {
                Err(error @ (Error::Stale { .. } | Error::Corruption { .. })) => {
                    let manifest = ManifestFile::read(dir)?.map(|(_, bytes)| bytes);
                    let failure = Some((manifest, error.to_string()));
                    if failure == last_failure {
                        return Err(error.when_nothing_moved());
                    }
                    last_failure = failure;
                }
                outcome => return outcome.inspect(|()| self.tables.cache.sweep()),
            }
        }
        Err(Error::Stale { file: dir.path().to_owned() })
    }

    pub(crate) fn close(&self) -> Result<()> {
        *self.position.lock() = None;
        self.tables.dir.close()
    }

    fn advance(
        &self,
        position: &mut Option<Position>,
        views: &Views,
        readers: &Readers,
        progress: &CommitProgress,
    ) -> Result<()> {
        let dir = &self.tables.dir;
        if position.is_some() {
            dir.check_not_replaced()?;
        }
        let has_logs =
            position.as_ref().map_or(Ok(false), |known| known.replay.logs_are_in_place(dir))?;
        let known = match position {
            Some(known) if has_logs && known.manifest.is_in_force(dir)? => {
                catch_up(views, &mut known.replay)?;
                &*known
            }
            _ => {
                let view = views.current_owned();
                let (file, manifest) = self.read_manifest(&view.manifest, position.is_some())?;
                let keeps_logs = has_logs && manifest.keeps_logs_of(&view.manifest);
                if let Some(known) = position.as_mut().filter(|_| keeps_logs) {
                    catch_up(views, &mut known.replay)?;
                }
                match position {
                    // No view may have a manifest that speaks of commits which it lacks.
                    Some(known) if keeps_logs && manifest.durable_ts() <= known.replay.last.ts => {
                        self.adopt(manifest, &mut known.replay, readers)?;
                        known.manifest = file;
                        catch_up(views, &mut known.replay)?;
                        &*known
                    }
                    _ => {
                        let replay =
                            self.reload((&file, manifest), position.as_ref(), &view, readers)?;
                        &*position.insert(Position { manifest: file, replay })
                    }
                }
            }
        };
        let replay = &known.replay;
        self.check_tail(replay, &known.manifest)?;
        readers.follow(|_| (), replay.last);
        progress.mark_stored(replay.durable_ts);
        readers.read_clock()
    }

    /// Moves to a manifest under which the memtables stay as they are.
    fn adopt(&self, manifest: Manifest, replay: &mut Replay, readers: &Readers) -> Result<()> {
        let handles = open_tables(&manifest, &self.tables.dir, self.config.max_open_files)?;
        replay.adopt(&manifest)?;
        readers.follow(|views| views.install(manifest), replay.last);
        self.tables.dir.pin(handles);
        Ok(())
    }

    /// Moves to any manifest, and reads its logs from their start.
    fn reload(
        &self,
        (file, manifest): (&ManifestFile, Manifest),
        known: Option<&Position>,
        view: &View,
        readers: &Readers,
    ) -> Result<Replay> {
        let replay = Replay::confirmed_only(&manifest, &self.tables)?;
        let handles = open_tables(&manifest, &self.tables.dir, self.config.max_open_files)?;
        let loaded = Loaded::new(manifest, replay, Some(view), self.config.memtable_bytes)?;
        self.check_tail(&loaded.replay, file)?;
        self.mark_missing(&loaded.views.current().values(), file)?;
        if known.is_some_and(|known| !loaded.replay.continues(&known.replay)) {
            return Err(self.tables.dir.replaced());
        }
        let (manifest, last) = (loaded.views.current().manifest.clone(), loaded.replay.last);
        let replace = |views: &Views| {
            views.replace(&loaded.views);
            if known.is_some() && manifest.redatings != view.manifest.redatings {
                readers.clock.set_back(Millis::MAX, 0);
            }
        };
        readers.follow(replace, last);
        self.tables.dir.pin(handles);
        Ok(loaded.replay)
    }

    /// A commit also lacks its value once the writer has flushed it and moved that on.
    fn check_tail(&self, replay: &Replay, manifest: &ManifestFile) -> Result<()> {
        let dir = &self.tables.dir;
        if replay.lacks_value && !manifest.is_in_force(dir)? {
            return Err(Error::Stale { file: dir.path().to_owned() });
        }
        Ok(())
    }

    /// Finds the value files that are gone although the writer still needs them. Their values are
    /// damaged, and a refresh would not help.
    fn mark_missing(&self, values: &Uses, manifest: &ManifestFile) -> Result<()> {
        if values.is_empty() {
            return Ok(());
        }
        let present = self.tables.dir.numbered_files()?;
        for file in values.files().filter(|file| !present.contains(&file.stored.name)) {
            if !manifest.is_in_force(&self.tables.dir)? {
                return Err(file.stored.missing());
            }
            file.is_missing.store(true, SeqCst);
        }
        Ok(())
    }

    /// The manifest in force, durable, and sharing the tables that `previous` has too.
    fn read_manifest(
        &self,
        previous: &Manifest,
        is_following: bool,
    ) -> Result<(ManifestFile, Manifest)> {
        let dir = &self.tables.dir;
        let (file, bytes) = match read_manifest(dir) {
            Err(
                Error::NoDatabase { .. } | Error::IncompleteCopy { .. } | Error::Corruption { .. },
            ) if is_following => {
                return Err(dir.replaced());
            }
            found => found?,
        };
        let manifest = Manifest::decode(&bytes, &self.tables, Some(previous))?;
        if manifest.adds_commits && file.file.fence()? != Some(ALL_CONFIRMED) {
            unless_read_only(dir.sync())?;
        }
        Ok((file, manifest))
    }
}
