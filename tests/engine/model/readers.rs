//! Gets, snapshots, scans and cursors. Readers stay open while other operations go on.

use std::collections::VecDeque;

use mini_mvcc_lsm::{Bytes, Cursor, Error, KeyRange, Keys, Result, Scan, Snapshot};

use super::draw::Draw;
use super::keeping::{Hold, Limits, read_at, read_hold};
use super::keyspaces::Spaces;
use super::oracle::{Id, Row, State, overlap, rows_in, span};
use super::run::Run;

const MOST_OPEN: usize = 4;

#[derive(Clone)]
pub struct OpenSnapshot {
    real: Snapshot,
    id: Id,
    pub hold: Hold,
}

pub fn get(run: &mut Run) {
    let (id, key) = (run.some_space(), run.draw.key());
    assert_eq!(
        aim!(id, run.db, run.spaces.handle(id), get(&key)).unwrap().as_ref(),
        run.oracle.latest().state(id).get(&key),
        "get {key:?} in {id}"
    );
}

pub fn get_many(run: &mut Run) {
    let (id, keys) = (run.some_space(), run.draw.keys());
    assert_eq!(
        aim!(id, run.db, run.spaces.handle(id), get_many(&keys)).unwrap(),
        values_of(run.oracle.latest().state(id), &keys),
        "get {keys:?} in {id}"
    );
}

fn values_of(state: &State, keys: &[Bytes]) -> Vec<Option<Bytes>> {
    keys.iter().map(|key| state.get(key).cloned()).collect()
}

pub fn get_at(run: &mut Run) {
    let id = run.some_space();
    let (key, ts) = (run.draw.key(), run.some_ts(id));
    let get = |run: &Run| aim!(id, run.db, run.spaces.handle(id), get_at(&key, ts));
    if let Some(value) = read_at(run, &[id], &[ts], get) {
        let expected = run.oracle.at(ts).state(id).get(&key);
        assert_eq!(value.as_ref(), expected, "get {key:?} at {ts} in {id}");
    }
}

pub fn open_snapshot(run: &mut Run) {
    let (id, before) = (run.some_space(), Limits::of_each(run));
    let (ts, snapshot) = if run.draw.rng.bool() {
        (run.latest(), Some(aim!(id, run.db, run.spaces.handle(id), snapshot())))
    } else {
        let ts = run.some_ts(id);
        let open = |run: &Run| aim!(id, run.db, run.spaces.handle(id), snapshot_at(ts));
        (ts, read_at(run, &[id], &[ts], open))
    };
    let Some(real) = snapshot else { return };
    run.log.note(format!("snapshot at {ts} from {id}"));
    assert_eq!(real.ts(), ts);
    let hold = read_hold(run, before, &real);
    keep(&mut run.draw, &mut run.open.snapshots, OpenSnapshot { real, id, hold });
}

pub fn use_snapshot(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.snapshots.len()) else { return };
    if let Some(OpenSnapshot { real, id, hold }) = aim_snapshot(run, index) {
        check_snapshot(&mut run.draw, &real, run.oracle.at(hold.ts).state(id)).unwrap();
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
pub fn check_snapshot(draw: &mut Draw, snapshot: &Snapshot, state: &State) -> Result<()> {
    for key in [draw.key(), draw.key(), draw.key()] {
        assert_eq!(
            snapshot.get(&key)?.as_ref(),
            state.get(&key),
            "get {key:?} at {}",
            snapshot.ts()
        );
    }
    let keys = draw.keys();
    assert_eq!(snapshot.get_many(&keys)?, values_of(state, &keys), "{keys:?} at {}", snapshot.ts());
    let range = draw.range();
    let rows: Vec<_> = snapshot.scan(&range).collect::<Result<_, _>>()?;
    assert_eq!(rows, rows_in(state, &range), "scan {range:?} at {}", snapshot.ts());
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
        None => (None, run.some_space(), Hold::whole(run.latest())),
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
    let scan = OpenScan::new(source, id, range, run.oracle.at(hold.ts).state(id));
    keep(&mut run.draw, &mut run.open.scans, (hold, scan));
}

pub fn use_scan(run: &mut Run) {
    let Some(index) = run.draw.index(run.open.scans.len()) else { return };
    let scan = &mut run.open.scans[index].1;
    scan.advance(&mut run.draw, &run.spaces, 100);
    if scan.finished || scan.failed {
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
    let cursor = OpenCursor::new(cursor, id, range, run.oracle.at(hold.ts).state(id));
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

#[derive(Debug)]
pub enum Source {
    Rows(Scan),
    Keys(Keys),
}

impl From<Scan> for Source {
    fn from(scan: Scan) -> Self {
        Self::Rows(scan)
    }
}

impl From<Keys> for Source {
    fn from(keys: Keys) -> Self {
        Self::Keys(keys)
    }
}

impl Source {
    /// A key alone comes with an empty value.
    fn take(&mut self, forward: bool) -> Result<Option<Row>> {
        match self {
            Self::Rows(scan) => if forward { scan.next() } else { scan.next_back() }.transpose(),
            Self::Keys(keys) => {
                let key = if forward { keys.next() } else { keys.next_back() }.transpose()?;
                Ok(key.map(|key| (key, Bytes::new())))
            }
        }
    }
}

/// A scan, with the rows that it has yet to give.
pub struct OpenScan {
    scan: Source,
    pub id: Id,
    range: KeyRange,
    left: VecDeque<Row>,
    front: Option<Bytes>,
    back: Option<Bytes>,
    finished: bool,
    failed: bool,
}

impl OpenScan {
    pub fn new(scan: Source, id: Id, range: KeyRange, state: &State) -> Self {
        let mut left = VecDeque::from(rows_in(state, &range));
        if matches!(scan, Source::Keys(_)) {
            left.iter_mut().for_each(|(_, value)| value.clear());
        }
        Self { scan, id, left, range, front: None, back: None, finished: false, failed: false }
    }

    /// Takes up to `most` rows: from the front, from the back, or from both.
    pub fn advance(&mut self, draw: &mut Draw, spaces: &Spaces, most: usize) {
        if spaces[self.id].dropped_at.is_some() {
            if !self.finished && !self.failed {
                spaces[self.id].assert_dropped(self.scan.take(draw.rng.bool()));
                self.failed = true;
            }
            return assert_eq!(self.scan.take(draw.rng.bool()).unwrap(), None);
        }
        let forward_share = draw.rng.u32(0..=2);
        for _ in 0..draw.rng.usize(..=most) {
            let forward = draw.rng.u32(..2) < forward_share;
            let (expected, last) = if forward {
                (self.left.pop_front(), &mut self.front)
            } else {
                (self.left.pop_back(), &mut self.back)
            };
            assert_eq!(
                self.scan.take(forward).unwrap(),
                expected,
                "{:?} in {}, forward: {forward}, after {last:?}",
                self.scan,
                self.id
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
    pub id: Id,
    range: KeyRange,
    rows: Vec<Row>,
    /// The keys that it has moved over.
    pub visited: Vec<KeyRange>,
    /// From -1, before the rows, to their number, past them. `None` until the first move.
    place: Option<isize>,
}

impl OpenCursor {
    pub fn new(cursor: Cursor, id: Id, range: KeyRange, state: &State) -> Self {
        Self { cursor, id, rows: rows_in(state, &range), range, visited: Vec::new(), place: None }
    }

    fn row_at(&self, place: isize) -> Option<&Row> {
        self.rows.get(usize::try_from(place).ok()?)
    }

    pub fn step(&mut self, draw: &mut Draw, spaces: &Spaces) {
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
        if spaces[self.id].dropped_at.is_some() {
            spaces[self.id].assert_dropped(moved);
            return assert_eq!(self.cursor.entry(), None);
        }
        moved.unwrap();
        let expected = self.row_at(place).map(|(key, value)| (&key[..], &value[..]));
        assert_eq!(
            self.cursor.entry(),
            expected,
            "{:?}: {name} ({key:?}) from {:?} of {len}",
            self.cursor,
            self.place
        );

        let key_at = |place: Option<isize>| Some(&self.row_at(place?)?.0[..]);
        let (left, reached) = (key_at(self.place), key_at(Some(place)));
        let (low, high) = match name {
            "seek" => (Some(&key[..]), reached),
            "seek_first" => (None, reached),
            "seek_last" => (reached, None),
            _ if self.place == Some(place) => return,
            "next" => (left, reached),
            _ => (reached, left),
        };
        let low = low.unwrap_or_default();
        let passed =
            overlap(&high.map_or(span(low, None), |high| (low..=high).into()), &self.range);
        self.visited.extend(Some(passed).filter(|passed| !passed.is_empty()));
        self.place = Some(place);
    }
}
