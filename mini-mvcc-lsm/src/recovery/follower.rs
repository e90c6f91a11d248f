//! Reading a database that another process may be writing.
//!
//! The writer is never told. Tables do not change and file names are not reused, so the worst that a
//! race can do is to make a file vanish or a log look broken for a moment. Both are told from real
//! damage by looking again.

use parking_lot::Mutex;

use super::load::catch_up;
use super::{Loaded, Replay, read_manifest};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::fs::{ALL_CONFIRMED, Directory, ManifestFile, unless_read_only};
use crate::manifest::Manifest;
use crate::mvcc::{Frontier, Readers};
use crate::table::Tables;
use crate::tree::Tree;

const MOST_ATTEMPTS: usize = 1000;

pub(crate) struct Follower {
    tables: Tables,
    config: Config,
    /// The manifest that the tree was built from, and how far its logs have been read.
    state: Mutex<Option<(Vec<u8>, Replay)>>,
}

impl Follower {
    pub(crate) fn new(tables: Tables, config: Config) -> Self {
        Self { tables, config, state: Mutex::new(None) }
    }

    pub(crate) fn refresh(
        &self,
        tree: &Tree,
        readers: &Readers,
        frontier: &Frontier,
    ) -> Result<()> {
        let mut state = self.state.lock();
        until_steady(&self.tables.dir, |file, bytes| {
            let replay = match &mut *state {
                Some((known, replay)) if known == bytes => {
                    catch_up(tree, replay)?;
                    frontier.publish(replay.last.ts);
                    replay
                }
                _ => {
                    let manifest =
                        Manifest::decode(bytes, &self.tables, Some(&tree.view().manifest))?;
                    let dir = &self.tables.dir;
                    if manifest.adds_commits && file.file.fence()? != Some(ALL_CONFIRMED) {
                        unless_read_only(dir.sync())?;
                    }
                    let replay = Replay::confirmed_only(&manifest)?;
                    let Config { memtable_bytes, max_open_files, .. } = self.config;
                    let loaded = Loaded::new(
                        manifest,
                        replay,
                        &self.tables,
                        memtable_bytes,
                        max_open_files,
                    )?;
                    readers.follow(&loaded.tree, loaded.replay.last.ts);
                    &mut state.insert((bytes.to_vec(), loaded.replay)).1
                }
            };
            frontier.mark_stored(replay.durable_ts);
            readers.read_clock()
        })?;
        self.tables.cache.sweep();
        Ok(())
    }

    pub(crate) fn close(&self) -> Result<()> {
        *self.state.lock() = None;
        self.tables.dir.close()
    }
}

/// Runs `attempt` on the manifest until it succeeds, or fails the same way twice on the same one.
fn until_steady(
    dir: &Directory,
    mut attempt: impl FnMut(&ManifestFile, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut last_failure = None;
    for _ in 0..MOST_ATTEMPTS {
        let (file, bytes) = read_manifest(dir)?;
        match attempt(&file, &bytes) {
            Err(error @ (Error::Stale { .. } | Error::Corruption { .. })) => {
                let failure = Some((bytes, error.to_string()));
                if failure == last_failure {
                    return Err(error.when_nothing_moved());
                }
                last_failure = failure;
            }
            outcome => return outcome,
        }
    }
    Err(Error::Stale { file: dir.path().to_owned() })
}
