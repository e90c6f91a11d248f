//! The comparison with other engines. Each job runs in a process of its own for each engine, and the
//! engines take turns job by job, so figures that are compared are measured close together.

mod catalog;
pub mod jobs;
mod results;
mod summary;

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use clap::builder::PossibleValuesParser;

use crate::output::{figure, print};
use crate::system::{hardware, scratch};
use jobs::Order;
use results::{EngineName, Results, Sample, Settings};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Engines, separated by commas [default: all that are built in]
    #[arg(long, value_enum, value_delimiter = ',')]
    engines: Vec<EngineName>,
    /// Workloads or families of them, separated by commas [default: all]
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(catalog::names()))]
    workloads: Vec<String>,
    /// How often everything is measured
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    #[command(flatten)]
    settings: Settings,
    /// Save the results to this file, after every job
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Show saved figures for the engines that do not run now
    #[arg(long, value_name = "FILE", conflicts_with = "json")]
    against: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub struct MergeArgs {
    /// Files saved by `peers --json`
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Save the merged results to this file
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

pub fn run(args: &Args, dir: &Path) -> Result<()> {
    if let Some(engine) = args.engines.iter().find(|engine| !engine.is_built()) {
        bail!(
            "{} is not built in; add `--features {}`",
            engine.title(),
            engine.title().to_lowercase()
        );
    }
    let mut engines = EngineName::ALL.to_vec();
    engines.retain(|e| e.is_built() && (args.engines.is_empty() || args.engines.contains(e)));
    let workloads = catalog::select(&args.workloads);
    let mut jobs = Vec::new();
    for workload in &workloads {
        if !jobs.contains(&workload.job) {
            jobs.push(workload.job);
        }
    }

    let mut results =
        Results { settings: args.settings, hardware: hardware()?, samples: Vec::new() };
    let mut shown = results.clone();
    if let Some(path) = &args.against {
        shown.merge(Results::load(path)?)?;
        let is_chosen = |sample: &Sample| workloads.iter().any(|w| w.name == sample.workload);
        shown.samples.retain(|sample| is_chosen(sample) && !engines.contains(&sample.engine));
    }
    let save = |results: &_| args.json.iter().try_for_each(|path| summary::save(results, path));

    let start = Instant::now();
    for round in 1..=args.rounds {
        for (&job, &engine) in jobs.iter().flat_map(|job| engines.iter().map(move |e| (job, e))) {
            let dir = scratch(dir)?;
            let names = workloads.iter().filter(|w| w.job == job).map(|w| w.name.to_owned());
            let (workloads, settings) = (names.collect(), args.settings);
            let order = Order { engine, job, workloads, settings, dir: dir.path().to_owned() };
            run_in_child(&order, |sample| {
                let (seconds, title) = (start.elapsed().as_secs(), engine.title());
                let (workload, value) = (&sample.workload, figure(sample.value));
                eprintln!("{seconds:>4} s  round {round}  {title:<13}  {workload:<19} {value:>7}");
                results.samples.push(sample);
            })?;
            save(&results)?;
        }
        // No engine always follows the same other one into a job.
        engines.rotate_left(1);
    }
    shown.merge(results)?;
    print(&summary::markdown(&shown))?;
    match &args.against {
        Some(path) => print(&format!("Engines that did not run are from {}.", path.display())),
        None => Ok(()),
    }
}

pub fn merge(args: &MergeArgs) -> Result<()> {
    let (first, others) = args.files.split_first().context("no file to merge")?;
    let mut results = Results::load(first)?;
    for path in others {
        results.merge(Results::load(path)?).with_context(|| path.display().to_string())?;
    }
    args.json.iter().try_for_each(|path| summary::save(&results, path))?;
    print(&summary::markdown(&results))
}

fn run_in_child(order: &Order, mut receive: impl FnMut(Sample)) -> Result<()> {
    let mut child = Command::new(std::env::current_exe()?)
        .args(["job", &serde_json::to_string(order)?])
        .stdout(Stdio::piped())
        .spawn()
        .context("starting a job")?;
    let mut lines = BufReader::new(child.stdout.take().context("a job has no output")?).lines();
    let received =
        lines.try_for_each(|line| anyhow::Ok(serde_json::from_str(&line?).map(&mut receive)?));
    drop(lines);
    let status = child.wait()?;
    received?;
    ensure!(status.success(), "{:?} failed on {}: {status}", order.job, order.engine.title());
    Ok(())
}
