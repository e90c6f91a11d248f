//! Versions, as they are written, stored and read.

use bytes::Bytes;

use crate::base::clock::Millis;
use crate::base::deadline::{Deadline, is_unexpired};
use crate::base::key::{Position, Timestamp};

/// What a version says about its key. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Put = 2,
    Delete = 4,
    /// A put whose payload says where in a value file its value lies.
    Reference = 6,
    /// A put whose stored value starts with its deadline.
    ExpiringPut = 8,
    ExpiringReference = 10,
    /// What collection leaves of an expired put. It hides as a delete does, but no one wrote it.
    Expired = 12,
}

impl Kind {
    #[inline]
    pub(crate) fn from_tag(tag: u8) -> Option<Self> {
        match tag {
            2 => Some(Self::Put),
            4 => Some(Self::Delete),
            6 => Some(Self::Reference),
            8 => Some(Self::ExpiringPut),
            10 => Some(Self::ExpiringReference),
            12 => Some(Self::Expired),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn is_tombstone(self) -> bool {
        matches!(self, Self::Delete | Self::Expired)
    }

    #[inline]
    pub(crate) fn has_deadline(self) -> bool {
        matches!(self, Self::ExpiringPut | Self::ExpiringReference)
    }

    #[inline]
    pub(crate) fn is_reference(self) -> bool {
        matches!(self, Self::Reference | Self::ExpiringReference)
    }
}

/// One version of one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry<'a> {
    pub key: &'a [u8],
    pub ts: Timestamp,
    pub kind: Kind,
    /// As it is stored: the deadline if there is one, and then the payload. Empty for a tombstone.
    pub value: &'a [u8],
}

impl<'a> Entry<'a> {
    /// A put of `value`, or a delete if there is none.
    pub(crate) fn new(key: &'a [u8], ts: Timestamp, value: Option<&'a [u8]>) -> Self {
        let kind = if value.is_some() { Kind::Put } else { Kind::Delete };
        Self { key, ts, kind, value: value.unwrap_or_default() }
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Millis> {
        let read = || self.value.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
        self.kind.has_deadline().then(read)
    }

    /// The stored value without its deadline.
    #[inline]
    pub(crate) fn payload(&self) -> &'a [u8] {
        if self.kind.has_deadline() {
            self.value.get(Deadline::BYTES..).unwrap_or_default()
        } else {
            self.value
        }
    }

    /// Whether it is a put that has not expired by `time`.
    #[inline]
    pub(crate) fn has_value_at(&self, time: Millis) -> bool {
        self.kind == Kind::Put || !self.kind.is_tombstone() && is_unexpired(self.deadline(), time)
    }

    /// Whether its deadline, if it has one, is whole and is a time.
    pub(crate) fn is_well_formed(&self) -> bool {
        let is_time =
            |time| self.value.len() >= Deadline::BYTES && Deadline(time).lifetime().is_none();
        self.deadline().is_none_or(is_time)
    }

    pub(crate) fn position(&self) -> Position<'a> {
        (self.key, self.ts)
    }
}

/// What a write sets its key to, in the parts that it is stored as.
#[derive(Clone, Copy)]
pub(crate) struct Content<'a> {
    pub kind: Kind,
    pub deadline: Option<Deadline>,
    pub payload: &'a [u8],
}

impl<'a> Content<'a> {
    pub(crate) const DELETE: Self = Self { kind: Kind::Delete, deadline: None, payload: &[] };

    #[inline]
    pub(crate) fn put(value: &'a [u8], deadline: Option<Deadline>) -> Self {
        let kind = if deadline.is_some() { Kind::ExpiringPut } else { Kind::Put };
        Self { kind, deadline, payload: value }
    }

    /// The same put, with `reference` in the place of its value.
    pub(crate) fn referring_to(self, reference: &[u8]) -> Content<'_> {
        let kind = if self.deadline.is_some() { Kind::ExpiringReference } else { Kind::Reference };
        Content { kind, deadline: self.deadline, payload: reference }
    }

    /// Appends the stored value.
    #[inline]
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        if let Some(Deadline(deadline)) = self.deadline {
            out.extend_from_slice(&deadline.to_le_bytes());
        }
        out.extend_from_slice(self.payload);
    }

    /// The length of the stored value.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.payload.len() + self.deadline.map_or(0, |_| Deadline::BYTES)
    }
}

impl<'a> From<Option<&'a [u8]>> for Content<'a> {
    #[inline]
    fn from(value: Option<&'a [u8]>) -> Self {
        value.map_or(Self::DELETE, |value| Self::put(value, None))
    }
}

impl<'a> From<Entry<'a>> for Content<'a> {
    #[inline]
    fn from(entry: Entry<'a>) -> Self {
        Self {
            kind: entry.kind,
            deadline: entry.deadline().map(Deadline),
            payload: entry.payload(),
        }
    }
}

/// A copy of a version, without its key. It keeps no block or chunk alive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stored {
    pub ts: Timestamp,
    pub kind: Kind,
    pub value: Bytes,
}

impl Stored {
    #[inline]
    pub(crate) fn entry(&self) -> Entry<'_> {
        Entry { key: &[], ts: self.ts, kind: self.kind, value: &self.value }
    }
}

impl From<Entry<'_>> for Stored {
    #[inline]
    fn from(Entry { ts, kind, value, .. }: Entry<'_>) -> Self {
        Self { ts, kind, value: Bytes::copy_from_slice(value) }
    }
}

/// A value that has been read, with the commit that wrote it.
#[derive(Clone, Debug)]
pub(crate) struct Put {
    pub ts: Timestamp,
    pub deadline: Option<Millis>,
    pub value: Bytes,
}
impl Put {
    pub(crate) fn content(&self) -> Content<'_> {
        Content::put(&self.value, self.deadline.map(Deadline))
    }
}

#[inline]
pub(crate) fn value_of(put: Option<Put>) -> Option<Bytes> {
    put.map(|put| put.value)
}
