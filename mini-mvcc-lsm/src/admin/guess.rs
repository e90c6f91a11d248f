//! What salvage can tell from the files alone, when the manifest or a listing is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::losses::{Loss, SalvageReport};
use crate::base::config::Retention;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::{KeyspaceId, MAX_ID, stand_in_name};
use crate::base::range::KeyRange;
use crate::batch::Payload;
use crate::fs::{FileKind, FileName, StoredFile};
use crate::manifest::{LogRecord, Manifest};
use crate::table::{Role, Table, Tables};
use crate::wal;

fn open_unnamed(file: Arc<StoredFile>, source: &Tables) -> Result<Arc<Table>> {
    let table = Table::from_file(file, source)?;
    // An ingested table's timestamp was listed with it. The earliest does least harm.
    Ok(if table.meta.max_ts == 0 { table.ingested_at(1, 0) } else { table })
}

/// Adds the keyspaces that are in the tables or the logs, and newer than the manifest.
pub(super) fn name_unknown_keyspaces(manifest: &mut Manifest, tables: &[Arc<Table>]) {
    let mut ids: BTreeSet<_> = tables.iter().map(|table| table.meta.keyspace).collect();
    for log in &manifest.logs {
        // Its damage is reported when its commits are saved.
        wal::walk(&log.file, log.closed_len, true, |commit| {
            ids.extend(Payload::Writes(&commit.writes).keyspaces())
        });
    }
    for &id in ids.range(manifest.keyspaces.next_id..).take_while(|&&id| id < MAX_ID) {
        let mut name = stand_in_name(id);
        while manifest.keyspaces.iter().any(|(_, record)| record.name == name) {
            name.push('+');
        }
        manifest.keyspaces.create(id, &name);
    }
}

impl SalvageReport {
    /// Without the manifest, every file is taken to be in use, and nothing can be vouched for: pins,
    /// times, messages and the names of keyspaces are gone, and a table that had been replaced may bring deleted keys back.
    pub(super) fn guess_manifest(
        &mut self,
        source: &Tables,
        names: &[FileName],
        cause: Error,
    ) -> (Manifest, Vec<Arc<Table>>) {
        self.lose_all_keys(0, Timestamp::MAX, cause);
        let (mut manifest, mut found) =
            (Manifest { retention: Retention::Forever, ..Manifest::default() }, Vec::new());
        for file in names.iter().map(|&name| source.dir.adopt(name)) {
            match file.name.kind {
                FileKind::Log => manifest.logs.push(LogRecord { file, closed_len: 0 }),
                FileKind::Values => {}
                FileKind::Table => match open_unnamed(file, source) {
                    Ok(table) => found.push(table),
                    Err(cause) => self.lose_all_keys(0, Timestamp::MAX, cause),
                },
            }
        }
        let metas = || {
            found
                .iter()
                .map(|table| &table.meta)
                .filter(|meta| matches!(meta.role, Role::Data | Role::History | Role::RangeDeletes))
        };
        manifest.flushed_ts =
            metas().map(|meta| meta.max_ts.max(meta.swept_ts).max(meta.until)).max().unwrap_or(0);
        name_unknown_keyspaces(&mut manifest, &found);
        for meta in metas() {
            manifest
                .keyspaces
                .edit(meta.keyspace, |record| record.floor = record.floor.max(meta.swept_ts));
        }
        (manifest, found)
    }

    /// Finds the tables of the keyspaces that have lost a listing. A table that had been replaced cannot be told
    /// from them, so nothing there can be vouched for.
    pub(super) fn guess_runs(
        &mut self,
        source: &Tables,
        names: &[FileName],
        manifest: &Manifest,
        unlisted: BTreeMap<KeyspaceId, Error>,
    ) -> Vec<Arc<Table>> {
        let named: BTreeSet<_> = manifest.files().map(|file| file.name).collect();
        let unnamed = names.iter().filter(|name| {
            !unlisted.is_empty() && name.kind == FileKind::Table && !named.contains(name)
        });
        // The loss below covers those that cannot be opened.
        let found = unnamed
            .filter_map(|&name| open_unnamed(source.dir.adopt(name), source).ok())
            .filter(|table| {
                unlisted.contains_key(&table.meta.keyspace)
                    && matches!(table.meta.role, Role::Data | Role::History)
                    && table.meta.max_ts.max(table.meta.until) <= manifest.flushed_ts
            })
            .collect();
        self.losses.extend(unlisted.into_iter().map(|(id, cause)| Loss {
            keyspace: manifest.keyspaces.get(id).map(|record| record.name.clone()),
            keys: KeyRange::default(),
            first_ts: 0,
            last_ts: manifest.flushed_ts,
            cause,
        }));
        found
    }
}
