//! Rows as an iterator.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;

use super::{Consumed, Overlay, ReadPoint};
use crate::base::entry::value_of;
use crate::base::error::Result;
use crate::base::range::KeyRange;
use crate::tree::Rows;

type Row = (Bytes, Bytes);

/// Small rows share allocations of up to this size, which is thus all that one row keeps alive.
const SHARED_BUFFER_BYTES: usize = 4096;

/// The rows of a range at one timestamp, streamed in key order from either end. It ends after an
/// error.
///
/// It keeps the memtables and table files of its moment alive, so hold a
/// [`Snapshot`](crate::Snapshot) rather than a scan for long.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
/// db.ingest([("a", "1"), ("b", "2"), ("m", "3")])?;
/// let (last_key, _) = db.scan("a".."m").rev().next().unwrap()?;
/// assert_eq!(last_key, "b");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Scan {
    point: ReadPoint,
    range: KeyRange,
    /// Each end's stored rows, opened on first use.
    ends: [Option<Box<End>>; 2],
    consumed: Consumed,
    failed: bool,
    wants_values: bool,
    buffer: BytesMut,
    overlay: Option<Overlay>,
    /// Where a serializable transaction learns of `consumed`.
    read_log: Option<Arc<Mutex<Consumed>>>,
}

struct End {
    rows: Rows,
    /// Whether the row that `rows` is on has been dealt with. Stepping off it is left until the next
    /// row is wanted, so a scan reads nothing ahead.
    spent: bool,
}

impl Scan {
    pub(crate) fn new(point: ReadPoint, range: KeyRange) -> Self {
        let (consumed, buffer) = Default::default();
        Self {
            point,
            range,
            ends: [None, None],
            consumed,
            failed: false,
            wants_values: true,
            buffer,
            overlay: None,
            read_log: None,
        }
    }

    /// Makes this a transaction's scan.
    pub(crate) fn within(
        self,
        overlay: Option<&Overlay>,
        read_log: Option<Arc<Mutex<Consumed>>>,
    ) -> Self {
        Self { overlay: overlay.cloned(), read_log, ..self }
    }

    pub(super) fn without_values(self) -> Self {
        Self { wants_values: false, ..self }
    }

    fn advance(&mut self, forward: bool) -> Option<Result<Row>> {
        if self.failed || self.consumed.finished {
            return None;
        }
        let row = self.find_row(forward);
        self.failed = row.is_err();
        self.consumed.finished = matches!(row, Ok(None));
        if self.failed || self.consumed.finished {
            self.ends = [None, None];
        }
        if let Some(read_log) = &self.read_log {
            read_log.lock().clone_from(&self.consumed);
        }
        row.transpose()
    }

    fn find_row(&mut self, forward: bool) -> Result<Option<Row>> {
        let end = self.ends[usize::from(forward)].get_or_insert_with(|| {
            Box::new(End { rows: self.point.rows(self.range.clone()), spent: true })
        });
        self.point.check()?;
        loop {
            end.step(forward, self.overlay.as_ref())?;
            let stored =
                end.rows.entry().filter(|entry| self.consumed.is_between_ends(entry.key, forward));
            let own = self.overlay.as_ref().and_then(|overlay| {
                let remaining = self.consumed.remaining(&self.range);
                let mut writes = overlay.points_in(&remaining);
                let (key, value) = if forward { writes.next() } else { writes.next_back() }?;
                let comes_first = stored
                    .is_none_or(|other| if forward { key <= other.key } else { key >= other.key });
                comes_first.then(|| (key.clone(), value.clone()))
            });
            let (key, value) = match (own, stored) {
                (Some((key, write)), stored) => {
                    let is_stored = stored.is_some_and(|other| key == other.key);
                    end.spent = is_stored;
                    let (name, time) = (&self.point.keyspace().name, self.point.read_at().time);
                    let value = if self.wants_values {
                        let stored = || if is_stored { end.rows.load() } else { Ok(None) };
                        value_of(write.value((name, &key), time, stored)?)
                    } else {
                        write.has_value(time, is_stored)?.then(Bytes::new)
                    };
                    (key, value)
                }
                (None, Some(entry)) if self.wants_values && entry.kind.is_reference() => {
                    end.spent = true;
                    (copy_row(&mut self.buffer, entry.key, &[]).0, value_of(end.rows.load()?))
                }
                (None, Some(entry)) => {
                    end.spent = true;
                    let value = if self.wants_values { entry.payload() } else { &[] };
                    let (key, value) = copy_row(&mut self.buffer, entry.key, value);
                    (key, Some(value))
                }
                (None, None) => return Ok(None),
            };
            *(if forward { &mut self.consumed.front } else { &mut self.consumed.back }) =
                Some(key.clone());
            if let Some(value) = value {
                return Ok(Some((key, value)));
            }
        }
    }
}

impl End {
    /// Moves to a stored row that is neither spent nor in a range that the transaction deleted.
    fn step(&mut self, forward: bool, overlay: Option<&Overlay>) -> Result<()> {
        if !self.spent {
            return Ok(());
        }
        if forward { self.rows.next() } else { self.rows.prev() }?;
        overlay.map_or(Ok(()), |overlay| overlay.skip_deleted(&mut self.rows, forward))
    }
}

fn copy_row(buffer: &mut BytesMut, key: &[u8], value: &[u8]) -> Row {
    let size = key.len() + value.len();
    if buffer.capacity() < size {
        *buffer = BytesMut::with_capacity(size.max(SHARED_BUFFER_BYTES));
    }
    let mut copy = |bytes: &[u8]| {
        buffer.extend_from_slice(bytes);
        buffer.split().freeze()
    };
    (copy(key), copy(value))
}

impl Iterator for Scan {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance(true)
    }
}

impl DoubleEndedIterator for Scan {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.advance(false)
    }
}

impl FusedIterator for Scan {}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Scan").field(&self.range).field(&self.point).finish()
    }
}
