//! A salvaged copy is sound, and owns up to every answer that it gets wrong.

use mini_mvcc_lsm::Loss;

use super::victim::{Case, Harm};
use crate::harness::{DB, Outcome, ensure, rows_of};
use crate::sim::keys;

/// Returns how many answers lay outside every reported loss.
pub fn check(case: &Case) -> Outcome<usize> {
    let (disk, options) = case.boot();
    let report = options.salvage(DB, "/salvaged")?;
    ensure!(case.is_untouched_on(&disk), "the original changed");
    let copy = options.open("/salvaged")?;
    let problems = copy.verify()?.problems;
    ensure!(problems.is_empty(), "the copy has {problems:?}");
    ensure!(copy.latest_ts() == report.latest_ts, "the copy ends at {}", copy.latest_ts());

    let model = &case.victim.model;
    // The manifest holds the floor of history, and the timestamps of ingested tables.
    let has_manifest = !case.damage.file.ends_with("MANIFEST");
    let last = match case.damage.harm {
        // A log that is cut between two records shows no sign of it.
        Harm::CutTo(_) => report.latest_ts.clamp(case.accountable_ts(), model.acknowledged),
        _ => model.acknowledged,
    };
    let pinned = copy.pins().into_iter().map(|pin| pin.ts);
    let mut vouched_for = 0;
    for ts in (copy.oldest_ts()..=last).chain(pinned) {
        let rows = rows_of(copy.snapshot_at(ts.min(report.latest_ts))?.scan(..))?;
        for key in keys() {
            let value_at = |ts| model.rows_at(ts).get(&key);
            let since = (0..ts).rfind(|&earlier| value_at(earlier) != value_at(ts));
            let covers = |loss: &Loss| {
                loss.keys.contains(&key) && loss.first_ts <= ts && since < Some(loss.last_ts)
            };
            if report.losses.iter().any(covers) {
                // Stale, but never made up.
                let was_written = |value| (0..=ts).any(|ts| value_at(ts) == Some(value));
                ensure!(
                    rows.get(&key).is_none_or(was_written) || !has_manifest,
                    "{key} at {ts} was never written"
                );
            } else {
                let losses = &report.losses;
                ensure!(
                    rows.get(&key) == value_at(ts),
                    "{key} at {ts} is wrong, outside {losses:?}"
                );
                vouched_for += 1;
            }
        }
    }
    let keeps_history = copy.oldest_ts() <= model.retained_from;
    ensure!(keeps_history || !has_manifest, "history was dropped");
    Ok(vouched_for)
}
