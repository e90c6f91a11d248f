//! Reading a database that another process may be writing.
//!
//! The writer is never told. Tables do not change and file names are not reused, so the worst that a
//! race can do is to make a file vanish or a log look broken for a moment. Both are told from real
//! damage by looking again.
//!
//! A handle only ever moves on to a later state of the history that it has shown.

use parking_lot::Mutex;

use super::load::catch_up;
use super::{Loaded, Replay, read_manifest};
use crate::base::config::Config;
use crate::base::error::{Error, Result};
use crate::fs::{ALL_CONFIRMED, ManifestFile, unless_read_only};
use crate::manifest::Manifest;
use crate::mvcc::{CommitProgress, Readers};
use crate::table::Tables;
use crate::tree::Views;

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
        let is_current = |known: &Position| {
            Ok::<_, Error>(known.manifest.is_in_force(dir)? && known.replay.logs_are_in_place(dir)?)
        };
        let stays = position.as_ref().map_or(Ok(false), is_current)?;
        let replay = match position {
            Some(Position { replay, .. }) if stays => {
                catch_up(views, replay)?;
                progress.publish(replay.last.ts);
                replay
            }
            _ => {
                let (manifest, loaded) = self.load(views, position.as_ref())?;
                readers
                    .follow(|views| views.replace(&loaded.views.current()), loaded.replay.last.ts);
                dir.pin(loaded.handles);
                &mut position.insert(Position { manifest, replay: loaded.replay }).replay
            }
        };
        progress.mark_stored(replay.durable_ts);
        readers.read_clock()
    }

    /// Reads the database anew, sharing the tables that `views` has too.
    fn load(&self, views: &Views, known: Option<&Position>) -> Result<(ManifestFile, Loaded)> {
        let dir = &self.tables.dir;
        let (file, bytes) = match read_manifest(dir) {
            Err(
                Error::NoDatabase { .. } | Error::IncompleteCopy { .. } | Error::Corruption { .. },
            ) if known.is_some() => {
                return Err(dir.replaced());
            }
            found => found?,
        };
        let manifest = Manifest::decode(&bytes, &self.tables, Some(&views.current().manifest))?;
        if manifest.adds_commits && file.file.fence()? != Some(ALL_CONFIRMED) {
            unless_read_only(dir.sync())?;
        }
        let replay = Replay::confirmed_only(&manifest)?;
        let Config { memtable_bytes, max_open_files, .. } = self.config;
        let loaded = Loaded::new(manifest, replay, &self.tables, memtable_bytes, max_open_files)?;
        if known.is_some_and(|known| !loaded.replay.continues(&known.replay)) {
            return Err(dir.replaced());
        }
        Ok((file, loaded))
    }
}
