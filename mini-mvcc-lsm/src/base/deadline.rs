//! When values expire.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::base::clock::{Millis, to_millis};
use crate::base::error::{Error, Result};

/// The start of 9999-12-30 in UTC. Up to then, every time zone can write the year in four digits.
const LATEST: Millis = 253_402_128_000_000;
/// Marks a number of milliseconds that count from a commit's time.
const RELATIVE: u64 = 1 << 63;

/// When a value expires. Calls that take one accept a [`Duration`] or a [`SystemTime`].
///
/// It is kept to the millisecond, and must fall between 1970 and the year 9999.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// This long after the time of the commit.
    After(Duration),
    /// At this time.
    At(SystemTime),
}

impl From<Duration> for Expiry {
    fn from(duration: Duration) -> Self {
        Self::After(duration)
    }
}

impl From<SystemTime> for Expiry {
    fn from(time: SystemTime) -> Self {
        Self::At(time)
    }
}

/// An [`Expiry`] as the number that stands before a value. Committed, it is always a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Deadline(pub u64);

impl Deadline {
    pub(crate) const BYTES: usize = 8;

    pub(crate) fn new(expiry: impl Into<Expiry>) -> Result<Self> {
        match expiry.into() {
            Expiry::At(time) if time < UNIX_EPOCH => Err(Error::InvalidDeadline),
            Expiry::At(time) => representable(to_millis(time)).map(Self),
            Expiry::After(duration) => {
                let millis = duration.as_millis().try_into().unwrap_or(Millis::MAX);
                representable(millis).map(|millis| Self(millis | RELATIVE))
            }
        }
    }

    /// How long after its commit it falls, if that is how it was given.
    #[inline]
    pub(crate) fn lifetime(self) -> Option<Millis> {
        (self.0 & RELATIVE != 0).then_some(self.0 & !RELATIVE)
    }

    /// Its time, in a commit that is made at `commit_time`.
    pub(crate) fn resolve(self, commit_time: Millis) -> Result<Millis> {
        self.lifetime()
            .map_or(Ok(self.0), |lifetime| representable(commit_time.saturating_add(lifetime)))
    }
}

pub(crate) fn representable(time: Millis) -> Result<Millis> {
    if time <= LATEST { Ok(time) } else { Err(Error::InvalidDeadline) }
}

/// Whether a reader at `time` sees a value with this deadline.
#[inline]
pub(crate) fn is_unexpired(deadline: Option<Millis>, time: Millis) -> bool {
    deadline.is_none_or(|deadline| deadline > time)
}

/// What is known of the deadlines among some versions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Deadlines {
    pub count: u64,
    pub earliest: Millis,
    pub latest: Millis,
}

impl Deadlines {
    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    #[inline]
    pub(crate) fn include(&mut self, deadline: Millis) {
        *self = self.and(Self { count: 1, earliest: deadline, latest: deadline });
    }

    #[inline]
    pub(crate) fn and(self, other: Self) -> Self {
        match (self.count, other.count) {
            (0, _) => other,
            (_, 0) => self,
            (a, b) => Self {
                count: a.saturating_add(b),
                earliest: self.earliest.min(other.earliest),
                latest: self.latest.max(other.latest),
            },
        }
    }

    /// Whether one of them may lie above `after` and at or below `until`.
    pub(crate) fn overlaps(&self, (after, until): (Millis, Millis)) -> bool {
        !self.is_empty() && self.earliest <= until && self.latest > after
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::from_millis;

    #[test]
    fn a_deadline_is_a_time_from_1970_to_9999() {
        let millis = Duration::from_millis;
        let cases = [
            (Expiry::After(millis(5)), 100, Some(105)),
            (Expiry::After(Duration::ZERO), 100, Some(100)),
            (Expiry::After(millis(LATEST)), 0, Some(LATEST)),
            (Expiry::After(millis(LATEST)), 1, None),
            (Expiry::After(millis(1)), Millis::MAX, None),
            (Expiry::After(Duration::MAX), 0, None),
            (Expiry::At(from_millis(7)), 100, Some(7)),
            (Expiry::At(from_millis(LATEST + 1)), 0, None),
            (Expiry::At(UNIX_EPOCH - millis(1)), 0, None),
        ];
        for (expiry, commit_time, expected) in cases {
            let time = Deadline::new(expiry).and_then(|deadline| deadline.resolve(commit_time));
            assert_eq!(time.ok(), expected, "{expiry:?} at {commit_time}");
        }
    }
}
