//! Ctrl-C.
//!
//! It normally ends the process at once, which a database survives at any point. Work that has
//! something to clean up or to report holds a [`Deferral`] and calls [`check`]. A second Ctrl-C ends the
//! process even then.
//!
//! A process that starts with SIGINT ignored, as `cmd &` in a script does, is not meant to be stopped
//! by the keyboard. Then no handler is installed, and Ctrl-C is never pressed.

use std::process::{Command, Stdio};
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
        if is_ignored() {
            return flags;
        }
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

/// Asking `sigaction` would take `unsafe`. Where neither other way answers, Ctrl-C is handled.
fn is_ignored() -> bool {
    is_listed_as_ignored().unwrap_or_else(a_child_survives_it)
}

/// `None` without Linux's `/proc`.
fn is_listed_as_ignored() -> Option<bool> {
    // The file also holds the program's name, which may be any bytes.
    let status = std::fs::read("/proc/self/status").ok()?;
    let status = String::from_utf8_lossy(&status);
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?;
    Some(u128::from_str_radix(mask.trim(), 16).ok()? & (1 << (SIGINT - 1)) != 0)
}

/// A child inherits an ignored signal, on every Unix.
fn a_child_survives_it() -> bool {
    let mut child = Command::new("/bin/sh");
    child.args(["-c", "kill -s INT $$"]).env_clear();
    child.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    child.status().is_ok_and(|status| status.success())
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

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn both_ways_of_asking_agree() {
        assert_eq!(is_listed_as_ignored(), Some(a_child_survives_it()));
    }

    #[test]
    fn they_agree_when_the_signal_is_ignored_too() {
        let ran = Command::new("sh")
            .args(["-c", "trap '' INT; exec \"$0\" both_ways_of_asking_agree"])
            .arg(std::env::current_exe().unwrap())
            .output()
            .unwrap();
        let report = String::from_utf8_lossy(&ran.stdout);
        assert!(report.contains("ok. 1 passed"), "{report}");
    }
}
