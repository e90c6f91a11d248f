//! What every test here shares: outcomes, seeds, and options for a simulated disk.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{env, fmt, process, thread};

use mini_mvcc_lsm::{Options, Scan};

use crate::disk::Disk;

/// Where the database lives on a simulated disk. Its parent does not exist at first either.
pub const DB: &str = "/data/db";

/// Checks return their failures, so that a test can add the seed, or expect the failure.
pub type Outcome<T = ()> = Result<T, Failure>;

pub struct Failure(pub String);

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

pub trait Context<T> {
    fn during(self, what: impl fmt::Display) -> Outcome<T>;
}

impl<T, E: Into<Failure>> Context<T> for Result<T, E> {
    fn during(self, what: impl fmt::Display) -> Outcome<T> {
        self.map_err(|error| Failure(format!("{what}: {}", error.into().0)))
    }
}

macro_rules! bail {
    ($($message:tt)+) => {
        return Err($crate::harness::Failure(format!($($message)+)))
    };
}

macro_rules! ensure {
    ($holds:expr, $($message:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            $crate::harness::bail!($($message)+);
        }
    };
}

pub(crate) use {bail, ensure};

/// Runs `test` on each seed, or on the seed or range in `CRASH_SEED`, and prints the sum of its counts.
pub fn for_seeds(seeds: Range<u64>, unit: &str, test: impl Fn(u64) -> Outcome<usize>) -> Outcome {
    let seeds = match env::var("CRASH_SEED") {
        Ok(chosen) => match chosen.split_once("..") {
            Some((start, end)) => start.parse()?..end.parse()?,
            None => chosen.parse().map(|seed| seed..seed + 1)?,
        },
        Err(_) => seeds,
    };
    let mut count = 0;
    for seed in seeds {
        let _watchdog = Watchdog::start(seed);
        count += test(seed).during(format_args!("CRASH_SEED={seed}"))?;
    }
    println!("{}: {count} {unit}", thread::current().name().unwrap_or_default());
    ensure!(count > 0, "there were no {unit}");
    Ok(())
}

/// Prints the seed of a test that panics or hangs.
struct Watchdog {
    seed: u64,
    _running: mpsc::Sender<()>,
}

impl Watchdog {
    fn start(seed: u64) -> Self {
        let (running, finished) = mpsc::channel();
        let test = thread::current();
        thread::spawn(move || {
            if finished.recv_timeout(Duration::from_secs(900)) == Err(RecvTimeoutError::Timeout) {
                // Written directly, since an abort loses captured output.
                let _ = writeln!(io::stderr(), "{:?} hangs with CRASH_SEED={seed}", test.name());
                process::abort();
            }
        });
        Self { seed, _running: running }
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("CRASH_SEED={}", self.seed);
        }
    }
}

pub fn options_on(disk: &Disk) -> Options {
    Options::new().fs(Arc::new(disk.clone()))
}

/// With these, one thread makes the same calls on every run.
pub fn stepped_on(disk: &Disk) -> Options {
    options_on(disk).clock(Arc::new(disk.clone())).manual_background()
}

pub type Rows = std::collections::BTreeMap<String, String>;

pub fn text(bytes: impl AsRef<[u8]>) -> String {
    String::from_utf8_lossy(bytes.as_ref()).into_owned()
}

pub fn rows_of(scan: Scan) -> mini_mvcc_lsm::Result<Rows> {
    scan.map(|row| row.map(|(key, value)| (text(key), text(value)))).collect()
}

/// Waits for a thread, and passes its panic on.
pub fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
