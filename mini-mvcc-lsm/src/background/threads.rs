//! The three background threads: one flushes, one compacts, one does the small chores.
//!
//! They are apart so that none waits behind another's long job. They hold the engine's parts but not
//! the engine, so dropping its last handle closes it.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::Jobs;
use crate::clock::Stopwatch;
use crate::error::{Error, IoContext, Result};
use crate::mvcc::Audience;
use crate::signal::{Signal, Signals};

/// How often a thread looks for work that nothing signals, such as history growing old.
const TICK: Duration = Duration::from_millis(500);
/// Under steady writes the regular compactions find most garbage, so surveys are rare.
const BUSY_SURVEY_PAUSE: Duration = Duration::from_secs(30);
/// The pause after a survey is at least this many times what it took.
const SURVEY_PAUSE_FACTOR: u32 = 20;

#[derive(Default)]
pub(crate) struct Threads(Vec<JoinHandle<()>>);

impl Threads {
    pub(crate) fn start(&mut self, jobs: &Arc<Jobs>) -> Result<()> {
        let mut pace = SurveyPace::new();
        self.spawn("mvcc-lsm-flush", jobs, |signals| &signals.flush, Jobs::flush_frozen)?;
        self.spawn("mvcc-lsm-tidy", jobs, |signals| &signals.tidy, Jobs::tidy)?;
        self.spawn(
            "mvcc-lsm-compact",
            jobs,
            |signals| &signals.compact,
            move |jobs| Ok(jobs.compactor.compact_due()? || pace.survey_if_due(jobs)?),
        )
    }

    /// Waits for the threads. The database must have been marked closed, and the signals raised.
    pub(crate) fn join(self) -> Result<()> {
        let panics = self.0.into_iter().filter_map(|thread| thread.join().err()).count();
        if panics == 0 {
            Ok(())
        } else {
            Err(Error::Panicked { message: "a background thread ended early".to_owned() })
        }
    }

    fn spawn(
        &mut self,
        name: &str,
        jobs: &Arc<Jobs>,
        signal: fn(&Signals) -> &Signal,
        mut step: impl FnMut(&Jobs) -> Result<bool> + Send + 'static,
    ) -> Result<()> {
        let jobs = jobs.clone();
        let thread = std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            let health = &jobs.shop.health;
            while health.check_open().is_ok() {
                // The guard keeps a failure for the next write and for `close` to report.
                if !matches!(health.guard(|| step(&jobs)), Ok(true)) {
                    signal(&jobs.shop.signals).wait(TICK);
                }
            }
        });
        self.0.push(thread.context("start the thread", Path::new(name))?);
        Ok(())
    }
}

/// Decides when to look for garbage: soon after writes pause, and only if anything has changed.
struct SurveyPace {
    /// The commit count, and since when it has been that.
    quiet: (u64, Stopwatch),
    last_survey: Stopwatch,
    pause: Duration,
    /// What the last survey that found nothing was based on.
    surveyed: Option<(Audience, u64)>,
}

impl SurveyPace {
    fn new() -> Self {
        Self {
            quiet: (0, Stopwatch::start()),
            last_survey: Stopwatch::start(),
            pause: TICK,
            surveyed: None,
        }
    }

    fn survey_if_due(&mut self, jobs: &Jobs) -> Result<bool> {
        let shop = &jobs.shop;
        shop.readers.read_clock()?;
        let commits = shop.metrics.commits.get();
        if commits != self.quiet.0 {
            self.quiet = (commits, Stopwatch::start());
        }
        let pause = if self.quiet.1.elapsed() >= TICK {
            self.pause
        } else {
            self.pause.max(BUSY_SURVEY_PAUSE)
        };
        let facts = Some((
            shop.readers.audience(),
            shop.metrics.flushes.get() + shop.metrics.compactions.get(),
        ));
        if self.last_survey.elapsed() < pause || facts == self.surveyed {
            return Ok(false);
        }
        let started = Stopwatch::start();
        let garbage = jobs.find_garbage()?;
        (self.pause, self.last_survey, self.surveyed) =
            (TICK.max(started.elapsed() * SURVEY_PAUSE_FACTOR), Stopwatch::start(), facts);
        jobs.free(&garbage)
    }
}
