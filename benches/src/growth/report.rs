//! Holding the ratios against what each job needs.

use anyhow::Result;
use mvcc_lsm_benches::output::{figure, print, table};
use mvcc_lsm_benches::system::hardware;

use crate::axes::Axis;
use crate::calls::Call;
use crate::measure::{Cost, FACTOR};

/// How far a ratio may exceed the ideal one. A logarithm and the processor's caches take this much.
const SLACK: f64 = 3.0;
/// Less memory counts as this much, since the ratio of a few small buffers says nothing.
const LEAST_BYTES: u64 = 16 << 10;

pub struct Row {
    axis: &'static Axis,
    call: &'static str,
    costs: [Cost; 2],
}

impl Row {
    pub fn new(axis: &'static Axis, call: &Call, costs: [Cost; 2]) -> Self {
        Self { axis, call: call.name, costs }
    }

    /// Whether it grows faster than its job needs.
    pub fn grows_faster(&self) -> bool {
        let ideal = if self.is_linear() { FACTOR as f64 } else { 1.0 };
        self.ratios().into_iter().any(|ratio| ratio > SLACK * ideal)
    }

    /// Of time and of memory.
    fn ratios(&self) -> [f64; 2] {
        let [usual, large] = self.costs;
        let memory = |cost: Cost| cost.memory.max(LEAST_BYTES) as f64;
        [large.time.div_duration_f64(usual.time), memory(large) / memory(usual)]
    }

    fn is_linear(&self) -> bool {
        self.axis.linear.iter().any(|calls| self.is_among(calls))
    }

    fn is_among(&self, calls: &str) -> bool {
        calls.split(' ').any(|name| name == self.call || name == "*")
    }

    fn cells(&self) -> Vec<String> {
        let mark = if self.grows_faster() { "FASTER" } else { "" };
        let needs = if self.is_linear() { "linear" } else { "constant" };
        let ([usual, _], [time, memory]) = (self.costs, self.ratios());
        let figures = [
            self.axis.usual as f64,
            usual.time.as_secs_f64() * 1e6,
            time,
            usual.memory as f64 / 1024.0,
            memory,
        ];
        let words = [self.axis.name, self.call, needs, mark].map(str::to_owned);
        words.into_iter().chain(figures.map(figure)).collect()
    }
}

pub fn publish(rows: &[Row], only_marked: bool) -> Result<()> {
    let header = ["Axis", "Call", "Job", "Grows", "Usual size", "µs", "Time ×", "KiB", "Memory ×"];
    let shown = rows.iter().filter(|row| !only_marked || row.grows_faster());
    print(&table(&header, 4, &shown.map(Row::cells).collect::<Vec<_>>()))?;
    print(&format!(
        "Of {} rows, {} grow faster than their job needs.\nHardware: {}.",
        rows.len(),
        rows.iter().filter(|row| row.grows_faster()).count(),
        hardware()?
    ))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::axes::AXES;

    #[test]
    fn every_call_that_an_axis_lists_exists() {
        for axis in AXES {
            let lists = axis.linear.iter();
            for name in lists.flat_map(|calls| calls.split(' ')).filter(|&name| name != "*") {
                assert!(axis.calls().any(|call| call.name == name), "{}: {name}", axis.name);
            }
        }
    }

    #[test]
    fn a_row_is_marked_by_time_or_memory_against_its_job() {
        let cost = |times: u64| Cost { time: Duration::from_micros(times), memory: times << 20 };
        let is_marked = |call, time, memory| {
            let large = Cost { time: cost(time).time, ..cost(memory) };
            Row { axis: &AXES[0], call, costs: [cost(1), large] }.grows_faster()
        };
        assert!(!is_marked("get", 2, 1) && !is_marked("scan-all", 13, 10));
        assert!(is_marked("get", 10, 1) && is_marked("get", 1, 10));
        assert!(is_marked("scan-all", 100, 1));
    }
}
