//! Flushes and compactions: what to merge, what to keep, and the merging itself.

mod collector;
mod compactor;
mod filter;
mod flusher;
mod leveled;
mod plan;
mod prune;
mod sampling;
mod tiered;

pub(crate) use collector::Collector;
pub(crate) use compactor::{Compactor, GarbageFacts};
pub(crate) use flusher::Flusher;
pub(crate) use sampling::{Shares, sample_all};

use crate::base::config::{Sizes, Strategy};
use crate::manifest::Manifest;
use plan::Plan;

/// The compaction that the shape of the tree calls for, if any.
fn pick(manifest: &Manifest, sizes: Sizes) -> Option<Plan> {
    match manifest.strategy {
        Strategy::Leveled => leveled::pick(&manifest.levels, sizes),
        Strategy::Tiered => tiered::pick(&manifest.levels),
    }
}

/// By how many runs compaction has fallen further behind than reads can bear.
pub(crate) fn backlog(manifest: &Manifest) -> usize {
    match manifest.strategy {
        Strategy::Leveled => {
            manifest.levels.level_0().len().saturating_sub(2 * leveled::LEVEL_0_RUNS)
        }
        Strategy::Tiered => manifest.levels.runs().len().saturating_sub(tiered::MOST_RUNS + 8),
    }
}
