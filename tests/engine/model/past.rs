//! Pins, key history, diffs and clock time.

use std::time::SystemTime;

use mini_mvcc_lsm::{Error, HistoryEntry, Timestamp};

use super::keeping::{Limits, Pinned, read_at, read_hold};
use super::run::Run;
use super::{keeping, writes};
use crate::support::at_millis;

pub fn pin_or_unpin(run: &mut Run) {
    let (name, id) = (format!("pin-{}", run.draw.rng.u32(..3)), run.some_space());
    let ts = run.some_ts(id);
    match run.pins.get(&name).map(|pin| pin.hold.ts) {
        Some(pinned) => {
            assert_fails!(run.db.pin(&name, run.latest()), Error::PinExists { ts, .. } if ts == pinned);
            unpin(run, &name);
        }
        None => {
            run.log.note(format!("pin {name} at {ts} from {id}"));
            assert_fails!(run.db.unpin(&name), Error::NoSuchPin { .. });
            let before = Limits::of_each(run);
            let pin = |run: &Run| aim!(id, run.db, run.spaces.handle(id), pin(&name, ts));
            if read_at(run, &[id], &[ts], pin).is_some() {
                let hold = read_hold(run, before, &run.spaces.handle(id).snapshot_at(ts).unwrap());
                for twin in run.pins.values_mut().filter(|pin| pin.hold.ts == ts) {
                    twin.hold = hold.clone();
                }
                run.pins.insert(name, Pinned { hold, dated: is_dated(run, ts) });
            }
        }
    }
    check_pins(run);
}

pub fn unpin(run: &mut Run, name: &str) {
    run.log.note(format!("unpin {name}"));
    assert_eq!(run.db.unpin(name).unwrap(), run.pins.remove(name).unwrap().hold.ts);
}

pub fn check_pins(run: &Run) {
    let pins = run.db.pins();
    let expected = run.pins.iter().map(|(name, pin)| (name, pin.hold.ts));
    assert_eq!(
        Vec::from_iter(pins.iter().map(|pin| (&pin.name, pin.ts))),
        Vec::from_iter(expected)
    );
    pins.iter().for_each(|pin| check_time(run, pin.ts, pin.time));
}

/// Whether some keyspace still needs the time of `ts`.
fn is_dated(run: &Run, ts: Timestamp) -> bool {
    run.spaces.alive().into_iter().any(|id| ts >= run.spaces.oldest_dated(id))
}

/// A time must be right. It may be unknown only where it has been collected.
fn check_time(run: &Run, ts: Timestamp, found: Option<SystemTime>) {
    let is_kept = is_dated(run, ts) || run.pins.values().any(|pin| pin.hold.ts == ts && pin.dated);
    if is_kept || found.is_some() {
        assert_eq!(found, run.oracle.at(ts).time.map(at_millis), "the time of {ts}");
    }
}

pub fn history(run: &mut Run) {
    let (id, key) = (run.some_space(), run.draw.key());
    let keyspace = run.spaces.handle(id);
    let entries: Vec<_> = aim!(id, run.db, keyspace, history(&key)).map(Result::unwrap).collect();
    let (oldest, held) = (keyspace.oldest_ts(), run.held(id));
    let context = || format!("the history of {key:?} in {id} with oldest_ts {oldest}: {entries:?}");

    let (mut listed, mut gaps, mut below) = (Vec::new(), Vec::new(), Timestamp::MAX);
    for entry in &entries {
        let (first, last) = match *entry {
            HistoryEntry::Version { ts, time, ref value, .. } => {
                let commit = run.oracle.at(ts);
                assert!(
                    commit.ts == ts && commit.writes(id).of(&key) == Some(value.clone()),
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
        run.oracle.after(0).iter().filter(|commit| commit.writes(id).of(&key).is_some()).collect();
    for (nth, commit) in versions.iter().enumerate() {
        let (ts, replaced) =
            (commit.ts, versions.get(nth + 1).map_or(Timestamp::MAX, |next| next.ts));
        let is_listed = listed.contains(&ts);
        if !commit.writes(id).points.contains_key(&key)
            && !run.oracle.at(ts - 1).state(id).contains_key(&key)
        {
            assert!(!is_listed, "{ts} deleted nothing, in {}", context());
        } else if commit.state(id).contains_key(&key)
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
    let mut ranges = run.some_ranges();
    let ids = Vec::from_iter(ranges.iter().map(|(id, _)| *id));
    let (from, to) = (run.some_ts(ids[0]), run.some_ts(ids[0]));
    let Some(diff) = read_at(run, &ids, &[from, to], |run| match &ranges[..] {
        [(id, range)] => aim!(*id, run.db, run.spaces.handle(*id), diff(range, from, to)),
        _ => run.db.diff_in(run.spaces.select(&ranges), from, to),
    }) else {
        return;
    };
    if run.draw.one_in(8) {
        writes::batch(run);
        run.db.flush().unwrap();
        keeping::check(run);
    }
    let found = diff.map(Result::unwrap).map(|row| (row.keyspace, row.key, [row.old, row.new]));
    ranges.sort_by_key(|(id, _)| run.spaces[*id].name);
    let expected = ranges.iter().flat_map(|(id, range)| {
        let rows = run.oracle.diff(*id, range, from, to).into_iter();
        rows.map(|(key, values)| (run.spaces[*id].name.to_owned(), key, values))
    });
    assert_eq!(
        Vec::from_iter(found),
        Vec::from_iter(expected),
        "diff {ranges:?} from {from} to {to}"
    );
}

pub fn convert_time(run: &mut Run) {
    let id = run.some_space();
    let ts = run.some_ts(id);
    if ts > run.latest() {
        assert_fails!(run.db.time_of(ts), Error::TooNew { .. });
    } else {
        check_time(run, ts, run.db.time_of(ts).unwrap());
    }

    let time = run.oracle.at(ts).time.unwrap_or(1) + run.draw.rng.u64(..3) - 1;
    let keyspace = run.spaces.handle(id);
    let (expected, oldest_before) = (run.oracle.at_time(time).ts, keyspace.oldest_ts());
    match aim!(id, run.db, keyspace, ts_at(at_millis(time))) {
        // Where collection stopped between two commits, the same state is named by `oldest_ts`.
        Ok(found) => {
            let is_oldest = found <= keyspace.oldest_ts() && run.oracle.at(found).ts == expected;
            assert!(
                found >= oldest_before && (found == expected || is_oldest),
                "ts_at gave {found}, not {expected}"
            );
        }
        Err(Error::TooOld { keyspace: named, .. }) if named == keyspace.name() => {
            assert!(
                expected < run.oracle.at(run.spaces.oldest_dated(id)).ts,
                "ts_at refused {expected}, which is kept"
            );
        }
        Err(other) => panic!("{other}"),
    }
}
