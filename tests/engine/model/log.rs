//! The log of commits, and their messages.

use mini_mvcc_lsm::{KeyRange, Log, Result};

use super::oracle::Id;
use super::run::Run;
use super::time::to_millis;
use super::{keeping, writes};

pub fn draw_message(run: &mut Run) -> Option<String> {
    let words = run.draw.rng.usize(..20);
    run.draw.one_in(3).then(|| format!("after {}{}", run.latest(), " é".repeat(words)))
}

pub fn read(run: &mut Run) {
    let ranges = run.some_ranges();
    let oldest =
        |run: &Run| ranges.iter().map(|(id, _)| run.spaces.handle(*id).oldest_ts()).max().unwrap();
    let before = oldest(run);
    let log = match &ranges[..] {
        [(id, range)] => aim!(*id, run.db, run.spaces.handle(*id), log(range)),
        _ => run.db.log_in(run.spaces.select(&ranges)),
    };
    let (log, latest) = (log.unwrap(), run.latest());
    assert!((before..=oldest(run)).contains(&log.oldest_ts()), "{log:?} after {before}");
    // It lists what was there when it was opened.
    if run.draw.one_in(8) {
        writes::batch(run);
        run.db.compact().unwrap();
        keeping::check(run);
    }
    check(run, log, &ranges, latest);
}

pub fn check(run: &mut Run, log: Log, ranges: &[(Id, KeyRange)], latest: u64) {
    let commits =
        run.oracle.after(log.oldest_ts()).iter().rev().filter(|commit| commit.ts <= latest);
    let mut found = log.map(Result::unwrap);
    for commit in commits {
        let parts =
            Vec::from_iter(ranges.iter().map(|(id, range)| commit.writes(*id).within(range)));
        if parts.iter().all(|writes| writes.is_empty()) {
            continue;
        }
        let entry = found.next().unwrap_or_else(|| panic!("the log ends before {}", commit.ts));
        let points = || parts.iter().flat_map(|writes| writes.points.values());
        let (puts, deletes) =
            (points().flatten().count(), points().filter(|value| value.is_none()).count());
        assert_eq!(
            (entry.ts, entry.time.map(to_millis), entry.message.as_deref(), entry.puts as usize),
            (commit.ts, commit.time, commit.message.as_deref(), puts),
            "in {ranges:?}"
        );
        // Range deletes that touch may be stored apart or as one.
        let ranges: usize = parts.iter().map(|writes| writes.ranges.len()).sum();
        let counted = (entry.deletes as usize).checked_sub(deletes);
        assert!(
            counted.is_some_and(|counted| counted >= ranges && (counted == 0) == (ranges == 0)),
            "{entry:?}"
        );
        run.log.reach("log listed a message", entry.message.is_some());
    }
    assert_eq!(found.next(), None);
}
