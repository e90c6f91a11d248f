//! A cursor's position among stored rows and a transaction's own writes together.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Overlay, ReadPoint};
use crate::base::clock::Millis;
use crate::base::entry::Put;
use crate::base::error::{Error, Result};
use crate::base::keyspace::KeyspaceState;
use crate::base::range::{KeyRange, successor};
use crate::tree::Rows;

/// The ranges whose content a cursor has shown.
pub(crate) type Visited = Arc<Mutex<Vec<KeyRange>>>;

#[derive(Clone, Copy)]
pub(super) enum Move<'a> {
    Seek(&'a [u8]),
    SeekLast,
    Next,
    Prev,
}

pub(super) struct OverlayCursor {
    keyspace: Arc<KeyspaceState>,
    time: Millis,
    overlay: Overlay,
    range: KeyRange,
    place: Place,
    visited: Option<Visited>,
}

enum Place {
    Fresh,
    BeforeStart,
    /// The stored rows are on `key`, or on the next one in the direction of the last move.
    On {
        key: Vec<u8>,
        own_value: Option<Put>,
        forward: bool,
    },
    PastEnd,
    Failed(Error),
}

impl OverlayCursor {
    pub(super) fn new(
        point: &ReadPoint,
        overlay: Overlay,
        range: KeyRange,
        visited: Option<Visited>,
    ) -> Self {
        Self {
            keyspace: point.keyspace().clone(),
            time: point.read_at().time,
            overlay,
            range,
            place: Place::Fresh,
            visited,
        }
    }

    pub(super) fn is_on_row(&self) -> bool {
        matches!(self.place, Place::On { .. })
    }

    /// The row that it is on, if the transaction has written that.
    pub(super) fn own_entry(&self) -> Option<(&[u8], &[u8])> {
        let Place::On { key, own_value, .. } = &self.place else { return None };
        Some((key, &own_value.as_ref()?.value))
    }

    pub(super) fn own_deadline(&self) -> Option<Millis> {
        let Place::On { own_value, .. } = &self.place else { return None };
        own_value.as_ref()?.deadline
    }

    pub(super) fn fail(&mut self, error: &Error) {
        self.place = Place::Failed(error.clone());
    }

    pub(super) fn go(&mut self, rows: &mut Rows, step: Move<'_>) -> Result<()> {
        let forward = matches!(step, Move::Seek(_) | Move::Next);
        // The keys that it may land on, and whether the rows are on the first of those already.
        let (ahead, is_placed) = match (step, &self.place) {
            (Move::Seek(key), _) => (KeyRange::from(key..), false),
            (Move::SeekLast, _) => (KeyRange::default(), false),
            (_, Place::Failed(error)) => return Err(error.clone()),
            (Move::Next, Place::PastEnd) | (Move::Prev, Place::BeforeStart) => return Ok(()),
            (_, Place::Fresh | Place::BeforeStart | Place::PastEnd) => (KeyRange::default(), false),
            (_, Place::On { key, forward: went_forward, .. }) => {
                if *went_forward == forward {
                    step_off(rows, key, forward)?;
                }
                (beyond(key, forward), *went_forward == forward)
            }
        };
        let ahead = ahead.intersection(&self.range);
        if !is_placed {
            if forward { rows.seek(ahead.start()) } else { rows.seek_before(ahead.end()) }?;
        }
        self.place = self.settle(rows, &ahead, forward)?;
        self.note_visit(ahead);
        Ok(())
    }

    fn settle(&self, rows: &mut Rows, ahead: &KeyRange, forward: bool) -> Result<Place> {
        let mut writes = self.overlay.points_in(ahead);
        loop {
            self.overlay.skip_deleted(rows, forward)?;
            let stored = rows.key();
            let own = if forward { writes.next() } else { writes.next_back() };
            let comes_first = |key: &Bytes| {
                stored.is_none_or(|other| if forward { key <= other } else { key >= other })
            };
            let (key, own_value) = match (own.filter(|(key, _)| comes_first(key)), stored) {
                (Some((key, write)), _) => {
                    let stored = || if stored == Some(key) { rows.load() } else { Ok(None) };
                    let Some(put) = write.value((&self.keyspace.name, key), self.time, stored)?
                    else {
                        step_off(rows, key, forward)?;
                        continue;
                    };
                    (key.to_vec(), Some(put))
                }
                (None, Some(key)) => (key.to_vec(), None),
                (None, None) => {
                    return Ok(if forward { Place::PastEnd } else { Place::BeforeStart });
                }
            };
            return Ok(Place::On { key, own_value, forward });
        }
    }

    /// Notes the part of `ahead` up to where it has landed.
    fn note_visit(&self, mut ahead: KeyRange) {
        let Some(mut visited) = self.visited.as_ref().map(|visited| visited.lock()) else { return };
        match &self.place {
            Place::On { key, forward: true, .. } => ahead.end = Some(successor(key)),
            Place::On { key, forward: false, .. } => ahead.start.clone_from(key),
            _ => {}
        }
        let reaches = |a: &KeyRange, b: &KeyRange| a.end().is_none_or(|end| end >= b.start());
        match visited.last_mut() {
            _ if ahead.is_empty() => {}
            Some(last) if reaches(last, &ahead) && reaches(&ahead, last) => last.extend(&ahead),
            _ => visited.push(ahead),
        }
    }
}

fn beyond(key: &[u8], forward: bool) -> KeyRange {
    if forward { KeyRange::from(successor(key)..) } else { KeyRange::from(..key) }
}

/// Moves the rows on if they are on `key`.
fn step_off(rows: &mut Rows, key: &[u8], forward: bool) -> Result<()> {
    match rows.key() {
        Some(stored) if stored == key && forward => rows.next(),
        Some(stored) if stored == key => rows.prev(),
        _ => Ok(()),
    }
}
