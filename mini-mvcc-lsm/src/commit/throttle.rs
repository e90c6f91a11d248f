//! Slowing writers down when the background falls behind.
//!
//! The brake comes on gradually, so that many commits wait a little rather than one for seconds.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::compaction::backlog;
use crate::tree::View;

/// Delays are saved up to this much, since a thread cannot sleep for a microsecond.
const SHORTEST_SLEEP: Duration = Duration::from_millis(4);
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

#[derive(Debug, PartialEq)]
pub(super) enum Pressure {
    None,
    NanosPerByte(f64),
    /// Memory is at its bound: nothing more goes in until the frozen memtable is flushed.
    Full,
}

impl Pressure {
    #[inline]
    pub(super) fn of(view: &View, memtable_bytes: usize) -> Self {
        let excess =
            view.frozen.as_ref().map_or(0, |_| view.active.bytes().saturating_sub(memtable_bytes));
        Self::from(excess, memtable_bytes, backlog(view))
    }

    /// While a flush is under way, the next memtable may grow half as large again.
    #[inline]
    fn from(excess_bytes: usize, memtable_bytes: usize, excess_runs: usize) -> Self {
        if excess_bytes == 0 && excess_runs == 0 {
            return Self::None;
        }
        let used = 2.0 * excess_bytes as f64 / memtable_bytes as f64;
        if used >= 1.0 {
            Self::Full
        } else {
            Self::NanosPerByte(10.0 * used / (1.0 - used) + 2.0 * (excess_runs as f64).powi(2))
        }
    }
}

#[derive(Default)]
pub(super) struct Throttle {
    owed_nanos: AtomicU64,
}

impl Throttle {
    /// Charges a commit, and returns how long its writer has to sleep now.
    pub(super) fn charge(&self, bytes: usize, nanos_per_byte: f64) -> Duration {
        let charge = (bytes as f64 * nanos_per_byte).min(LONGEST_SLEEP.as_nanos() as f64) as u64;
        let owed =
            Duration::from_nanos(self.owed_nanos.fetch_add(charge, Ordering::Relaxed) + charge);
        if owed < SHORTEST_SLEEP {
            Duration::ZERO
        } else {
            Duration::from_nanos(self.owed_nanos.swap(0, Ordering::Relaxed))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Pressure;

    #[test]
    fn pressure_rises_with_the_backlog_until_memory_is_full() {
        assert_eq!(Pressure::from(0, 100, 0), Pressure::None);
        assert_eq!(Pressure::from(25, 100, 0), Pressure::NanosPerByte(10.0));
        assert_eq!(Pressure::from(25, 100, 3), Pressure::NanosPerByte(28.0));
        assert_eq!(Pressure::from(50, 100, 0), Pressure::Full);
    }
}
