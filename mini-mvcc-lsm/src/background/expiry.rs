//! The commit that an idle database makes to let expired values go.
//!
//! A read of the latest timestamp goes by that commit's time, so nothing that has expired since can be
//! collected until there is a later one.

use std::sync::atomic::Ordering::Relaxed;

use super::Jobs;
use super::jobs::Garbage;
use crate::base::clock::Millis;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::range::KeyRange;
use crate::compaction::Measure;
use crate::mvcc::Scope;
use crate::table::ReadPlan;
use crate::tree::Tree;

impl Jobs {
    /// What one more commit would turn into garbage, if values of `scope` are among that.
    pub(super) fn find_expired(&self, scope: Scope<'_>) -> Result<Garbage> {
        let Some(time) = self.expired_up_to()? else { return Ok(Garbage::default()) };
        let (latest, lives) = (self.readers.latest(), self.readers.preview_after_commit(time)?);
        let (garbage, view) = (self.sample(&lives, Measure::Size)?, self.views.current_owned());
        let is_freed = |tree: &Tree| {
            garbage.needs_flush && lives.get(tree.id()).is_some_and(|live| live.horizon() > latest)
        };
        let times = (view.time_of(latest)?.unwrap_or(0), time);
        for tree in scope.trees(&view).filter(|tree| is_freed(tree)) {
            if has_expired_between(tree, latest, times)? {
                return Ok(Garbage { needs_commit: true, ..garbage });
            }
        }
        Ok(Garbage::default())
    }

    /// If deadlines have passed since the last commit and one may be made for them, a time that covers those.
    /// It stays the same once all have passed.
    pub(super) fn expired_up_to(&self) -> Result<Option<Millis>> {
        let view = self.views.current_owned();
        if !self.views.has_deadlines() || view.manifest.no_expiry_commits {
            return Ok(None);
        }
        let (now, lives) = (self.readers.clock.upper_bound(), self.readers.preview()?);
        let after = self.readers.preview_after_commit(now)?;
        let passed = lives.iter().filter_map(|(id, live)| {
            let (deadlines, later) = (view.tree(id)?.deadlines(), after.get(id)?);
            let is_freed =
                later.horizon() > live.horizon() && deadlines.overlaps((live.horizon_time()?, now));
            is_freed.then_some(deadlines.latest.min(now))
        });
        Ok(passed.max())
    }

    pub(super) fn commit_for_expiry(&self) -> Result<()> {
        self.expiry_commit.store(self.pipeline.commit_nothing()?, Relaxed);
        Ok(())
    }
}

/// Whether `latest` sees a value whose deadline lies above the first of `times` and at or below the second.
fn has_expired_between(tree: &Tree, latest: Timestamp, times: (Millis, Millis)) -> Result<bool> {
    let mut versions = tree
        .versions(&KeyRange::default(), ReadPlan { expiring: Some(times), ..ReadPlan::UNCACHED });
    versions.seek_first()?;
    while let Some(entry) = versions.entry() {
        if entry.has_value_at(times.0)
            && !entry.has_value_at(times.1)
            && tree.undeleted(entry.key, latest)?.is_some_and(|newest| newest.ts == entry.ts)
        {
            return Ok(true);
        }
        versions.next()?;
    }
    Ok(false)
}
