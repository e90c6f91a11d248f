//! What one call costs.
//!
//! Time is processor time, which other processes and waits for the disk hardly change. The two sizes
//! take turns, so that a slow spell of the machine hits them alike.

use std::path::Path;
use std::sync::Barrier;
use std::time::Duration;

use anyhow::{Result, anyhow};
use mini_mvcc_lsm::Db;
use rustix::time::ClockId::{self, ProcessCPUTime, ThreadCPUTime};
use rustix::time::clock_gettime;

use crate::axes::Axis;
use crate::calls::{Call, Run, Step};
use crate::fixture::Fixture;

pub const FACTOR: u64 = 10;
/// A round repeats a fast call for about this long.
const ROUND: Duration = Duration::from_micros(500);
/// More would add enough writes to change the size that is being measured.
const MOST_REPEATS: u32 = 50;
const CALLS_PER_THREAD: u32 = 10;

#[derive(Clone, Copy)]
pub struct Cost {
    pub time: Duration,
    /// The most bytes that the calling thread had allocated and not yet freed.
    pub memory: u64,
}

impl Cost {
    /// The cost of one of `repeats` runs of `work`.
    fn of(clock: ClockId, repeats: u32, mut work: impl FnMut() -> Result<()>) -> Result<Self> {
        let now = || Duration::try_from(clock_gettime(clock));
        let (start, mut outcome) = (now()?, Ok(()));
        let allocated =
            allocation_counter::measure(|| outcome = (0..repeats).try_for_each(|_| work()));
        outcome?;
        Ok(Self { time: (now()? - start) / repeats, memory: allocated.bytes_max })
    }

    fn least(self, other: Self) -> Self {
        Self { time: self.time.min(other.time), memory: self.memory.min(other.memory) }
    }

    /// A background thread may take a flush over, and what that thread allocates is not counted.
    fn with_most_memory(self, other: Self) -> Self {
        Self { memory: self.memory.max(other.memory), ..self.least(other) }
    }
}

/// An axis's closed databases, at the usual size and the large one.
pub struct Subject<'a> {
    axis: &'a Axis,
    dir: &'a Path,
    stored: [Fixture; 2],
}

impl<'a> Subject<'a> {
    pub fn new(axis: &'a Axis, dir: &'a Path) -> Result<Self> {
        let store = |n| -> Result<_> {
            let mut fixture = Fixture::create(dir, (axis.options)(), n)?;
            (axis.store)(&mut fixture)?;
            fixture.db.close()?;
            Ok(fixture)
        };
        Ok(Self { axis, dir, stored: [store(axis.usual)?, store(FACTOR * axis.usual)?] })
    }

    /// The cost of `call` at both sizes.
    pub fn compare(&self, call: &Call, rounds: u32) -> Result<[Cost; 2]> {
        let prepared = |size: usize| -> Result<_> {
            let mut fixture = self.stored[size].copy(self.dir)?;
            (self.axis.set_up)(&mut fixture)?;
            (call.prepare)(&mut fixture)?;
            Ok(fixture)
        };
        let once = |mut fixture, step: Step| Cost::of(ProcessCPUTime, 1, || step(&mut fixture));
        match call.run {
            Run::Once(step) => {
                best_of(rounds, Cost::with_most_memory, |size| once(prepared(size)?, step))
            }
            Run::SetUp => best_of(rounds, Cost::least, |size| {
                once(self.stored[size].copy(self.dir)?, self.axis.set_up)
            }),
            Run::Threads(work) => {
                best_of(rounds, Cost::least, |size| on_threads(&prepared(size)?, work))
            }
            Run::Repeated(step) => {
                let mut fixtures = [prepared(0)?, prepared(1)?];
                let mut run = |size: usize, repeats| {
                    Cost::of(ProcessCPUTime, repeats, || step(&mut fixtures[size]))
                };
                // The first run also fills the cache.
                let first = run(0, 1)?.time.max(run(1, 1)?.time);
                let repeats = (ROUND.div_duration_f64(first) as u32).clamp(1, MOST_REPEATS);
                best_of(rounds, Cost::least, |size| run(size, repeats))
            }
        }
    }
}

fn best_of(
    rounds: u32,
    pick: fn(Cost, Cost) -> Cost,
    mut measure: impl FnMut(usize) -> Result<Cost>,
) -> Result<[Cost; 2]> {
    let mut best = [measure(0)?, measure(1)?];
    for _ in 1..rounds {
        best = [pick(best[0], measure(0)?), pick(best[1], measure(1)?)];
    }
    Ok(best)
}

/// The mean cost of a call, with all the threads making it at once.
fn on_threads(fixture: &Fixture, work: fn(&Db, u64) -> Result<()>) -> Result<Cost> {
    let (db, threads, start) = (&fixture.db, fixture.n, &Barrier::new(fixture.n as usize));
    let costs = std::thread::scope(|scope| {
        let spawn = |number| {
            scope.spawn(move || {
                start.wait();
                Cost::of(ThreadCPUTime, CALLS_PER_THREAD, || work(db, number))
            })
        };
        let handles: Vec<_> = (0..threads).map(spawn).collect();
        let costs = handles.into_iter().map(|handle| handle.join());
        costs
            .map(|cost| cost.map_err(|_| anyhow!("a thread panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    Ok(Cost {
        time: costs.iter().map(|cost| cost.time).sum::<Duration>() / threads as u32,
        memory: costs.iter().map(|cost| cost.memory).sum::<u64>() / threads,
    })
}
