//! A clock that moves only when told to.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mini_mvcc_lsm::testing::Clock;

#[derive(Debug)]
pub struct TestClock(AtomicU64);

impl TestClock {
    pub fn new() -> Self {
        Self(AtomicU64::new(1_700_000_000_000))
    }

    pub fn millis(&self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }

    /// Moves the clock either way, and returns the new time.
    pub fn shift(&self, millis: i64) -> SystemTime {
        self.0.store(self.millis().saturating_add_signed(millis), Ordering::SeqCst);
        self.now()
    }
}

impl Clock for TestClock {
    fn now(&self) -> SystemTime {
        at_millis(self.millis())
    }
}

pub fn at_millis(millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(millis)
}
