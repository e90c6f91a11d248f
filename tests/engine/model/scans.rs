//! An open scan or cursor, beside the rows that it must give.

use std::collections::VecDeque;

use mini_mvcc_lsm::{Bytes, Cursor, KeyRange, Keys, Result, Scan};

use super::draw::Draw;
use super::keyspaces::Spaces;
use super::oracle::Id;
use super::state::{Row, Seen, Value, overlap, span};
use super::time::to_millis;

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
    pub fn new(scan: Source, id: Id, range: KeyRange, seen: Seen<'_>) -> Self {
        let mut left = VecDeque::from(seen.rows_in(&range));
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

    pub fn is_over(&self) -> bool {
        self.finished || self.failed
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
    rows: Vec<(Bytes, Value)>,
    /// The keys that it has moved over.
    pub visited: Vec<KeyRange>,
    /// From -1, before the rows, to their number, past them. `None` until the first move.
    place: Option<isize>,
}

impl OpenCursor {
    pub fn new(cursor: Cursor, id: Id, range: KeyRange, seen: Seen<'_>) -> Self {
        let rows = seen.values().filter(|(key, _)| range.contains(key));
        let rows = rows.map(|(key, value)| (key.clone(), value.clone())).collect();
        Self { cursor, id, rows, range, visited: Vec::new(), place: None }
    }

    fn row_at(&self, place: isize) -> Option<&(Bytes, Value)> {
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
        let expected = self.row_at(place);
        assert_eq!(
            (self.cursor.entry(), self.cursor.expires_at().map(to_millis)),
            (
                expected.map(|(key, value)| (&key[..], &value.bytes[..])),
                expected.and_then(|(_, value)| value.deadline)
            ),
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
