//! Pins, key history, diffs and clock time.

use std::time::SystemTime;

use mini_mvcc_lsm::{Error, HistoryEntry, Timestamp};

use super::keeping::{Pinned, read_at};
use super::run::Run;
use super::{keeping, writes};
use crate::support::at_millis;

pub fn pin_or_unpin(run: &mut Run) {
    let (name, ts) = (format!("pin-{}", run.draw.rng.u32(..3)), run.some_ts());
    match run.keeping.pins.get(&name).map(|pin| pin.ts) {
        Some(pinned) => {
            run.log.note(format!("unpin {name}"));
            assert_fails!(run.db.pin(&name, run.latest()), Error::PinExists { ts, .. } if ts == pinned);
            assert_eq!(run.db.unpin(&name).unwrap(), pinned);
            run.keeping.pins.remove(&name);
        }
        None => {
            run.log.note(format!("pin {name} at {ts}"));
            assert_fails!(run.db.unpin(&name), Error::NoSuchPin { .. });
            if read_at(run, &[ts], |db| db.pin(&name, ts)).is_some() {
                run.keeping.pins.insert(name, Pinned { ts, dated: ts >= run.db.oldest_ts() });
            }
        }
    }
    check_pins(run);
}

pub fn check_pins(run: &Run) {
    let pins = run.db.pins();
    let expected = run.keeping.pins.iter().map(|(name, pin)| (name, pin.ts));
    assert_eq!(
        Vec::from_iter(pins.iter().map(|pin| (&pin.name, pin.ts))),
        Vec::from_iter(expected)
    );
    pins.iter().for_each(|pin| check_time(run, pin.ts, pin.time));
}

/// A time must be right. It may be unknown only where it has been collected.
fn check_time(run: &Run, ts: Timestamp, found: Option<SystemTime>) {
    let is_kept =
        ts >= run.db.oldest_ts() || run.keeping.pins.values().any(|pin| pin.ts == ts && pin.dated);
    if is_kept || found.is_some() {
        assert_eq!(found, run.oracle.at(ts).time.map(at_millis), "the time of {ts}");
    }
}

pub fn history(run: &mut Run) {
    let key = run.draw.key();
    let entries: Vec<_> = run.db.history(&key).map(Result::unwrap).collect();
    let (oldest, held) = (run.db.oldest_ts(), run.held());
    let context = || format!("the history of {key:?} with oldest_ts {oldest}: {entries:?}");

    let (mut listed, mut gaps, mut below) = (Vec::new(), Vec::new(), Timestamp::MAX);
    for entry in &entries {
        let (first, last) = match *entry {
            HistoryEntry::Version { ts, time, ref value, .. } => {
                let commit = run.oracle.at(ts);
                assert!(
                    commit.ts == ts && commit.writes.of(&key) == Some(value.clone()),
                    "{ts} in {}",
                    context()
                );
                check_time(run, ts, time);
                listed.push(ts);
                (ts, ts)
            }
            HistoryEntry::Gap { first, last, .. } => {
                assert!(last <= oldest, "a gap in what is kept, in {}", context());
                gaps.push(first..=last);
                (first, last)
            }
            _ => panic!("the model does not know {entry:?}"),
        };
        assert!(first <= last && last < below, "out of order: {}", context());
        below = first;
    }

    let versions: Vec<_> =
        run.oracle.after(0).iter().filter(|commit| commit.writes.of(&key).is_some()).collect();
    for (nth, commit) in versions.iter().enumerate() {
        let (ts, replaced) =
            (commit.ts, versions.get(nth + 1).map_or(Timestamp::MAX, |next| next.ts));
        let is_listed = listed.contains(&ts);
        if !commit.writes.points.contains_key(&key)
            && !run.oracle.at(ts - 1).state.contains_key(&key)
        {
            assert!(!is_listed, "{ts} deleted nothing, in {}", context());
        } else if commit.state.contains_key(&key)
            && held.iter().any(|held| (ts..replaced).contains(held))
        {
            assert!(is_listed, "{ts} is held, but missing from {}", context());
        } else {
            assert!(
                is_listed || gaps.iter().any(|gap| gap.contains(&ts)),
                "{ts} is missing from {}",
                context()
            );
        }
    }
    run.log.reach("history gap", !gaps.is_empty() && !listed.is_empty());
}

pub fn diff(run: &mut Run) {
    let (range, from, to) = (run.draw.range(), run.some_ts(), run.some_ts());
    let Some(diff) = read_at(run, &[from, to], |db| db.diff(&range, from, to)) else { return };
    if run.draw.one_in(8) {
        writes::batch(run);
        run.db.flush().unwrap();
        keeping::check(run);
    }
    let found: Vec<_> = diff.map(Result::unwrap).map(|row| (row.key, [row.old, row.new])).collect();
    assert_eq!(
        found,
        Vec::from_iter(run.oracle.diff(&range, from, to)),
        "diff {range:?} from {from} to {to}"
    );
}

pub fn convert_time(run: &mut Run) {
    let ts = run.some_ts();
    if ts > run.latest() {
        assert_fails!(run.db.time_of(ts), Error::TooNew { .. });
    } else {
        check_time(run, ts, run.db.time_of(ts).unwrap());
    }

    let time = run.oracle.at(ts).time.unwrap_or(1) + run.draw.rng.u64(..3) - 1;
    let (expected, oldest_before) = (run.oracle.at_time(time).ts, run.db.oldest_ts());
    match run.db.ts_at(at_millis(time)) {
        // Where collection stopped between two commits, the same state is named by `oldest_ts`.
        Ok(found) => {
            let is_oldest = found <= run.db.oldest_ts() && run.oracle.at(found).ts == expected;
            assert!(
                found >= oldest_before && (found == expected || is_oldest),
                "ts_at gave {found}, not {expected}"
            );
        }
        Err(Error::TooOld { .. }) => {
            assert!(
                expected < run.oracle.at(run.db.oldest_ts()).ts,
                "ts_at refused {expected}, which is kept"
            );
        }
        Err(other) => panic!("{other}"),
    }
}
