//! Waking the background threads.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A wake-up call that is kept until each listener has come for it.
#[derive(Default)]
pub(crate) struct Signal {
    calls: Mutex<u64>,
    listeners: Condvar,
}

impl Signal {
    pub(crate) fn raise(&self) {
        *self.calls.lock() += 1;
        self.listeners.notify_all();
    }

    /// `heard` is the listener's own count of calls.
    pub(crate) fn wait(&self, heard: &mut u64, timeout: Duration) {
        let mut calls = self.calls.lock();
        if *calls == *heard {
            self.listeners.wait_for(&mut calls, timeout);
        }
        *heard = *calls;
    }
}

/// One signal for each kind of background thread.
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
