//! Rows lent without copying.

use std::fmt;
use std::time::SystemTime;

use crate::base::entry::value_of;
use bytes::Bytes;

use super::overlay_cursor::{Move, OverlayCursor, Visited};
use super::{Overlay, ReadPoint};
use crate::base::clock::from_millis;
use crate::base::error::Result;
use crate::base::range::KeyRange;
use crate::tree::Rows;

/// A position among the rows of a range, which lends each row instead of copying it.
///
/// A new cursor is on no row: [`next`](Self::next) takes it to the first, and [`prev`](Self::prev)
/// to the last. Past either end it is on no row, and a step the other way brings it back. After an
/// error it is on no row until a seek succeeds.
///
/// It keeps the memtables and table files of its moment alive, so hold a
/// [`Snapshot`](crate::Snapshot) rather than a cursor for long.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
/// db.ingest([("a", "1"), ("b", "22"), ("c", "333")])?;
/// let mut cursor = db.cursor(..);
/// let mut bytes = 0;
/// cursor.seek("b")?;
/// while let Some((_key, value)) = cursor.entry() {
///     bytes += value.len();
///     cursor.next()?;
/// }
/// assert_eq!(bytes, 5);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Cursor {
    rows: Rows,
    point: ReadPoint,
    /// In a transaction.
    own: Option<Box<OverlayCursor>>,
    /// The value of the stored row, if that lies in a value file.
    loaded: Bytes,
}

impl Cursor {
    pub(super) fn new(point: ReadPoint, range: KeyRange) -> Self {
        Self { rows: point.rows(range), point, own: None, loaded: Bytes::new() }
    }

    /// A transaction's cursor. A serializable one learns through `visited` what it has read.
    pub(crate) fn within(
        point: ReadPoint,
        range: KeyRange,
        overlay: Option<&Overlay>,
        visited: Option<Visited>,
    ) -> Self {
        let own = (overlay.is_some() || visited.is_some()).then(|| {
            Box::new(OverlayCursor::new(
                &point,
                overlay.cloned().unwrap_or_default(),
                range.clone(),
                visited,
            ))
        });
        Self { own, ..Self::new(point, range) }
    }

    /// The key and value of the row that the cursor is on.
    #[inline(always)]
    pub fn entry(&self) -> Option<(&[u8], &[u8])> {
        match &self.own {
            None => self.stored_entry(),
            Some(own) => {
                own.own_entry().or_else(|| self.stored_entry().filter(|_| own.is_on_row()))
            }
        }
    }

    #[inline(always)]
    fn stored_entry(&self) -> Option<(&[u8], &[u8])> {
        self.rows.entry().map(|entry| {
            (entry.key, if entry.kind.is_reference() { &self.loaded } else { entry.payload() })
        })
    }

    /// When the row that the cursor is on expires, if it has a deadline.
    pub fn expires_at(&self) -> Option<SystemTime> {
        let deadline = match self.own.as_deref() {
            Some(own) if own.own_entry().is_some() || !own.is_on_row() => own.own_deadline(),
            _ => self.rows.entry()?.deadline(),
        };
        deadline.map(from_millis)
    }

    /// Moves to the first row whose key is `key` or above.
    pub fn seek(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.go(Move::Seek(key.as_ref()))
    }

    /// Moves to the first row of the range.
    pub fn seek_first(&mut self) -> Result<()> {
        self.seek([])
    }

    /// Moves to the last row of the range.
    pub fn seek_last(&mut self) -> Result<()> {
        self.go(Move::SeekLast)
    }

    /// Moves one row on.
    #[allow(clippy::should_implement_trait, reason = "an iterator cannot lend")]
    pub fn next(&mut self) -> Result<()> {
        self.go(Move::Next)
    }

    /// Moves one row back.
    pub fn prev(&mut self) -> Result<()> {
        self.go(Move::Prev)
    }

    #[inline(always)]
    fn go(&mut self, step: Move<'_>) -> Result<()> {
        let moved = self.point.check().and_then(|()| match (&mut self.own, step) {
            (Some(own), step) => own.go(&mut self.rows, step),
            (None, Move::Seek(key)) => self.rows.seek(key),
            (None, Move::SeekLast) => self.rows.seek_before(None),
            (None, Move::Next) => self.rows.next(),
            (None, Move::Prev) => self.rows.prev(),
        });
        moved
            .and_then(|()| if self.rows.is_on_reference() { self.load() } else { Ok(()) })
            .inspect_err(|error| {
                self.rows.fail(error);
                self.own.iter_mut().for_each(|own| own.fail(error));
            })
    }

    fn load(&mut self) -> Result<()> {
        // First, so that two large values are never held at once.
        self.loaded = Bytes::new();
        if self.own.as_ref().is_none_or(|own| own.is_on_row() && own.own_entry().is_none()) {
            self.loaded = value_of(self.rows.load()?).unwrap_or_default();
        }
        Ok(())
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cursor").field(&self.point).finish()
    }
}
