//! Pins, key history, diffs and clock time.

use std::time::SystemTime;

use mini_mvcc_lsm::{Diff, Error, HistoryEntry, KeyRange, Snapshot, Timestamp};

use super::keeping::{Limits, Pinned, is_dated, read_at, read_hold};
use super::oracle::{Id, ReadAt};
use super::run::Run;
use super::state::Value;
use super::time::{Millis, to_millis};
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
                let snapshot = run.spaces.handle(id).snapshot_at(ts).unwrap();
                let hold = read_hold(run, before, &snapshot, run.oracle.read_at(ts));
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

fn keeps_time(run: &Run, ts: Timestamp) -> bool {
    is_dated(run, ts) || run.pins.values().any(|pin| pin.hold.ts == ts && pin.dated)
}

/// Checks the time that a snapshot of the past tells, which was asked for at `asked` or later.
pub fn check_read_time(run: &Run, snapshot: &Snapshot, asked: Millis) {
    let (commit, found) = (run.oracle.at(snapshot.ts()), to_millis(snapshot.time().unwrap()));
    // A commit that is re-dated need keep its first time only if some value reads otherwise without.
    let reads_alike = |time| {
        let mut held = run
            .spaces
            .alive()
            .into_iter()
            .filter(|&id| snapshot.on(run.spaces.handle(id)).get("a").is_ok());
        let first = commit.read_time.max(asked);
        held.all(|id| commit.seen_at(id, time).values().eq(commit.seen_at(id, first).values()))
    };
    let is_its_own = run.oracle.times_of(commit, 0).iter().any(|time| asked.max(*time) == found);
    assert!(
        reads_alike(found) && (is_its_own || !keeps_time(run, snapshot.ts())),
        "{snapshot:?} reads at {found}, but its commit was made at {}",
        commit.read_time
    );
}

/// A time must be right. It may be unknown only where it has been collected.
fn check_time(run: &Run, ts: Timestamp, found: Option<SystemTime>) {
    if keeps_time(run, ts) || found.is_some() {
        assert_eq!(found, run.oracle.at(ts).time.map(at_millis), "the time of {ts}");
    }
}

pub fn history(run: &mut Run) {
    let id = run.some_space();
    let (key, now) = (run.some_key(id), run.take_present(false));
    let keyspace = run.spaces.handle(id);
    let entries: Vec<_> = aim!(id, run.db, keyspace, history(&key)).map(Result::unwrap).collect();
    let (oldest, held) = (keyspace.oldest_ts(), [run.held(id), vec![now.ts]].concat());
    let context = || format!("the history of {key:?} in {id} with oldest_ts {oldest}: {entries:?}");

    let (mut listed, mut gaps, mut below) = (Vec::new(), Vec::new(), Timestamp::MAX);
    for entry in &entries {
        let (first, last) = match *entry {
            HistoryEntry::Version { ts, time, ref value, expires_at, .. } => {
                let (commit, value) = (run.oracle.at(ts), Value::of(value.clone(), expires_at));
                assert!(
                    commit.ts == ts && commit.writes(id).of(&key) == Some(value),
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
            && run.oracle.at(ts - 1).seen_at(id, commit.read_time).version(&key).is_none()
        {
            assert!(!is_listed, "{ts} deleted nothing, in {}", context());
        } else if held.iter().any(|held| {
            (ts..replaced).contains(held) && run.oracle.at(*held).seen(id).version(&key).is_some()
        }) {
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
    let ranges = run.some_ranges();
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
    check_diff(run, diff, ranges, run.oracle.read_at(from), run.oracle.read_at(to));
}

pub fn check_diff(
    run: &mut Run,
    diff: Diff,
    mut ranges: Vec<(Id, KeyRange)>,
    from: ReadAt,
    to: ReadAt,
) {
    let found = diff.map(Result::unwrap).map(|row| {
        let values =
            [Value::of(row.old, row.old_expires_at), Value::of(row.new, row.new_expires_at)];
        (row.keyspace, row.key, values)
    });
    ranges.sort_by_key(|(id, _)| run.spaces[*id].name);
    let mut expected = Vec::new();
    for (id, range) in &ranges {
        let (old, new) = (run.oracle.seen(*id, from), run.oracle.seen(*id, to));
        for (key, values) in old.diff(range, new) {
            run.log.reach("diff listed an expiry", old.state.get(&key) == new.state.get(&key));
            expected.push((run.spaces[*id].name.to_owned(), key, values));
        }
    }
    assert_eq!(Vec::from_iter(found), expected, "diff {ranges:?} from {from:?} to {to:?}");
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
    let oldest = keyspace.oldest_ts();
    let outcome = aim!(id, run.db, keyspace, ts_at(at_millis(time)));
    check_ts_at(run, id, time, oldest, outcome.as_ref().copied());
}

pub fn check_ts_at(
    run: &Run,
    id: Id,
    time: Millis,
    oldest_before: Timestamp,
    outcome: Result<Timestamp, &Error>,
) {
    let (keyspace, expected) = (run.spaces.handle(id), run.oracle.at_time(time).ts);
    match outcome {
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
