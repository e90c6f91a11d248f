//! How the cost of each public call grows with each thing that it may depend on.

mod axes;
mod calls;
mod fixture;
mod measure;
mod report;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use axes::AXES;
use measure::Subject;
use report::Row;

/// Runs each public call at a usual size and at ten times that, and compares time and memory.
#[derive(Debug, Parser)]
#[command(args_override_self = true)]
struct Args {
    /// The axes to run [default: all]
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(AXES.iter().map(|axis| axis.name)))]
    axes: Vec<String>,
    /// The calls to run, as the table names them [default: all]
    #[arg(long, value_delimiter = ',')]
    calls: Vec<String>,
    /// Print only the rows that grow faster than their job needs
    #[arg(long)]
    marked: bool,
    /// How often each figure is measured
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Where the databases are made
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    dir: PathBuf,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let is_chosen = |names: &[String], name| names.is_empty() || names.iter().any(|n| n == name);
    let axes: Vec<_> = AXES.iter().filter(|axis| is_chosen(&args.axes, axis.name)).collect();
    for name in &args.calls {
        let exists = axes.iter().flat_map(|axis| axis.calls()).any(|call| call.name == name);
        ensure!(exists, "none of these axes has a call `{name}`");
    }
    let mut rows = Vec::new();
    for axis in axes {
        eprintln!("{}", axis.name);
        let subject = Subject::new(axis, &args.dir).context(axis.name)?;
        for call in axis.calls().filter(|call| is_chosen(&args.calls, call.name)) {
            let measure = |rounds| {
                let costs = subject.compare(call, rounds);
                costs
                    .map(|costs| Row::new(axis, call, costs))
                    .with_context(|| format!("`{}` along {}", call.name, axis.name))
            };
            let row = measure(args.rounds)?;
            // Among a thousand rows some meet a slow spell of the machine, so a mark has to repeat.
            rows.push(if row.grows_faster() { measure(2 * args.rounds)? } else { row });
        }
    }
    report::publish(&rows, args.marked)
}
