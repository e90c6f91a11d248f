//! Flushes and compactions: what to merge, what to keep, and the merging itself.

mod collector;
mod compactor;
mod filter;
mod flusher;
mod garbage;
mod history;
mod leveled;
mod plan;
mod prune;
mod rewrite;
mod sampling;
mod tiered;
mod vacate;

pub(crate) use collector::Collector;
pub(crate) use compactor::{Compactor, TableQueue};
pub(crate) use flusher::Flusher;
pub(crate) use garbage::GarbageFacts;
pub(crate) use sampling::{Measure, Shares, sample_all};
pub(crate) use vacate::{Tolerance, files_to_vacate, tables_using};

use crate::base::config::{Sizes, Strategy};
use crate::manifest::Levels;
use crate::tree::View;
use plan::Plan;

/// The compaction that the shape of a tree calls for, if any.
fn pick(levels: &Levels, strategy: Strategy, sizes: Sizes) -> Option<Plan> {
    match strategy {
        Strategy::Leveled => leveled::pick(levels, sizes),
        Strategy::Tiered => tiered::pick(levels),
    }
    .or_else(|| history::pick(levels, sizes))
}

/// By how many runs compaction has fallen further behind than reads can bear, in the worst keyspace.
#[inline]
pub(crate) fn backlog(view: &View) -> usize {
    let (level_0, all) = view.most_runs;
    match view.manifest.strategy {
        Strategy::Leveled => level_0.saturating_sub(2 * leveled::LEVEL_0_RUNS),
        Strategy::Tiered => all.saturating_sub(tiered::MOST_RUNS + 8),
    }
}
