//! Saving what can be saved from a damaged database.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::guess::name_unknown_keyspaces;
use super::losses::SalvageReport;
use super::target::Target;
use crate::base::config::Config;
use crate::base::entry::Entry;
use crate::base::error::{Error, Result};
use crate::base::key::{ReadAt, Timestamp};
use crate::base::keyspace::KeyspaceId;
use crate::base::range::KeyRange;
use crate::db::Options;
use crate::fs::OpenDir;
use crate::iter::{Merge, RunCursor, SortedRun};
use crate::manifest::{LAST_LEVEL, Levels, Manifest, Slot};
use crate::recovery::read_manifest;
use crate::table::{Damage, ReadPlan, Role, Table, Tables};
use crate::tree::{RangeDeletes, View, Views};
use crate::value::Reference;
use crate::wal;

impl Options {
    /// Copies what is readable of the database in `from` into a new one in `to`, which must be absent
    /// or empty, and says what may be missing. `from` is only read, and should have no writer. After a
    /// failure `to` is empty again.
    pub fn salvage(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<SalvageReport> {
        self.check()?;
        // The source and the target share the descriptors.
        let config = Config {
            max_open_files: self.config.max_open_files.div_ceil(2),
            ..self.config.clone()
        };
        let source = Tables::new(OpenDir::open(self.fs.clone(), from.as_ref())?, &config, false);
        let names = Vec::from_iter(source.dir.numbered_files()?);
        let mut report = SalvageReport::default();
        let mut unlisted = BTreeMap::new();
        let leave_out = |keyspace, cause| match cause {
            Error::Corruption { .. } => Ok(_ = unlisted.insert(keyspace, cause)),
            _ => Err(cause),
        };
        let (mut old, found) = match read_manifest(&source.dir)
            .and_then(|(_, bytes)| Manifest::decode_without(&bytes, &source, None, leave_out))
        {
            Ok(manifest) => {
                let mut found = report.guess_runs(&source, &names, &manifest, unlisted);
                found.extend(manifest.tables().cloned());
                (manifest, found)
            }
            Err(cause @ Error::Corruption { .. }) => report.guess_manifest(&source, &names, cause),
            Err(error) => return Err(error),
        };
        name_unknown_keyspaces(&mut old, &found);
        let unused_number = names.last().map_or(1, |name| name.number + 1).max(old.next_number);
        let target = Target::create(self.fs.clone(), to.as_ref(), &config, unused_number)?;
        target.discarding_on_failure(report.save(
            &source,
            &old,
            &found,
            &target,
            config.memtable_bytes,
        ))?;
        Ok(report)
    }
}

impl SalvageReport {
    fn save(
        &mut self,
        source: &Tables,
        old: &Manifest,
        found: &[Arc<Table>],
        target: &Target,
        memtable_bytes: usize,
    ) -> Result<()> {
        let (mut manifest, mut range_deletes) = (old.clone(), BTreeMap::new());
        for (id, record) in old.keyspaces.iter() {
            let known_losses = self.losses.len();
            let with_role = |role| {
                found
                    .iter()
                    .filter(move |table| (table.meta.keyspace, table.meta.role) == (id, role))
            };
            let stack = self.save_versions(with_role(Role::Data), id, target)?;
            let mut levels =
                Levels::new(stack.into_iter().map(|table| (Slot::level(LAST_LEVEL), table)));
            levels.add_history(&self.save_versions(with_role(Role::History), id, target)?);
            manifest.keyspaces.edit(id, |record| record.levels = levels);
            range_deletes.insert(id, self.save_range_deletes(with_role(Role::RangeDeletes))?);
            for loss in &mut self.losses[known_losses..] {
                loss.keyspace = Some(record.name.clone());
            }
        }
        manifest.messages.retain(|table| self.is_sound(table));
        let known_losses = self.losses.len();
        manifest.times = self.save_times(&old.times);
        manifest.former_times.retain(|table| self.is_sound(table));
        let views = Views::new(manifest, range_deletes, memtable_bytes);
        // Without its time, a timestamp is read at a later one, by which more may have expired.
        if old.tables().any(|table| !table.meta.deadlines().is_empty()) {
            for loss in &mut self.losses[known_losses..] {
                (loss.keys, loss.last_ts) = (KeyRange::default(), old.flushed_ts);
            }
        }
        self.save_logs(old, &views, source);
        target.finish(&views.current(), ReadAt { ts: self.latest_ts, time: 0 }, false)
    }
}

impl SalvageReport {
    /// Copies the sound blocks of each table, then merges the copies into one run.
    fn save_versions<'a>(
        &mut self,
        tables: impl Iterator<Item = &'a Arc<Table>>,
        keyspace: KeyspaceId,
        target: &Target,
    ) -> Result<Vec<Arc<Table>>> {
        let mut copies = Vec::new();
        for table in tables {
            let mut copy = target.run_writer(keyspace);
            let damage = table.walk(|entry, until| {
                copy.until = until;
                match Reference::of(entry)? {
                    Some(reference) => {
                        let from = table.values.require(&reference)?;
                        match copy.add_copy(entry, from, &reference) {
                            Err(cause) if from.is_unreadable(&cause) => {
                                self.lose_value(entry, cause);
                                copy.add(Entry::new(entry.key, entry.ts, None))
                            }
                            copied => copied,
                        }
                    }
                    None => copy.add(entry),
                }
            })?;
            self.lose(damage);
            copies.push(RunCursor::new(
                SortedRun::new(copy.finish()?),
                &KeyRange::default(),
                ReadPlan::UNCACHED,
            ));
        }
        let (mut versions, mut run, mut last_ts) =
            (Merge::new(copies), target.run_writer(keyspace), 0);
        versions.seek_first()?;
        while let Some(entry @ Entry { key, ts, .. }) = versions.entry() {
            if run.last_key() != Some(key) || ts != last_ts {
                run.until = versions.until();
                run.add(entry)?;
                (self.versions, last_ts) = (self.versions + 1, ts);
            }
            versions.next()?;
        }
        run.finish()
    }

    fn save_range_deletes<'a>(
        &mut self,
        tables: impl Iterator<Item = &'a Arc<Table>>,
    ) -> Result<RangeDeletes> {
        let mut all = Vec::new();
        for table in tables {
            let (deletes, damage) = RangeDeletes::read_what_is_sound(table)?;
            all.extend(deletes);
            // The table's own keys are serial numbers, and say nothing of which ranges are gone.
            self.lose(damage.into_iter().map(|damage| {
                if damage.keys.is_empty() {
                    damage
                } else {
                    Damage { keys: KeyRange::default(), ..damage }
                }
            }));
        }
        all.sort_by_key(|delete| delete.ts);
        Ok(RangeDeletes::new(all))
    }

    /// Keeps the times after the last damaged table. Across a hole, lookups would give wrong ones.
    fn save_times(&mut self, times: &[Arc<Table>]) -> Vec<Arc<Table>> {
        let mut kept = Vec::new();
        for table in times {
            if self.is_sound(table) { kept.push(table.clone()) } else { kept.clear() }
        }
        kept
    }

    /// Checks a table that holds no user's keys, and reports its loss.
    fn is_sound(&mut self, table: &Arc<Table>) -> bool {
        let Some(cause) = table.check().into_iter().next() else { return true };
        self.lose([Damage { keys: KeyRange::from(""..""), min_ts: 0, max_ts: 0, cause }]);
        false
    }

    /// Takes every intact commit. The chain between them shows exactly which are missing.
    fn save_logs(&mut self, old: &Manifest, views: &Views, source: &Tables) {
        let (mut last, mut holes, mut problems) = (old.flushed_ts, Vec::new(), Vec::new());
        // Whether damage may have taken commits that no later one testifies to.
        let mut open_ended = false;
        for log in &old.logs {
            let (before, mut end) = (last, 0);
            let found = wal::walk(&log.file, log.closed_len, true, |mut commit| {
                if commit.stamp.ts > last {
                    holes.extend((commit.stamp.previous > last).then(|| {
                        (last + 1, commit.stamp.previous, log.file.path(), commit.extent.start)
                    }));
                    self.delete_lost_values(&mut commit, &views.current(), source);
                    views.apply(commit.stamp, &commit.writes, 0);
                    self.versions += commit.writes.points() as u64;
                    (last, end) = (commit.stamp.ts, commit.extent.end);
                }
            });
            let is_past_the_last_commit = |problem: &Error| !matches!(problem, Error::Corruption { offset, .. } if *offset < end);
            open_ended = open_ended && last == before || found.iter().any(is_past_the_last_commit);
            problems.extend(found);
        }
        let mut problems = problems.into_iter();
        let last_problem = problems.clone().next_back();
        for (first_ts, last_ts, file, offset) in holes {
            let cause = problems.next().unwrap_or_else(|| {
                Error::corruption(&file, offset, "commits are missing before this one")
            });
            self.lose_all_keys(first_ts, last_ts, cause);
        }
        self.latest_ts = last.max(old.durable_ts());
        if open_ended || last < self.latest_ts {
            let file = old.logs.last().map(|log| log.file.path()).unwrap_or_default();
            let cause = last_problem.unwrap_or_else(|| {
                Error::corruption(&file, 0, "the log ends before a pinned commit")
            });
            self.lose_all_keys(last.saturating_add(1), Timestamp::MAX, cause);
        }
    }

    fn delete_lost_values(&mut self, commit: &mut wal::Commit, view: &View, source: &Tables) {
        let ts = commit.stamp.ts;
        if let Err(cause) = commit.writes.attach(&source.values, false) {
            commit.writes.parts.clear();
            return self.lose_all_keys(ts, ts, cause);
        }
        for (id, writes) in
            commit.writes.parts.iter_mut().filter(|(id, _)| view.tree(*id).is_some())
        {
            let (files, known_losses) = (writes.values.clone(), self.losses.len());
            let check = |reference: Reference| files.require(&reference)?.check(&reference);
            writes.delete_unless(ts, |entry| {
                let checked =
                    Reference::of(entry).and_then(|reference| reference.map_or(Ok(()), check));
                checked.map_err(|cause| self.lose_value(entry, cause)).is_ok()
            });
            self.losses[known_losses..]
                .iter_mut()
                .for_each(|loss| loss.keyspace = Some(view.name_of(*id)));
        }
    }
}
