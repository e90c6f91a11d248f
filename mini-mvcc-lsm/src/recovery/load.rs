//! Building a view from a manifest and its logs. Nothing here writes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Replay;
use crate::base::error::{Error, Result};
use crate::fs::{Directory, FileName, Handles, INCOMPLETE, MANIFEST, ManifestFile};
use crate::manifest::Manifest;
use crate::tree::{RangeDeletes, Tree, View, Views};

/// The manifest and its bytes. Without one, this tells why: no database, or a broken one.
pub(crate) fn read_manifest(dir: &Directory) -> Result<(ManifestFile, Vec<u8>)> {
    // Listed first: a writer that is creating the database writes the manifest before any other file.
    let names = dir.list()?;
    if names.iter().any(|name| name == INCOMPLETE) {
        return Err(Error::IncompleteCopy { path: dir.path().to_owned() });
    }
    ManifestFile::read(dir)?.ok_or_else(|| {
        if names.iter().any(|name| FileName::parse(name).is_some()) {
            Error::corruption(
                &dir.path_of(MANIFEST),
                0,
                "the manifest is missing, but there are tables or logs",
            )
        } else {
            Error::NoDatabase { path: dir.path().to_owned() }
        }
    })
}

pub(crate) struct Loaded {
    pub views: Views,
    pub replay: Replay,
}

impl Loaded {
    /// Range deletes that `known` has read from the same tables are not read again.
    pub(crate) fn new(
        manifest: Manifest,
        mut replay: Replay,
        known: Option<&View>,
        memtable_bytes: usize,
    ) -> Result<Self> {
        let mut range_deletes = BTreeMap::new();
        for (id, record) in manifest.keyspaces.iter() {
            let tables = &record.range_deletes;
            let is_same = |tree: &&Arc<Tree>| {
                tree.record.range_deletes.iter().map(Arc::as_ptr).eq(tables.iter().map(Arc::as_ptr))
            };
            let known = known
                .and_then(|view| view.tree(id))
                .filter(|tree| !tables.is_empty() && is_same(tree));
            let deletes = known
                .map_or_else(|| RangeDeletes::read(tables), |tree| Ok(tree.range_deletes.sealed()));
            range_deletes.insert(id, deletes?);
        }
        let views = Views::new(manifest, range_deletes, memtable_bytes);
        catch_up(&views, &mut replay)?;
        Ok(Self { views, replay })
    }
}

/// Opens `keep_open` tables and value files, which then stay readable if another process removes them,
/// and sees that the other tables are there.
pub(super) fn open_tables(
    manifest: &Manifest,
    dir: &Directory,
    keep_open: usize,
) -> Result<Handles> {
    let handles = manifest.tables().take(keep_open).map(|table| table.file.handle_to_pin());
    let mut handles: Handles = handles.collect::<Result<_>>()?;
    if handles.len() < keep_open {
        for file in manifest.values().files().rev().take(keep_open - handles.len()) {
            match file.stored.handle_to_pin() {
                // Only those who read its values are told.
                Err(Error::Stale { .. }) => {}
                pinned => handles.extend([pinned?]),
            }
        }
    }
    if manifest.tables().count() > keep_open
        && let Some(file) = manifest.missing_files(dir)?.next()
    {
        return Err(file.missing());
    }
    Ok(handles)
}

/// Adds to `views` what the logs have gained.
pub(super) fn catch_up(views: &Views, replay: &mut Replay) -> Result<()> {
    replay.advance(|commit| {
        _ = views.apply(commit.stamp, &commit.writes, commit.extent.end - commit.extent.start)
    })?;
    while views.merge_chunks()? {}
    Ok(())
}
