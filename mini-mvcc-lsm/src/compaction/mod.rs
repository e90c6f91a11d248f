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
mod running;
mod sampling;
mod tiered;
mod vacate;

pub(crate) use collector::Collector;
pub(crate) use compactor::{Compactor, TableQueue};
pub(crate) use flusher::Flusher;
pub(crate) use garbage::GarbageFacts;
pub(crate) use running::Running;
pub(crate) use sampling::{Measure, Shares, sample_all};
pub(crate) use vacate::{Tolerance, files_to_vacate, tables_using};

use crate::base::config::{Sizes, Strategy};
use crate::manifest::Levels;
use crate::tree::View;
use plan::Plan;
use running::{Claims, unclaimed};

/// So few runs before writers are slowed, the newest are merged among themselves.
const SPARE_RUNS: usize = 3;

/// The compaction that the shape of a tree calls for, if any.
fn pick(levels: &Levels, strategy: Strategy, sizes: Sizes, claims: &Claims) -> Option<Plan> {
    let plan = match strategy {
        Strategy::Leveled => leveled::pick(levels, sizes, claims),
        Strategy::Tiered => tiered::pick(unclaimed(levels.runs(), claims)),
    };
    plan.or_else(|| history::pick(levels, sizes, claims))
}

/// A quick merge of the newest runs, if they are about to slow writers while other jobs take long.
fn pick_relief(levels: &Levels, strategy: Strategy, claims: &Claims) -> Option<Plan> {
    let runs = if strategy == Strategy::Leveled { levels.level_0() } else { levels.runs() };
    let runs =
        unclaimed(Some(runs).filter(|runs| runs.len() + SPARE_RUNS > most_runs(strategy))?, claims);
    // What an earlier one has made is taken along only once as much again has gathered.
    let is_cheap = |&at: &usize| at <= SPARE_RUNS || runs[at].bytes <= plan::bytes(&runs[..at]);
    let count = (0..runs.len()).take_while(is_cheap).count();
    (count > SPARE_RUNS).then(|| Plan::merge(runs[..count].to_vec()))
}

/// How many runs reads can bear: on level 0, or under the tiered strategy in all.
#[inline]
fn most_runs(strategy: Strategy) -> usize {
    match strategy {
        Strategy::Leveled => 2 * leveled::LEVEL_0_RUNS,
        Strategy::Tiered => tiered::MOST_RUNS + 8,
    }
}

/// By how many runs compaction has fallen further behind than that, in the worst keyspace.
#[inline]
pub(crate) fn backlog(view: &View) -> usize {
    let ((level_0, all), strategy) = (view.most_runs, view.manifest.strategy);
    if strategy == Strategy::Leveled { level_0 } else { all }.saturating_sub(most_runs(strategy))
}
