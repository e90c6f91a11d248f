//! Flushes and compactions: what to merge, what to keep, and the merging itself.

mod compactor;
mod flusher;
mod leveled;
mod plan;
mod sieve;
mod survey;
mod tiered;
mod workshop;

use std::sync::Arc;

pub(crate) use compactor::Compactor;
pub(crate) use flusher::Flusher;
pub(crate) use survey::survey_all;
pub(crate) use workshop::Workshop;

use crate::config::{Sizes, Strategy};
use crate::manifest::{Levels, Manifest, Run, Slot};
use crate::range::KeyRange;
use crate::table::Table;
use plan::Plan;

/// The compaction that the shape of the tree calls for, if any.
fn pick(manifest: &Manifest, sizes: Sizes) -> Option<Plan> {
    match manifest.strategy {
        Strategy::Leveled => leveled::pick(&manifest.levels, sizes),
        Strategy::Tiered => tiered::pick(&manifest.levels),
    }
}

/// The next step towards merging `table` with the newer versions above it, which frees its garbage.
fn pick_to_free(manifest: &Manifest, sizes: Sizes, slot: Slot, table: &Arc<Table>) -> Plan {
    let levels = &manifest.levels;
    let keys = KeyRange::from(&table.meta.first..=&table.meta.last);
    match levels.runs().iter().find(|run| run.slot < slot && !run.tables_in(&keys).is_empty()) {
        None => Plan::rewrite(slot, table),
        Some(above) if manifest.strategy == Strategy::Tiered || slot.level == 0 => {
            Plan::merge(runs_between(levels, above.slot, slot))
        }
        Some(above) => leveled::push_down(levels, sizes, above, &keys),
    }
}

fn runs_between(levels: &Levels, first: Slot, last: Slot) -> Vec<Run> {
    levels.runs().iter().filter(|run| (first..=last).contains(&run.slot)).cloned().collect()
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
