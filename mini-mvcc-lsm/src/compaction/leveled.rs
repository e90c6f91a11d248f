//! Picking leveled compactions.
//!
//! Levels are sized from the bottom up: each may hold a tenth of the one below. So about nine tenths
//! of the data is in the last level, however much there is, and a small database has no levels in
//! between to pay for.

use std::sync::Arc;

use super::plan::{Method, Plan, bytes, keys_of};
use super::running::{Claims, unclaimed};
use crate::base::config::Sizes;
use crate::iter::SortedRun;
use crate::manifest::{LAST_LEVEL, Levels, Run, Slot};
use crate::table::Table;

/// Level 0 is compacted when it has this many runs. Filters make an extra run cheap for a get, and
/// twice the runs halve how often the level below is rewritten.
pub(super) const LEVEL_0_RUNS: usize = 8;

/// The most urgent plan that `claims` allow.
pub(super) fn pick(levels: &Levels, sizes: Sizes, claims: &Claims) -> Option<Plan> {
    let level_0 = unclaimed(levels.level_0(), claims);
    let level_0_score = (level_0.len() as f64 / LEVEL_0_RUNS as f64)
        .max(bytes(level_0) as f64 / (4 * base_bytes(sizes)) as f64);
    let upper = levels.runs().iter().filter(|run| (1..LAST_LEVEL).contains(&run.slot.level));
    let scores = upper.map(|run| {
        (run.bytes as f64 / capacity(levels, sizes, run.slot.level).max(1) as f64, Some(run))
    });
    let mut due: Vec<_> = scores.filter(|(score, _)| *score > 1.0).collect();
    due.extend((level_0_score >= 1.0).then_some((level_0_score, None)));
    due.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut claims = claims.clone();
    due.into_iter().rev().find_map(|(_, run)| match run {
        Some(run) => pick_table(levels, sizes, run, &claims),
        None => {
            let plan = into_level(levels, sizes, level_0.to_vec(), base_slot(levels, sizes));
            // Many tiny flushes are no reason to rewrite a large level: they can merge among themselves.
            let is_tiny = bytes(level_0) < (sizes.memtable as u64 / 4).min(bytes(&plan.inputs) / 8);
            // Nor may they pass an older run, or its versions would come to lie on top of newer ones.
            let older = &levels.level_0()[level_0.len()..];
            let would_pass = older.iter().any(|run| !run.tables_in(&plan.extent()).is_empty());
            if would_pass && level_0.len() < LEVEL_0_RUNS {
                return None;
            }
            let plan = if is_tiny || would_pass { Plan::merge(level_0.to_vec()) } else { plan };
            let is_allowed = claims.allow(&plan);
            // If it has to wait, nothing less urgent may get in its way.
            claims.add(&plan);
            is_allowed.then_some(plan)
        }
    })
}

/// Takes down the table of `run` that overlaps least with the level below.
fn pick_table(levels: &Levels, sizes: Sizes, run: &Run, claims: &Claims) -> Option<Plan> {
    let target = Slot::level(run.slot.level + 1);
    let overlap = |table: &Arc<Table>| {
        let below = levels.run(target).map_or(&[][..], |below| below.tables_in(&keys_of([table])));
        below.iter().map(|below| below.meta.size).sum::<u64>() as f64 / table.meta.size as f64
    };
    let mut tables: Vec<_> = run.tables().iter().map(|table| (overlap(table), table)).collect();
    tables.sort_by(|a, b| a.0.total_cmp(&b.0));
    let plan = |(_, table): (_, &Arc<Table>)| {
        into_level(levels, sizes, vec![Run::new(run.slot, vec![table.clone()])], target)
    };
    tables.into_iter().map(plan).find(|plan| claims.allow(plan))
}

/// Once writes pause, level 0 is merged if that costs at most this many times its own size.
const MOST_IDLE_COST: u64 = 16;

/// Leaves a scan one run to read instead of many, which may each hold a version of the same key.
pub(super) fn pick_when_idle(levels: &Levels, sizes: Sizes) -> Option<Plan> {
    let level_0 =
        Some(levels.level_0()).filter(|runs| !runs.is_empty() && levels.runs().len() > 1)?;
    let plan = into_level(levels, sizes, level_0.to_vec(), base_slot(levels, sizes));
    if bytes(&plan.inputs) <= MOST_IDLE_COST * bytes(level_0) {
        Some(plan)
    } else {
        (level_0.len() > 2 && level_0[0].bytes * MOST_IDLE_COST >= bytes(level_0))
            .then(|| Plan::merge(level_0.to_vec()))
    }
}

/// About what level 0 holds, compressed, when it is compacted.
fn base_bytes(sizes: Sizes) -> u64 {
    4 * sizes.memtable as u64
}

/// How much a level may hold. 0 if the database is too small to need it.
fn capacity(levels: &Levels, sizes: Sizes, level: u8) -> u64 {
    let bottom = levels.run(Slot::level(LAST_LEVEL)).map_or(0, |run| run.bytes);
    let share = bottom / sizes.fanout.pow((LAST_LEVEL - level).into());
    if share < base_bytes(sizes) / 2 { 0 } else { share.max(base_bytes(sizes)) }
}

/// Where level 0 goes: the first level that is needed, or that still holds something.
fn base_slot(levels: &Levels, sizes: Sizes) -> Slot {
    let in_use = |&level: &u8| {
        capacity(levels, sizes, level) > 0 || levels.run(Slot::level(level)).is_some()
    };
    Slot::level((1..LAST_LEVEL).find(in_use).unwrap_or(LAST_LEVEL))
}

/// Merges `upper` with the tables that it overlaps in `target`. Small tables are never just moved, and
/// small neighbours are taken along, so that they do not pile up.
fn into_level(levels: &Levels, sizes: Sizes, mut upper: Vec<Run>, target: Slot) -> Plan {
    let is_small = |table: &Arc<Table>| table.meta.size < sizes.table / 8;
    let incoming: Vec<_> = upper.iter().flat_map(|run| run.tables()).cloned().collect();
    let below = levels.run(target);
    let mut overlap = below.map_or(0..0, |below| below.indexes_in(&keys_of(&incoming)));
    let is_move = overlap.is_empty()
        && !incoming.iter().any(is_small)
        && SortedRun::new(incoming).is_disjoint();
    if let Some(below) = below.filter(|_| !is_move).map(|below| below.tables()) {
        overlap.start -= usize::from(below[..overlap.start].last().is_some_and(is_small));
        overlap.end += usize::from(below.get(overlap.end).is_some_and(is_small));
        upper.push(Run::new(target, below[overlap].to_vec()));
    }
    Plan {
        target,
        method: if is_move { Method::Move } else { Method::Merge },
        ..Plan::merge(upper)
    }
}

#[cfg(test)]
mod tests {
    use super::super::plan::fixtures::{levels, taken};
    use super::*;

    const SIZES: Sizes = Sizes { memtable: 1000, table: 1000, fanout: 10 };

    fn flushes(
        count: u64,
        first: u8,
        last: u8,
        size: u64,
    ) -> impl Iterator<Item = (Slot, u8, u8, u64)> {
        (1..=count).map(move |ts| (Slot::top(ts), first, last, size))
    }

    fn pick(levels: &Levels, sizes: Sizes) -> Option<Plan> {
        super::pick(levels, sizes, &Claims::default())
    }

    #[test]
    fn level_0_waits_until_it_is_full_and_then_takes_only_what_it_overlaps() {
        let bottom = [(Slot::level(6), 0, 15, 1000), (Slot::level(6), 30, 40, 1000)];
        assert!(pick(&levels(flushes(7, 10, 20, 500).chain(bottom)), SIZES).is_none());
        let plan = pick(&levels(flushes(8, 10, 20, 500).chain(bottom)), SIZES).unwrap();
        assert_eq!(
            (taken(&plan), plan.target, plan.method),
            ((1..=9).collect(), Slot::level(6), Method::Merge)
        );
    }

    #[test]
    fn tables_that_overlap_nothing_are_moved_unless_they_are_small() {
        for (size, method) in [(500, Method::Move), (50, Method::Merge)] {
            let sequential = (0..8).map(|i| (Slot::top(i.into()), i, i, size));
            assert_eq!(pick(&levels(sequential), SIZES).unwrap().method, method);
        }
    }

    #[test]
    fn tiny_flushes_merge_among_themselves() {
        let plan = pick(&levels(flushes(8, 0, 9, 10).chain([(Slot::level(6), 0, 9, 5000)])), SIZES)
            .unwrap();
        assert_eq!((taken(&plan), plan.target), ((1..=8).collect(), Slot::top(1)));
    }

    #[test]
    fn level_0_does_not_pass_an_older_run_that_lies_under_a_claimed_one() {
        for (last_of_oldest, target) in [(9, Slot::level(6)), (10, Slot::top(3))] {
            let older = [(Slot::top(1), 0, last_of_oldest, 500), (Slot::top(2), 90, 99, 500)];
            let levels = levels(older.into_iter().chain(flushes(10, 10, 20, 500).skip(2)));
            let mut claims = Claims::default();
            claims.add(&Plan::merge(vec![levels.run(Slot::top(2)).unwrap().clone()]));
            let plan = super::pick(&levels, SIZES, &claims).unwrap();
            assert_eq!((taken(&plan), plan.target), ((3..=10).collect(), target));
        }
    }

    #[test]
    fn an_overfull_level_gives_up_the_table_with_the_least_beneath_it() {
        let (upper, lower) = (Slot::level(5), Slot::level(6));
        let views = levels([
            (upper, 0, 9, 3000),
            (upper, 10, 19, 3000),
            (lower, 0, 9, 30_000),
            (lower, 10, 19, 5000),
        ]);
        assert_eq!(taken(&pick(&views, SIZES).unwrap()), [2, 4]);
    }
}
