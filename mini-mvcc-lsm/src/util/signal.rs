//! Waking the background threads.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A wake-up call that is kept until its one listener comes for it.
#[derive(Default)]
pub(crate) struct Signal {
    raised: Mutex<bool>,
    listener: Condvar,
}

impl Signal {
    pub(crate) fn raise(&self) {
        *self.raised.lock() = true;
        self.listener.notify_one();
    }

    pub(crate) fn wait(&self, timeout: Duration) {
        let mut raised = self.raised.lock();
        if !*raised {
            self.listener.wait_for(&mut raised, timeout);
        }
        *raised = false;
    }
}

/// One signal for each background thread.
#[derive(Default)]
pub(crate) struct Signals {
    pub flush: Signal,
    pub compact: Signal,
    pub cleanup: Signal,
}

impl Signals {
    pub(crate) fn raise_all(&self) {
        [&self.flush, &self.compact, &self.cleanup].into_iter().for_each(Signal::raise);
    }
}
