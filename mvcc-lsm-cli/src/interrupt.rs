//! Ctrl-C.
//!
//! It normally ends the process at once, which a database survives at any point. Work that has
//! something to tidy or to report holds a [`Deferral`] and calls [`check`]. A second Ctrl-C ends the
//! process even then.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use signal_hook::consts::SIGINT;
use signal_hook::flag;

use crate::failure::{Failure, Kind, Result};

struct Flags {
    fatal: Arc<AtomicBool>,
    pressed: Arc<AtomicBool>,
}

static FLAGS: OnceLock<Flags> = OnceLock::new();

/// While it lives, the first Ctrl-C is only recorded.
pub struct Deferral {
    flags: &'static Flags,
    outermost: bool,
}

pub fn defer() -> Result<Deferral> {
    let mut installed = Ok(());
    let flags = FLAGS.get_or_init(|| {
        let flags = Flags { fatal: Arc::new(AtomicBool::new(true)), pressed: Arc::default() };
        // The actions run in this order, so the first press arms the second.
        installed = flag::register_conditional_default(SIGINT, flags.fatal.clone())
            .and_then(|_| flag::register(SIGINT, flags.fatal.clone()))
            .and_then(|_| flag::register(SIGINT, flags.pressed.clone()))
            .map(drop);
        flags
    });
    installed.map_err(|cause| Failure::other("io", format!("cannot handle Ctrl-C: {cause}")))?;
    Ok(Deferral { flags, outermost: !pressed() && flags.fatal.swap(false, SeqCst) })
}

impl Drop for Deferral {
    fn drop(&mut self) {
        if self.outermost {
            self.flags.fatal.store(true, SeqCst);
        }
    }
}

pub fn pressed() -> bool {
    FLAGS.get().is_some_and(|flags| flags.pressed.load(SeqCst))
}

pub fn check() -> Result {
    if pressed() { Err(Failure::new(Kind::Interrupted, "interrupted")) } else { Ok(()) }
}

/// Forgets a Ctrl-C that has been dealt with.
pub fn forget() {
    if let Some(flags) = FLAGS.get() {
        flags.pressed.store(false, SeqCst);
    }
}

/// Ends the process by the signal, so that a calling script stops too.
pub fn pass_on() {
    // Should this fail, the caller goes on to exit with a failure status.
    let _ = signal_hook::low_level::emulate_default_handler(SIGINT);
}
