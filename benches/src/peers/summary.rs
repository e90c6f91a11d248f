//! Medians, ratios and verdicts.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use super::catalog::{Goal, WORKLOADS, Workload};
use super::results::{EngineName, Results};
use crate::output::{figure, save_json, table, verdict};
use crate::timing::median;

#[derive(Debug, Serialize)]
struct Cell {
    engine: EngineName,
    median: f64,
    rounds: usize,
    cut_short: bool,
}

#[derive(Debug, Serialize)]
struct Row {
    workload: &'static str,
    label: &'static str,
    engines: Vec<Cell>,
    /// How many times better this engine is than the peer that the target names.
    ratio: Option<f64>,
    target: f64,
    of_target: Option<f64>,
    met: Option<bool>,
    #[serde(skip)]
    goal: Goal,
}

impl Row {
    fn new(workload: &Workload, results: &Results) -> Option<Self> {
        let cell = |engine| {
            let samples = results.samples.iter();
            let mut samples = samples.filter(|s| s.engine == engine && s.workload == workload.name);
            Some(Cell {
                engine,
                median: median(samples.clone().map(|sample| sample.value))?,
                rounds: samples.clone().count(),
                cut_short: samples.any(|sample| sample.cut_short),
            })
        };
        let engines: Vec<_> = EngineName::ALL.into_iter().filter_map(cell).collect();
        let (goal, ratio) = (workload.goal, advantage(workload.goal, &engines));
        let target = if let Goal::Faster(times) = goal { times } else { 1.0 };
        // A target is against the best of all peers, so with one left out only a miss is certain.
        let has_every_peer = engines.len() == EngineName::ALL.len();
        (!engines.is_empty()).then_some(Self {
            workload: workload.name,
            label: workload.label,
            engines,
            ratio,
            target,
            of_target: ratio.map(|ratio| ratio / target),
            met: ratio.map(|ratio| ratio >= target).filter(|&met| !met || has_every_peer),
            goal,
        })
    }

    fn cells(&self, engines: &[EngineName]) -> Vec<String> {
        let mut cells = vec![self.label.to_owned()];
        cells.extend(engines.iter().map(|&engine| {
            let cell = self.engines.iter().find(|cell| cell.engine == engine);
            let mark = if cell.is_some_and(|cell| cell.cut_short) { "†" } else { "" };
            cell.map_or_else(String::new, |cell| figure(cell.median) + mark)
        }));
        let whose = match self.goal {
            Goal::WithinRocksDb => " RocksDB",
            Goal::WithinFjall => " fjall",
            _ => "",
        };
        cells.extend([
            self.ratio.map_or_else(String::new, |ratio| format!("{ratio:.2}×")),
            format!("{}×{whose}", self.target),
            self.of_target
                .map_or_else(String::new, |share| format!("{:.0}%", (share * 100.0).floor())),
            verdict(self.met),
        ]);
        cells
    }
}

/// Above 1 if this engine is ahead, whichever direction is the better one.
fn advantage(goal: Goal, cells: &[Cell]) -> Option<f64> {
    let of = |engine| cells.iter().find(|cell| cell.engine == engine).map(|cell| cell.median);
    let peers = cells.iter().filter(|cell| cell.engine != EngineName::Ours).map(|cell| cell.median);
    let ours = of(EngineName::Ours)?;
    Some(match goal {
        Goal::Faster(_) => ours / peers.reduce(f64::max)?,
        Goal::Lowest => peers.reduce(f64::min)? / ours,
        Goal::WithinRocksDb => of(EngineName::RocksDb)? / ours,
        Goal::WithinFjall => of(EngineName::Fjall)? / ours,
    })
}

fn rows(results: &Results) -> Vec<Row> {
    WORKLOADS.iter().filter_map(|workload| Row::new(workload, results)).collect()
}

pub fn save(results: &Results, path: &Path) -> Result<()> {
    #[derive(Serialize)]
    struct Saved<'a> {
        summary: Vec<Row>,
        #[serde(flatten)]
        results: &'a Results,
    }
    save_json(path, &Saved { summary: rows(results), results })
}

pub fn markdown(results: &Results) -> String {
    let (rows, settings) = (rows(results), results.settings);
    let cells = || rows.iter().flat_map(|row| &row.engines);
    let (engines, absent): (Vec<_>, Vec<_>) =
        EngineName::ALL.into_iter().partition(|&engine| cells().any(|cell| cell.engine == engine));

    let mut header = vec!["Workload"];
    header.extend(engines.iter().map(|engine| engine.title()));
    header.extend(["Ratio", "Target", "Of target", ""]);
    let lines: Vec<_> = rows.iter().map(|row| row.cells(&engines)).collect();

    let rounds = || cells().map(|cell| cell.rounds);
    let (fewest, most) = (rounds().min().unwrap_or(0), rounds().max().unwrap_or(0));
    let rounds = if fewest == most { most.to_string() } else { format!("{fewest} to {most}") };
    let mut text = format!(
        "{}\nThousands of operations a second unless the row names a unit. Medians; rounds: {rounds}. \
         Rows: {}; keys: {:?}.\nThe ratio is to the best peer shown, and above 1 this engine is ahead. \
         Put, batch and churn write a fixed count;\nthe other workloads run for {} s on every engine, \
         and sustained load for {} s.\nHardware: {}.",
        table(&header, 1, &lines),
        figure(settings.rows as f64),
        settings.keys,
        settings.seconds,
        settings.sustained_time().as_secs_f64(),
        results.hardware,
    );
    if cells().any(|cell| cell.cut_short) {
        let limit = settings.put_seconds;
        text += &format!(
            "\n† Stopped with rows left, at the limit of {limit} s that every engine has."
        );
    }
    if !absent.is_empty() {
        let titles: Vec<_> = absent.iter().map(|engine| engine.title()).collect();
        text += &format!("\nNot measured: {}.", titles.join(", "));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::{Cell, EngineName, Goal, advantage};

    #[test]
    fn advantage_is_over_the_peer_that_the_goal_names() {
        let cell = |(engine, median)| Cell { engine, median, rounds: 1, cut_short: false };
        let cells: Vec<_> =
            EngineName::ALL.into_iter().zip([4.0, 6.0, 8.0, 1.0]).map(cell).collect();
        assert_eq!(advantage(Goal::Faster(2.0), &cells), Some(0.5));
        assert_eq!(advantage(Goal::Lowest, &cells), Some(0.25));
        assert_eq!(advantage(Goal::WithinRocksDb, &cells), Some(1.5));
        assert_eq!(advantage(Goal::Faster(2.0), &cells[..1]), None);
        assert_eq!(advantage(Goal::Lowest, &cells[1..]), None);
    }
}
