//! Gets, snapshots, scans and cursors. Readers stay open while other operations go on.

use mini_mvcc_lsm::{Bytes, Error, KeyRange, Result, Snapshot};

use super::draw::Draw;
use super::keeping::{Hold, Limits, read_at, read_hold};
use super::oracle::{Id, ReadAt};
use super::past;
use super::run::Run;
use super::scans::{OpenCursor, OpenScan, Source};
use super::state::{Seen, Version};
use super::time::to_millis;
use crate::support::at_millis;

const MOST_OPEN: usize = 4;

#[derive(Clone)]
pub struct OpenSnapshot {
    real: Snapshot,
    id: Id,
    pub hold: Hold,
}

pub fn get(run: &mut Run) {
    let id = run.some_space();
    let key = run.some_key(id);
    check_key(run, id, &key);
}

pub fn check_key(run: &mut Run, id: Id, key: &Bytes) {
    let (latest, keyspace) = (run.oracle.latest(), run.spaces.handle(id));
    let seen = latest.seen_at(id, run.present());
    if run.draw.rng.bool() {
        let found = aim!(id, run.db, keyspace, get(key)).unwrap();
        assert_eq!(found, seen.bytes(key), "get {key:?} in {id}");
    } else {
        let found = aim!(id, run.db, keyspace, get_version(key)).unwrap().map(Version::from);
        assert_eq!(found.as_ref(), seen.version(key), "get {key:?} in {id}");
    }
    if seen.hides(key) {
        let is_early = !latest.seen_at(id, run.wall()).hides(key);
        // What had expired for the last commit may have been collected, and shows no time then.
        let is_binding = !latest.seen(id).hides(key);
        run.log.reach("get found a value expired", true);
        run.log.reach("expired value stayed away under a clock that stepped back", is_early);
        run.take_present(is_binding);
    }
}

pub fn get_many(run: &mut Run) {
    let (id, keys, at) = (run.some_space(), run.draw.keys(), run.open_reader());
    assert_eq!(
        aim!(id, run.db, run.spaces.handle(id), get_many(&keys)).unwrap(),
        values_of(run.oracle.seen(id, at), &keys),
        "get {keys:?} in {id}"
    );
}

fn values_of(seen: Seen<'_>, keys: &[Bytes]) -> Vec<Option<Bytes>> {
    keys.iter().map(|key| seen.bytes(key)).collect()
}

pub fn get_at(run: &mut Run) {
    let id = run.some_space();
    let (key, ts) = (run.some_key(id), run.some_ts(id));
    let get = |run: &Run| aim!(id, run.db, run.spaces.handle(id), get_at(&key, ts));
    if let Some(value) = read_at(run, &[id], &[ts], get) {
        let commit = run.oracle.at(ts);
        assert_eq!(value, commit.seen(id).bytes(&key), "get {key:?} at {ts} in {id}");
        let has_expired = value.is_some() && commit.seen_at(id, run.present()).hides(&key);
        run.log.reach("past read saw a value that has expired since", has_expired);
    }
}

pub fn open_snapshot(run: &mut Run) {
    let (id, before) = (run.some_space(), Limits::of_each(run));
    let opened = match run.draw.rng.u32(..8) {
        0..4 => {
            let (at, real) =
                (run.take_present(true), aim!(id, run.db, run.spaces.handle(id), snapshot()));
            assert_eq!(to_millis(real.time().unwrap()), at.time);
            Some((at, real))
        }
        4..7 => snapshot_at(run, id),
        _ => snapshot_at_time(run, id),
    };
    let Some((at, real)) = opened else { return };
    run.log.note(format!("snapshot at {at:?} from {id}"));
    assert_eq!(real.ts(), at.ts);
    let hold = read_hold(run, before, &real, at);
    keep(&mut run.draw, &mut run.open.snapshots, OpenSnapshot { real, id, hold });
}

fn snapshot_at(run: &mut Run, id: Id) -> Option<(ReadAt, Snapshot)> {
    let ts = run.some_ts(id);
    let open = |run: &Run| aim!(id, run.db, run.spaces.handle(id), snapshot_at(ts));
    let real = read_at(run, &[id], &[ts], open)?;
    past::check_read_time(run, &real, 0);
    Some((run.oracle.read_at(ts), real))
}

fn snapshot_at_time(run: &mut Run, id: Id) -> Option<(ReadAt, Snapshot)> {
    let ts = run.some_ts(id);
    let time = run.oracle.at(ts).time.unwrap_or(1) + run.draw.rng.u64(..1000);
    let (keyspace, oldest) = (run.spaces.handle(id), run.spaces.handle(id).oldest_ts());
    let opened = aim!(id, run.db, keyspace, snapshot_at_time(at_millis(time)));
    past::check_ts_at(run, id, time, oldest, opened.as_ref().map(Snapshot::ts));
    let real = opened.ok()?;
    past::check_read_time(run, &real, time);
    let at = run.oracle.read_at(real.ts());
    Some((ReadAt { time: at.time.max(time), ..at }, real))
}

/// Each side is read at its own time.
pub fn diff_snapshots(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.snapshots.len()) else { return };
    let Some(OpenSnapshot { real, id, hold }) = aim_snapshot(run, index) else { return };
    let (other, other_hold) = if run.draw.one_in(3) {
        (run.db.snapshot(), Hold::whole(run.take_present(true)))
    } else {
        let other = run.draw.rng.choice(&run.open.snapshots).unwrap();
        (other.real.clone(), other.hold.clone())
    };
    let range = run.draw.range();
    let diff = real.diff(&range, &other);
    if run.spaces.is_held(id, &other_hold) {
        past::check_diff(run, diff.unwrap(), vec![(id, range)], hold.at(), other_hold.at());
    } else {
        assert_fails!(diff, Error::TooOld { ts, .. } if ts == other_hold.ts);
    }
}

pub fn use_snapshot(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.snapshots.len()) else { return };
    if let Some(OpenSnapshot { real, id, hold }) = aim_snapshot(run, index) {
        check_snapshot(&mut run.draw, &real, run.oracle.seen(id, hold.at())).unwrap();
    }
    if run.draw.one_in(6) {
        let ts = run.open.snapshots.swap_remove(index).hold.ts;
        run.log.note(format!("drop the snapshot at {ts}"));
    }
}

/// An open snapshot in its own keyspace or in another. `None` if it rightly refuses to read there.
fn aim_snapshot(run: &mut Run, index: usize) -> Option<OpenSnapshot> {
    let mut snapshot = run.open.snapshots[index].clone();
    if run.draw.rng.bool() {
        snapshot.id = run.some_space();
        snapshot.real = snapshot.real.on(run.spaces.handle(snapshot.id));
    }
    let OpenSnapshot { real, id, hold } = &snapshot;
    let space = &run.spaces[*id];
    if space.dropped_at.is_none() && run.spaces.is_held(*id, hold) {
        return Some(snapshot);
    }
    for outcome in try_each_read(real) {
        if space.dropped_at.is_some() {
            space.assert_dropped(outcome);
        } else {
            assert_fails!(outcome, Error::TooOld { keyspace, ts, .. } if keyspace == space.name && ts == hold.ts);
        }
    }
    None
}

pub fn try_each_read(snapshot: &Snapshot) -> [Result<()>; 5] {
    [
        snapshot.get("a").map(drop),
        snapshot.get_many(["a"]).map(drop),
        snapshot.scan(..).next().transpose().map(drop),
        snapshot.keys(..).next_back().transpose().map(drop),
        snapshot.cursor(..).next(),
    ]
}

/// Compares a few gets and a scan.
pub fn check_snapshot(draw: &mut Draw, snapshot: &Snapshot, seen: Seen<'_>) -> Result<()> {
    let at = ReadAt { ts: snapshot.ts(), time: seen.time };
    let key = draw.key();
    assert_eq!(snapshot.get(&key)?, seen.bytes(&key), "get {key:?} at {at:?}");
    for key in [draw.key(), draw.key()] {
        let found = snapshot.get_version(&key)?.map(Version::from);
        assert_eq!(found.as_ref(), seen.version(&key), "get {key:?} at {at:?}");
    }
    let keys = draw.keys();
    assert_eq!(snapshot.get_many(&keys)?, values_of(seen, &keys), "{keys:?} at {at:?}");
    let range = draw.range();
    let rows: Vec<_> = snapshot.scan(&range).collect::<Result<_, _>>()?;
    assert_eq!(rows, seen.rows_in(&range), "scan {range:?} at {at:?}");
    Ok(())
}

/// One of the open snapshots, or `None` for a keyspace as it is now.
fn some_source(run: &mut Run) -> (Option<Snapshot>, Id, Hold) {
    let index = Some(run.draw.rng.usize(..MOST_OPEN * 2));
    match index
        .filter(|index| *index < run.open.snapshots.len())
        .and_then(|index| aim_snapshot(run, index))
    {
        Some(OpenSnapshot { real, id, hold }) => (Some(real), id, hold),
        None => (None, run.some_space(), Hold::whole(run.open_reader())),
    }
}

pub fn open_scan(run: &mut Run) {
    let (snapshot, id, hold) = some_source(run);
    let prefix = run.draw.one_in(4).then(|| run.draw.key());
    let range = prefix.as_ref().map_or_else(|| run.draw.range(), KeyRange::prefix);
    let (keyspace, keys_only) = (run.spaces.handle(id), run.draw.one_in(4));
    let source: Source = match (&snapshot, prefix) {
        (Some(snapshot), Some(prefix)) => snapshot.scan_prefix(prefix).into(),
        (Some(snapshot), None) if keys_only => snapshot.keys(&range).into(),
        (Some(snapshot), None) => snapshot.scan(&range).into(),
        (None, Some(prefix)) => aim!(id, run.db, keyspace, scan_prefix(prefix)).into(),
        (None, None) if keys_only => aim!(id, run.db, keyspace, keys(&range)).into(),
        (None, None) => aim!(id, run.db, keyspace, scan(&range)).into(),
    };
    run.log.note(format!("scan {range:?} at {} in {id}", hold.ts));
    let scan = OpenScan::new(source, id, range, run.oracle.seen(id, hold.at()));
    keep(&mut run.draw, &mut run.open.scans, (hold, scan));
}

pub fn use_scan(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.scans.len()) else { return };
    let scan = &mut run.open.scans[index].1;
    scan.advance(&mut run.draw, &run.spaces, 100);
    if scan.is_over() {
        drop(run.open.scans.swap_remove(index));
    }
}

pub fn open_cursor(run: &mut Run) {
    let ((snapshot, id, hold), range) = (some_source(run), run.draw.range());
    let cursor = match snapshot {
        Some(snapshot) => snapshot.cursor(&range),
        None => aim!(id, run.db, run.spaces.handle(id), cursor(&range)),
    };
    run.log.note(format!("cursor {range:?} at {} in {id}", hold.ts));
    let cursor = OpenCursor::new(cursor, id, range, run.oracle.seen(id, hold.at()));
    keep(&mut run.draw, &mut run.open.cursors, (hold, cursor));
}

pub fn use_cursor(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.cursors.len()) else { return };
    for _ in 0..20 {
        run.open.cursors[index].1.step(&mut run.draw, &run.spaces);
    }
    if run.draw.one_in(3) {
        run.open.cursors.swap_remove(index);
    }
}

/// Adds a reader, in place of another if there are enough.
fn keep<T>(draw: &mut Draw, readers: &mut Vec<T>, reader: T) {
    if readers.len() == MOST_OPEN {
        readers.swap_remove(draw.rng.usize(..MOST_OPEN));
    }
    readers.push(reader);
}
