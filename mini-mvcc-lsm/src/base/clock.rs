//! The one place that reads clocks.

use std::fmt::Debug;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// Milliseconds since 1970-01-01T00:00:00Z.
pub(crate) type Millis = u64;

/// The time of day, which dates commits and ages history. It may step back.
pub trait Clock: Debug + Send + Sync {
    /// The time now.
    fn now(&self) -> SystemTime;
}

#[derive(Debug)]
pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }
}

/// Times before 1970 count as its first moment.
pub(crate) fn to_millis(time: SystemTime) -> Millis {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_secs().saturating_mul(1000).saturating_add(since_epoch.subsec_millis().into())
}

pub(crate) fn from_millis(millis: Millis) -> SystemTime {
    // Unix counts seconds in an i64, which holds any u64 of milliseconds.
    UNIX_EPOCH + Duration::from_millis(millis)
}

/// How far `time` lies after `now`, if that is more than a clock is ordinarily set back by.
pub(crate) fn lead(time: Millis, now: Millis) -> Option<Duration> {
    Some(Duration::from_millis(time.saturating_sub(now))).filter(|lead| lead.as_secs() >= 60)
}

/// Measures waits and work. Nothing stored depends on it, so tests leave it running.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stopwatch(Instant);

impl Stopwatch {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn elapsed(self) -> Duration {
        self.0.elapsed()
    }

    /// What is left of `timeout`, or `None` once it has passed.
    pub(crate) fn remaining(self, timeout: Duration) -> Option<Duration> {
        timeout.checked_sub(self.elapsed()).filter(|left| !left.is_zero())
    }
}
