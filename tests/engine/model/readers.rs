//! Gets, snapshots, scans and cursors. Readers stay open while other operations go on.

use std::collections::VecDeque;

use mini_mvcc_lsm::{Bytes, Cursor, KeyRange, Scan, Snapshot};

use super::draw::Draw;
use super::keeping::read_at;
use super::oracle::{Row, State, rows_in, span};
use super::run::Run;

const MOST_OPEN: usize = 4;

pub fn get(run: &mut Run) {
    let key = run.draw.key();
    assert_eq!(
        run.db.get(&key).unwrap().as_ref(),
        run.oracle.latest().state.get(&key),
        "get {key:?}"
    );
}

pub fn get_at(run: &mut Run) {
    let (key, ts) = (run.draw.key(), run.some_ts());
    if let Some(value) = read_at(run, &[ts], |db| db.get_at(&key, ts)) {
        assert_eq!(value.as_ref(), run.oracle.at(ts).state.get(&key), "get {key:?} at {ts}");
    }
}

pub fn open_snapshot(run: &mut Run) {
    let (ts, snapshot) = if run.draw.rng.bool() {
        (run.latest(), Some(run.db.snapshot()))
    } else {
        let ts = run.some_ts();
        (ts, read_at(run, &[ts], |db| db.snapshot_at(ts)))
    };
    let Some(snapshot) = snapshot else { return };
    run.log.note(format!("snapshot at {ts}"));
    assert_eq!(snapshot.ts(), ts);
    keep(&mut run.draw, &mut run.open.snapshots, snapshot);
}

pub fn use_snapshot(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.snapshots.len()) else { return };
    let snapshot = &run.open.snapshots[index];
    check_snapshot(&mut run.draw, snapshot, &run.oracle.at(snapshot.ts()).state).unwrap();
    if run.draw.one_in(6) {
        run.log
            .note(format!("drop the snapshot at {}", run.open.snapshots.swap_remove(index).ts()));
    }
}

/// Compares a few gets and a scan.
pub fn check_snapshot(
    draw: &mut Draw,
    snapshot: &Snapshot,
    state: &State,
) -> mini_mvcc_lsm::Result<()> {
    for key in [draw.key(), draw.key(), draw.key()] {
        assert_eq!(
            snapshot.get(&key)?.as_ref(),
            state.get(&key),
            "get {key:?} at {}",
            snapshot.ts()
        );
    }
    let range = draw.range();
    let rows: Vec<_> = snapshot.scan(&range).collect::<Result<_, _>>()?;
    assert_eq!(rows, rows_in(state, &range), "scan {range:?} at {}", snapshot.ts());
    Ok(())
}

/// One of the open snapshots, or `None` for the database as it is now.
fn some_snapshot(run: &mut Run) -> Option<Snapshot> {
    run.open.snapshots.get(run.draw.rng.usize(..MOST_OPEN * 2)).cloned()
}

pub fn open_scan(run: &mut Run) {
    let (snapshot, prefix) = (some_snapshot(run), run.draw.one_in(4).then(|| run.draw.key()));
    let range = prefix.as_ref().map_or_else(|| run.draw.range(), KeyRange::prefix);
    let scan = match (&snapshot, prefix) {
        (Some(snapshot), Some(prefix)) => snapshot.scan_prefix(prefix),
        (Some(snapshot), None) => snapshot.scan(&range),
        (None, Some(prefix)) => run.db.scan_prefix(prefix),
        (None, None) => run.db.scan(&range),
    };
    let ts = snapshot.map_or(run.latest(), |snapshot| snapshot.ts());
    run.log.note(format!("scan {range:?} at {ts}"));
    keep(
        &mut run.draw,
        &mut run.open.scans,
        (ts, OpenScan::new(scan, range, &run.oracle.at(ts).state)),
    );
}

pub fn use_scan(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.scans.len()) else { return };
    let scan = &mut run.open.scans[index].1;
    scan.advance(&mut run.draw, 100);
    if scan.finished {
        drop(run.open.scans.swap_remove(index));
    }
}

pub fn open_cursor(run: &mut Run) {
    let (snapshot, range) = (some_snapshot(run), run.draw.range());
    let (ts, cursor) = match snapshot {
        Some(snapshot) => (snapshot.ts(), snapshot.cursor(&range)),
        None => (run.latest(), run.db.cursor(&range)),
    };
    run.log.note(format!("cursor {range:?} at {ts}"));
    let cursor =
        OpenCursor { cursor, rows: rows_in(&run.oracle.at(ts).state, &range), place: None };
    keep(&mut run.draw, &mut run.open.cursors, (ts, cursor));
}

pub fn use_cursor(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.cursors.len()) else { return };
    for _ in 0..20 {
        run.open.cursors[index].1.step(&mut run.draw);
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

/// A scan, with the rows that it has yet to give.
pub struct OpenScan {
    scan: Scan,
    range: KeyRange,
    left: VecDeque<Row>,
    front: Option<Bytes>,
    back: Option<Bytes>,
    finished: bool,
}

impl OpenScan {
    pub fn new(scan: Scan, range: KeyRange, state: &State) -> Self {
        Self {
            scan,
            left: rows_in(state, &range).into(),
            range,
            front: None,
            back: None,
            finished: false,
        }
    }

    /// Takes up to `most` rows: from the front, from the back, or from both.
    pub fn advance(&mut self, draw: &mut Draw, most: usize) {
        let forward_share = draw.rng.u32(0..=2);
        for _ in 0..draw.rng.usize(..=most) {
            let forward = draw.rng.u32(..2) < forward_share;
            let (found, expected, last) = if forward {
                (self.scan.next(), self.left.pop_front(), &mut self.front)
            } else {
                (self.scan.next_back(), self.left.pop_back(), &mut self.back)
            };
            assert_eq!(
                found.transpose().unwrap(),
                expected,
                "{:?}, forward: {forward}, after {last:?}",
                self.scan
            );
            match expected {
                Some((key, _)) => *last = Some(key),
                None => self.finished = true,
            }
        }
    }

    /// The keys whose presence or absence the caller has learnt.
    pub fn consumed(&self) -> Vec<KeyRange> {
        let front = self.front.as_deref().map(|key| (self.range.start()..=key).into());
        let back = self.back.as_deref().map(|key| span(key, self.range.end()));
        front.into_iter().chain(back).chain(self.finished.then(|| self.range.clone())).collect()
    }
}

pub struct OpenCursor {
    cursor: Cursor,
    rows: Vec<Row>,
    /// From -1, before the rows, to their number, past them. `None` until the first move.
    place: Option<isize>,
}

impl OpenCursor {
    fn step(&mut self, draw: &mut Draw) {
        let (len, key) = (self.rows.len() as isize, draw.key());
        let (name, moved, place) = match draw.rng.u32(..16) {
            0 => ("seek_first", self.cursor.seek_first(), 0),
            1 => ("seek_last", self.cursor.seek_last(), len - 1),
            2..4 => (
                "seek",
                self.cursor.seek(&key),
                self.rows.partition_point(|row| row.0 < key) as isize,
            ),
            4..10 => ("next", self.cursor.next(), self.place.map_or(0, |place| len.min(place + 1))),
            _ => (
                "prev",
                self.cursor.prev(),
                self.place.map_or(len - 1, |place| (place - 1).max(-1)),
            ),
        };
        moved.unwrap();
        let expected = usize::try_from(place).ok().and_then(|place| self.rows.get(place));
        let expected = expected.map(|(key, value)| (&key[..], &value[..]));
        assert_eq!(
            self.cursor.entry(),
            expected,
            "{:?}: {name} ({key:?}) from {:?} of {len}",
            self.cursor,
            self.place
        );
        self.place = Some(place);
    }
}
