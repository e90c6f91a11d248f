//! Picking tiered compactions.
//!
//! Whole runs are merged once enough of a similar size have gathered. A version is then rewritten
//! about once for each sixfold growth of the data.

use super::plan::{Plan, bytes};
use crate::manifest::Run;

const RUNS_PER_MERGE: usize = 6;
/// Runs count as similar if neither has more than this many times the bytes of the other.
const SIMILAR: u64 = 2;
/// Everything is merged once the newer runs are this many times the oldest, which bounds the space
/// that overwritten versions take.
const MOST_OVERHEAD: u64 = 4;
pub(super) const MOST_RUNS: usize = 20;

pub(super) fn pick(runs: &[Run]) -> Option<Plan> {
    let (oldest, newer) = runs.split_last()?;
    if runs.len() >= 2 * RUNS_PER_MERGE && bytes(newer) > MOST_OVERHEAD * oldest.bytes {
        return Some(Plan::merge(runs.to_vec()));
    }
    // A smaller run between similar ones costs little to take along, and would otherwise be stranded.
    let mut tiers = runs.chunk_by(|newer, older| older.bytes <= SIMILAR * newer.bytes);
    let crowded = || {
        runs.windows(RUNS_PER_MERGE)
            .min_by_key(|window| bytes(window))
            .filter(|_| runs.len() > MOST_RUNS)
    };
    tiers
        .find(|tier| tier.len() >= RUNS_PER_MERGE)
        .or_else(crowded)
        .map(|runs| Plan::merge(runs.to_vec()))
}

#[cfg(test)]
mod tests {
    use super::super::plan::fixtures::{levels, taken};
    use super::*;
    use crate::manifest::Slot;

    #[test]
    fn runs_merge_when_enough_are_of_a_size() {
        // Sizes are newest first.
        let cases: [(&[u64], Option<Vec<u64>>); 4] = [
            (&[10, 10, 10, 10, 10, 60], None),
            (&[10, 10, 10, 10, 10, 10, 60], Some((1..=6).collect())),
            (&[10, 60, 60, 60, 60, 60, 60, 900], Some((2..=7).collect())),
            (&[1, 1, 1, 1, 1, 9, 9, 9, 9, 9, 90, 20], Some((1..=12).collect())),
        ];
        for (sizes, expected) in cases {
            let views = levels(
                sizes.iter().zip((1..99).rev()).map(|(&size, ts)| (Slot::top(ts), 0, 9, size)),
            );
            assert_eq!(pick(views.runs()).as_ref().map(taken), expected, "{sizes:?}");
        }
    }
}
