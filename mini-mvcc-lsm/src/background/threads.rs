//! The background threads: one flushes, one keeps level 0 short, one cleans up, and some compact.
//!
//! They are apart so that none waits behind another's long job. They hold the engine's parts but not
//! the engine, so dropping its last handle closes it.
//!
//! Those that only work beside another compaction start when one is first seen running. Each thread costs
//! tens of megabytes of address space, which a short-lived process under a limit may not have.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Check, Jobs};
use crate::base::clock::{Millis, Stopwatch};
use crate::base::error::{Error, IoContext, Result};
use crate::compaction::{GarbageFacts, Tolerance};
use crate::util::signal::{Signal, Signals};

/// How often a thread looks for work that nothing signals, such as history growing old.
const TICK: Duration = Duration::from_millis(500);
/// Under steady writes the regular compactions find most garbage, so rounds of sampling are rare.
const BUSY_SAMPLING_PAUSE: Duration = Duration::from_secs(30);
/// The pause after a round of sampling is at least this many times what it took.
const SAMPLING_PAUSE_FACTOR: u32 = 20;
/// It is this many times longer again while nothing but the clock moves, which may go on for days.
const CLOCK_PAUSE_FACTOR: u32 = 10;
const LISTING_PAUSE_PER_FILE: Duration = Duration::from_micros(500);
const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(10);
/// The pause before a failed compaction is tried again doubles up to this, since each try may fill
/// the disk that the log needs too.
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(16);

#[derive(Clone, Default)]
pub(crate) struct Threads(Arc<Mutex<VecDeque<JoinHandle<()>>>>);

impl Threads {
    pub(crate) fn start(&self, jobs: &Arc<Jobs>, compactors: usize) -> Result<()> {
        let (mut pace, mut checks) = (SamplingPace::new(), CheckPace::new());
        let flusher = Worker::new("flush", |signals| &signals.flush, TICK);
        self.spawn(flusher, jobs, |jobs| jobs.flush_frozen())?;
        let (threads, mut unstarted) = (self.clone(), 0..compactors);
        self.spawn(Worker::new("cleanup", |signals| &signals.cleanup, TICK), jobs, move |jobs| {
            let cleaned = checks.check_if_due(jobs).and(jobs.cleanup());
            threads.start_compactors(jobs, &mut unstarted).and(cleaned)
        })?;
        self.spawn(Worker::compactor("compact"), jobs, move |jobs| {
            Ok(jobs.compactor.compact_due()?
                || pace.sample_if_due(jobs)?
                || pace.is_idle() && jobs.compactor.compact_while_idle()?
                || jobs.vacate(if pace.is_idle() { Tolerance::Idle } else { Tolerance::Busy })?)
        })
    }

    /// Number 0 is the one for level 0.
    fn start_compactors(&self, jobs: &Arc<Jobs>, unstarted: &mut Range<usize>) -> Result<()> {
        if Range::is_empty(unstarted) || jobs.compactor.running.is_idle() {
            return Ok(());
        }
        for n in unstarted.clone() {
            if n == 0 {
                self.spawn(Worker::compactor("level-0"), jobs, |jobs| jobs.compactor.relieve())?;
            } else {
                let worker = Worker::compactor(&format!("compact-{n}"));
                self.spawn(worker, jobs, |jobs| jobs.compactor.compact_due())?;
            }
            unstarted.start += 1;
        }
        Ok(())
    }

    /// Waits for the threads. The database must have been marked closed, and the signals raised.
    pub(crate) fn join(self) -> Result<()> {
        let threads = std::iter::from_fn(|| self.0.lock().pop_front());
        let panics = threads.filter_map(|thread| thread.join().err()).count();
        if panics == 0 {
            Ok(())
        } else {
            Err(Error::Panicked { message: "a background thread ended early".to_owned() })
        }
    }

    fn spawn(
        &self,
        worker: Worker,
        jobs: &Arc<Jobs>,
        step: impl FnMut(&Arc<Jobs>) -> Result<bool> + Send + 'static,
    ) -> Result<()> {
        let jobs = jobs.clone();
        let thread = std::thread::Builder::new().name(worker.name.clone());
        let name = PathBuf::from(&worker.name);
        let thread = thread.spawn(move || worker.run(&jobs, step));
        let thread = thread.context("start the thread", &name)?;
        self.0.lock().push_back(thread);
        Ok(())
    }
}

struct Worker {
    name: String,
    signal: fn(&Signals) -> &Signal,
    /// How long it may wait between two tries of a step that fails.
    longest_pause: Duration,
}

impl Worker {
    fn new(job: &str, signal: fn(&Signals) -> &Signal, longest_pause: Duration) -> Self {
        Self { name: format!("mvcc-lsm-{job}"), signal, longest_pause }
    }

    fn compactor(job: &str) -> Self {
        Self::new(job, |signals| &signals.compact, LONGEST_RETRY_PAUSE)
    }

    fn run(self, jobs: &Arc<Jobs>, mut step: impl FnMut(&Arc<Jobs>) -> Result<bool>) {
        let (health, signal) = (&jobs.health, (self.signal)(&jobs.signals));
        let (mut pause, mut heard) = (Duration::ZERO, 0);
        while health.check_open().is_ok() {
            let outcome = health.guard(|| step(jobs));
            health.report(&self.name, outcome.as_ref().err());
            if matches!(outcome, Err(Error::Io { .. })) {
                pause = (2 * pause).clamp(FIRST_RETRY_PAUSE, self.longest_pause);
                // Its unfinished files may be what fills the disk.
                jobs.signals.cleanup.raise();
                let failed = Stopwatch::start();
                while let Some(left) =
                    failed.remaining(pause).filter(|_| health.check_open().is_ok())
                {
                    signal.wait(&mut heard, left);
                }
            } else {
                pause = Duration::ZERO;
                // Any other failure has stopped writes, and the next write and `close` report it.
                if !matches!(outcome, Ok(true)) {
                    signal.wait(&mut heard, TICK);
                }
            }
        }
    }
}

/// Decides when to see that the files are still in place. Listing them all costs more the more there
/// are, and is done less often then.
struct CheckPace {
    last_check: Stopwatch,
    last_listing: Stopwatch,
    listing_pause: Duration,
}

impl CheckPace {
    fn new() -> Self {
        Self {
            last_check: Stopwatch::start(),
            last_listing: Stopwatch::start(),
            listing_pause: Duration::ZERO,
        }
    }

    fn check_if_due(&mut self, jobs: &Jobs) -> Result<()> {
        if self.last_check.elapsed() < TICK / 2 {
            return Ok(());
        }
        self.last_check = Stopwatch::start();
        let all = self.last_listing.elapsed() >= self.listing_pause;
        if all {
            let files = jobs.views.current().manifest.files().count() as u32;
            (self.last_listing, self.listing_pause) =
                (Stopwatch::start(), files * LISTING_PAUSE_PER_FILE);
        }
        jobs.check_files(if all { Check::AllFiles } else { Check::ManifestAndLog })
    }
}

/// Decides when to look for garbage: soon after writes pause, and only if anything has changed.
struct SamplingPace {
    /// The commit count, and since when it has been that.
    quiet: (u64, Stopwatch),
    last_round: Stopwatch,
    /// What the last round of sampling that found nothing was based on.
    sampled: Option<GarbageFacts>,
    expired_up_to: Option<Millis>,
    took: Duration,
}

impl SamplingPace {
    fn new() -> Self {
        Self {
            quiet: (0, Stopwatch::start()),
            last_round: Stopwatch::start(),
            sampled: None,
            expired_up_to: None,
            took: Duration::ZERO,
        }
    }

    /// Whether writes have paused, and sampling has seen to what they left.
    fn is_idle(&self) -> bool {
        let quiet = self.quiet.1.elapsed();
        quiet >= TICK && self.last_round.elapsed() <= quiet
    }

    fn sample_if_due(&mut self, jobs: &Jobs) -> Result<bool> {
        let commits = jobs.compactor.metrics.commits.get();
        if commits != self.quiet.0 {
            self.quiet = (commits, Stopwatch::start());
        }
        let is_idle = self.quiet.1.elapsed() >= TICK;
        let facts = Some(jobs.compactor.garbage_facts()?);
        let expired_up_to = if is_idle { jobs.expired_up_to()? } else { None };
        let pause = match self.took * SAMPLING_PAUSE_FACTOR {
            pause if !is_idle && facts != self.sampled => pause.max(BUSY_SAMPLING_PAUSE),
            pause if facts != self.sampled => pause,
            pause if expired_up_to.is_some() && expired_up_to != self.expired_up_to => {
                pause * CLOCK_PAUSE_FACTOR
            }
            _ => return Ok(false),
        };
        if self.last_round.elapsed() < pause.max(TICK) {
            return Ok(false);
        }
        let started = Stopwatch::start();
        let garbage = jobs.find_garbage(is_idle)?;
        self.took = started.elapsed();
        let freed = jobs.free(&garbage)?;
        (self.last_round, self.sampled, self.expired_up_to) =
            (Stopwatch::start(), facts, expired_up_to);
        Ok(freed)
    }
}
