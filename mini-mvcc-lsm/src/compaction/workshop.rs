//! What flushes and compactions both do: sift versions into tables, and commit the result.

use std::sync::Arc;

use super::prune::is_spent;
use super::sieve::Sieve;
use crate::config::Sizes;
use crate::error::Result;
use crate::health::Health;
use crate::iter::{Leaf, Merge};
use crate::key::Entry;
use crate::manifest::Manifest;
use crate::metrics::Metrics;
use crate::mvcc::{Audience, Readers};
use crate::signal::Signals;
use crate::table::{RunWriter, Table, Tables};
use crate::tree::{Catalog, RangeDelete, Tree, drop_old_times};

/// The parts of the engine that a job works with.
#[derive(Clone)]
pub(crate) struct Workshop {
    pub tree: Arc<Tree>,
    pub catalog: Arc<Catalog>,
    pub readers: Arc<Readers>,
    pub tables: Tables,
    pub health: Arc<Health>,
    pub metrics: Arc<Metrics>,
    pub signals: Arc<Signals>,
    pub sizes: Sizes,
}

impl Workshop {
    /// Writes the versions of `sources` that pass `sieve` as tables, unless `go_on` fails first.
    pub(super) fn sift(
        &self,
        sources: Vec<Leaf>,
        mut sieve: Sieve<'_>,
        go_on: impl Fn() -> Result<()>,
    ) -> Result<Vec<Arc<Table>>> {
        let mut run = RunWriter::new(self.tables.clone(), self.sizes.table);
        run.swept_ts = sieve.audience.watermark();
        let mut keep = |entry: Entry<'_>| run.add(entry);
        let mut versions = Merge::new(sources);
        versions.seek_first()?;
        while let Some(entry) = versions.entry() {
            go_on()?;
            sieve.add(entry, &mut keep)?;
            versions.next()?;
        }
        sieve.end_key(&mut keep)?;
        run.finish()
    }

    /// Commits a job's change to the manifest, along with the floor that its dropping has set.
    pub(super) fn commit(
        &self,
        audience: &Audience,
        edit: impl FnOnce(&mut Manifest) -> Result<()>,
    ) -> Result<()> {
        self.commit_and_prune(audience, edit, |_| false)
    }

    /// The same, and also drops the range deletes that are known to be `idle`.
    pub(super) fn commit_and_prune(
        &self,
        audience: &Audience,
        edit: impl FnOnce(&mut Manifest) -> Result<()>,
        idle: impl Fn(&RangeDelete) -> bool,
    ) -> Result<()> {
        let all = self.tree.view().range_deletes.clone();
        let edit = |manifest: &mut Manifest| {
            manifest.oldest_ts = manifest.oldest_ts.max(audience.horizon());
            drop_old_times(&mut manifest.times, manifest.oldest_ts);
            edit(manifest)
        };
        self.catalog.commit_and_prune(edit, |manifest, delete| {
            idle(delete) || is_spent(delete, &all, &manifest.levels, audience)
        })
    }
}

/// The bytes and the versions in some tables.
pub(super) fn totals<'a>(tables: impl IntoIterator<Item = &'a Arc<Table>>) -> (u64, u64) {
    tables.into_iter().fold((0, 0), |(bytes, versions), table| {
        (bytes + table.meta.size, versions + table.meta.versions)
    })
}
