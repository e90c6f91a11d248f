//! Building a view from a manifest and its logs. Nothing here writes.

use std::collections::BTreeMap;

use super::Replay;
use crate::base::error::{Error, Result};
use crate::fs::{Directory, FileName, Handles, INCOMPLETE, MANIFEST, ManifestFile};
use crate::manifest::Manifest;
use crate::table::Tables;
use crate::tree::{RangeDeletes, Views};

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
    /// The tables that were opened at once.
    pub handles: Handles,
}

impl Loaded {
    /// `keep_open` tables are opened at once, and so stay readable if another process removes them.
    pub(crate) fn new(
        manifest: Manifest,
        mut replay: Replay,
        tables: &Tables,
        memtable_bytes: usize,
        keep_open: usize,
    ) -> Result<Self> {
        let handles = manifest.tables().take(keep_open).map(|table| table.file.handle_to_pin());
        let handles = handles.collect::<Result<_>>()?;
        if manifest.tables().count() > keep_open
            && let Some(file) = manifest.missing_files(&tables.dir)?.next()
        {
            return Err(file.missing());
        }
        let mut range_deletes = BTreeMap::new();
        for (id, record) in manifest.keyspaces.iter() {
            range_deletes.insert(id, RangeDeletes::read(record.range_deletes.as_ref())?);
        }
        let views = Views::new(manifest, range_deletes, memtable_bytes);
        catch_up(&views, &mut replay)?;
        Ok(Self { views, replay, handles })
    }
}

/// Adds to `views` what the logs have gained.
pub(super) fn catch_up(views: &Views, replay: &mut Replay) -> Result<()> {
    replay.advance(|commit| {
        _ = views.apply(commit.stamp, &commit.writes, commit.extent.end - commit.extent.start)
    })?;
    while views.merge_chunks()? {}
    Ok(())
}
