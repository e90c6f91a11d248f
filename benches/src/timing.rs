//! Counting operations against the clock.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

/// Operations done, and the time that they took.
#[derive(Clone, Copy, Debug)]
pub struct Tally {
    pub ops: u64,
    pub elapsed: Duration,
}

impl Tally {
    /// Thousands of operations a second.
    pub fn rate(self) -> f64 {
        self.ops as f64 / self.elapsed.as_secs_f64() / 1e3
    }

    /// The tally when each operation stands for `each` smaller ones.
    pub fn times(self, each: u64) -> Self {
        Self { ops: self.ops * each, ..self }
    }
}

pub fn time<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed()))
}

/// Calls `op` with 0, 1, 2 and so on, until `limit` has passed or it has been called `most` times.
pub fn repeat_up_to(
    most: u64,
    limit: Duration,
    mut op: impl FnMut(u64) -> Result<()>,
) -> Result<Tally> {
    let start = Instant::now();
    let mut ops = 0;
    loop {
        // Reading the clock costs a good part of a fast operation, so it is read less and less often.
        let end = most.min(ops + 1 + (ops / 64).min(255));
        (ops..end).try_for_each(&mut op)?;
        ops = end;
        let elapsed = start.elapsed();
        if ops == most || elapsed >= limit {
            return Ok(Tally { ops, elapsed });
        }
    }
}

/// Calls `op` with a random number generator until `limit` has passed.
pub fn repeat(
    limit: Duration,
    seed: u64,
    mut op: impl FnMut(&mut fastrand::Rng) -> Result<()>,
) -> Result<Tally> {
    let mut rng = fastrand::Rng::with_seed(seed);
    repeat_up_to(u64::MAX, limit, |_| op(&mut rng))
}

/// Runs `work` on `threads` threads, each given its number, and adds up their operations.
pub fn in_parallel(threads: u64, work: impl Fn(u64) -> Result<Tally> + Sync) -> Result<Tally> {
    let (work, start) = (&work, Instant::now());
    let ops = std::thread::scope(|scope| {
        let handles: Vec<_> = (0..threads).map(|n| scope.spawn(move || work(n))).collect();
        handles.into_iter().map(|handle| Ok(join(handle)?.ops)).sum::<Result<u64>>()
    })?;
    Ok(Tally { ops, elapsed: start.elapsed() })
}

/// Runs `work` while another thread calls `probe` once every `interval`, and gives what both found.
pub fn while_probing<T, P: Send>(
    interval: Duration,
    probe: impl Fn() -> Result<P> + Sync,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, Vec<P>)> {
    use std::sync::mpsc::{RecvTimeoutError, channel};

    std::thread::scope(|scope| {
        let (working, ended) = channel::<()>();
        let probe = &probe;
        let prober = scope.spawn(move || {
            let mut found = vec![probe()?];
            loop {
                let more = ended.recv_timeout(interval) == Err(RecvTimeoutError::Timeout);
                found.push(probe()?);
                if !more {
                    return Ok(found);
                }
            }
        });
        let outcome = work();
        drop(working);
        Ok((outcome?, join(prober)?))
    })
}

pub fn join<T>(handle: std::thread::ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    handle.join().map_err(|_| anyhow!("a benchmark thread panicked"))?
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let (low, high) = (values.len().checked_sub(1)? / 2, values.len() / 2);
    Some(values[low].midpoint(values[high]))
}

/// The median of each of the figures that `measure` gives, over `rounds` calls. Figures that are
/// compared belong into one call, so that a slow spell of the machine hits them alike.
pub fn medians<const N: usize>(
    rounds: u32,
    mut measure: impl FnMut() -> Result<[f64; N]>,
) -> Result<[f64; N]> {
    let rounds = (0..rounds).map(|_| measure()).collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|n| median(rounds.iter().map(|round| round[n])).unwrap_or(f64::NAN)))
}

/// Parses a positive number of seconds from the command line.
pub fn parse_seconds(text: &str) -> Result<f64, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=86_400.0).contains(seconds));
    seconds.ok_or_else(|| "expected seconds between 0.001 and 86400".into())
}

#[cfg(test)]
mod tests {
    use super::{Duration, median, repeat_up_to};

    #[test]
    fn median_is_the_middle_or_between_the_two_middles() {
        assert_eq!(median([9.0, 1.0, 2.0]), Some(2.0));
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), Some(3.0));
        assert_eq!(median([]), None);
    }

    #[test]
    fn tally_counts_exactly_the_calls_made() {
        let mut calls = Vec::new();
        let record = |n| {
            calls.push(n);
            Ok(())
        };
        assert_eq!(repeat_up_to(30_001, Duration::MAX, record).unwrap().ops, 30_001);
        assert!(calls.into_iter().eq(0..30_001));
    }
}
