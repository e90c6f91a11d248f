//! A new database, put together from the parts of another.

use std::path::Path;
use std::sync::Arc;

use crate::base::config::Config;
use crate::base::error::{Error, Result};
use crate::base::key::{ReadAt, Timestamp};
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::fs::{FileName, Fs, Handle, INCOMPLETE, MANIFEST, MANIFEST_DRAFT, OpenDir, StoredFile};
use crate::iter::Merge;
use crate::manifest::{Lineage, Manifest, Slot};
use crate::table::{ReadPlan, RunWriter, Table, Tables};
use crate::tree::{RangeDeletes, Tree, View, append_messages, append_times, memtable_sources};
use crate::value::Reference;

const COPY_BUFFER_BYTES: u64 = 1 << 20;

/// Until [`finish`](Self::finish) has done, the directory carries a mark that makes opening it fail.
pub(super) struct Target {
    pub tables: Tables,
    table_bytes: u64,
    /// The source's files keep their numbers, which are all below this.
    first_own_number: u64,
}

impl Target {
    pub(super) fn create(
        fs: Arc<dyn Fs>,
        path: &Path,
        config: &Config,
        first_own_number: u64,
    ) -> Result<Self> {
        let tables = Tables::new(OpenDir::open_or_create(fs, path)?, config, false);
        let dir = &tables.dir;
        if !dir.list()?.is_empty() {
            return Err(Error::TargetNotEmpty { path: path.to_owned() });
        }
        dir.sync_ancestors()?;
        dir.create(INCOMPLETE)?;
        dir.sync()?;
        dir.skip_numbers_below(first_own_number);
        Ok(Self { tables, table_bytes: config.sizes().table, first_own_number })
    }

    pub(super) fn run_writer(&self, keyspace: KeyspaceId) -> RunWriter {
        RunWriter::new(self.tables.clone(), keyspace, self.table_bytes)
    }

    /// Makes the target hold `view` up to `ts`, with everything in tables and no reader before `time`. The source's tables, and the value
    /// files that they name, never change. They are shared by hard links if `link` and the filesystem allow.
    pub(super) fn finish(
        &self,
        view: &View,
        ReadAt { ts, time }: ReadAt,
        link: bool,
    ) -> Result<()> {
        let mut manifest = Manifest {
            logs: Vec::new(),
            flushed_ts: ts,
            reached_time: view.manifest.reached_time.max(time),
            adds_commits: false,
            lineage: Lineage::new(&*self.tables.dir.fs),
            ..Manifest::clone(&view.manifest)
        };
        let drops = view.pending_drops.iter().filter(|dropped| dropped.ts <= ts);
        drops.for_each(|dropped| manifest.keyspaces.remove(dropped));
        for tree in view.trees() {
            if manifest.keyspaces.get(tree.id()).is_none() {
                continue;
            }
            let tables = self.write_memtables(tree, ts)?;
            let range_deletes =
                RangeDeletes::write(tree.id(), tree.range_deletes.between(0, ts), &self.tables)?;
            manifest.keyspaces.edit(tree.id(), |record| {
                record.levels.replace(&[], Slot::top(ts), &tables);
                record.range_deletes = Vec::from_iter(range_deletes);
            });
        }
        let marks = view.buffers().rev().flat_map(|buffer| buffer.with_marks(<[_]>::to_vec));
        let marks: Vec<_> = marks.filter(|mark| mark.ts <= ts).collect();
        manifest.flushed_time = marks.last().map_or(manifest.flushed_time, |mark| mark.time);
        append_times(&mut manifest.times, &marks, manifest.times_floor, &self.tables)?;
        let messages = view.buffers().rev().flat_map(|buffer| buffer.messages());
        let messages: Vec<_> = messages.filter(|(of, _)| *of <= ts).collect();
        append_messages(&mut manifest, &messages, &self.tables)?;

        for table in
            manifest.tables().filter(|table| table.file.name.number < self.first_own_number)
        {
            let open = || Ok((table.file.handle()?, table.meta.size));
            self.share(&table.file, link, open, |handle| table.check_identity(handle))?;
        }
        let values = manifest.values();
        for file in values.files().filter(|file| file.number() < self.first_own_number) {
            let open = || {
                let handle = file.handle()?;
                // A power cut may have taken an end that nothing refers to.
                let size = handle.size()?.min(file.len());
                Ok((handle, size))
            };
            self.share(&file.stored, link, open, |handle| file.check_identity(handle))?;
        }
        let dir = &self.tables.dir;
        dir.purge()?;
        let present = dir.numbered_files()?;
        if let Some(file) = manifest
            .files()
            .chain(values.files().map(|file| &file.stored))
            .find(|file| !present.contains(&file.name))
        {
            return Err(Error::FileLost { file: dir.path_of(file.name) });
        }
        dir.install(manifest.write_draft(dir)?)?;
        dir.remove(INCOMPLETE)?;
        dir.sync()?;
        dir.close()
    }

    /// After a failure, leaves the directory empty, and so ready for another try.
    pub(super) fn discarding_on_failure(&self, outcome: Result<()>) -> Result<()> {
        if let Some(Err(error)) = outcome.is_err().then(|| self.discard()) {
            tracing::warn!(%error, "could not remove the files of a failed copy");
        }
        outcome
    }

    fn discard(&self) -> Result<()> {
        let dir = &self.tables.dir;
        let names = dir.list()?;
        // With a manifest it may be whole, and no order of removals would be safe in a power cut.
        if names.iter().any(|name| name == MANIFEST) {
            return Ok(());
        }
        names
            .iter()
            .filter_map(|name| FileName::parse(name))
            .try_for_each(|name| dir.remove(name))?;
        dir.remove(MANIFEST_DRAFT)?;
        // Or a power cut could leave tables without the mark.
        dir.sync()?;
        dir.remove(INCOMPLETE)
    }

    fn write_memtables(&self, tree: &Tree, ts: Timestamp) -> Result<Vec<Arc<Table>>> {
        let mut run = self.run_writer(tree.id());
        run.horizon = tree.record.floor;
        let mut versions = Merge::new(
            tree.memtables()
                .flat_map(|memtable| {
                    memtable_sources(memtable, &KeyRange::default(), ReadPlan::UNCACHED)
                })
                .collect(),
        );
        versions.seek_first()?;
        while let Some(entry) = versions.entry() {
            match Reference::of(entry)? {
                _ if entry.ts > ts => {}
                // The source may still be appending to that file.
                Some(reference) => {
                    run.add_copy(entry, &*tree.value_file(&reference)?, &reference)?
                }
                None => run.add(entry)?,
            }
            versions.next()?;
        }
        run.finish()
    }

    /// Gives the target a file of the source, which `check` tells from any other of its name. If it has to
    /// be copied, `open` gives it and the size to copy.
    fn share(
        &self,
        file: &StoredFile,
        link: bool,
        open: impl Fn() -> Result<(Arc<Handle>, u64)>,
        check: impl Fn(&Handle) -> Result<()>,
    ) -> Result<()> {
        let (dir, name) = (&self.tables.dir, file.name);
        if link {
            // A link goes by name, and the name may have passed to another database's file.
            let linked = file.link_into(dir).and_then(|()| check(&dir.open_file(name)?));
            let Err(error) = linked else { return Ok(()) };
            tracing::debug!(%error, %name, "cannot link, so copying");
            dir.remove(name)?;
        }
        let (from, size) = open()?;
        check(&from)?;
        let to = dir.create(name)?;
        let mut buffer = vec![0; size.min(COPY_BUFFER_BYTES) as usize];
        for offset in (0..size).step_by(COPY_BUFFER_BYTES as usize) {
            let part = &mut buffer[..(size - offset).min(COPY_BUFFER_BYTES) as usize];
            from.read_exact(part, offset)?;
            to.write_all(part, offset)?;
        }
        to.sync()
    }
}
