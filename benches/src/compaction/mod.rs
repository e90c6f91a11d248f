//! What each compaction strategy costs under each load and each kind of history.

mod case;
mod measure;
mod metrics;
mod plots;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::value_parser;

use crate::output::{figure, print, save_json, save_text, table};
use crate::system::hardware;
use case::{Case, History, Load, Strategy, or_all};
use measure::Outcome;
use metrics::METRICS;
use plots::Plots;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder for the plots, `compaction.md` and `compaction.json`
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    size: Size,
    /// Strategies, separated by commas [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    strategies: Vec<Strategy>,
    /// Loads, separated by commas [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    loads: Vec<Load>,
    /// Histories, separated by commas [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    histories: Vec<History>,
}

#[derive(Clone, Copy, Debug, clap::Args, serde::Serialize)]
struct Size {
    /// Rows in the database before the load begins
    #[arg(long, default_value_t = 500_000, value_parser = value_parser!(u64).range(1000..1 << 28))]
    rows: u64,
    /// Writes of the load for each of those rows
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u64).range(1..1000))]
    passes: u64,
    /// The size of the memtable and of tables; small, so that several levels form
    #[arg(long, default_value_t = 1024, value_parser = value_parser!(u32).range(16..1 << 20))]
    memtable_kib: u32,
}

impl Size {
    fn writes(self) -> u64 {
        self.rows * self.passes
    }
}

pub fn run(args: &Args, dir: &Path) -> Result<()> {
    let (out, size) = (&args.out, args.size);
    std::fs::create_dir_all(out).with_context(|| format!("creating {}", out.display()))?;
    let (strategies, loads, histories) =
        (or_all(&args.strategies), or_all(&args.loads), or_all(&args.histories));

    let mut outcomes = Vec::new();
    for &load in &loads {
        for &history in &histories {
            for &strategy in &strategies {
                let case = Case { load, history, strategy };
                let name = names(case).join(", ");
                let outcome = measure::run(case, size, dir).with_context(|| name.clone())?;
                let rate = figure(outcome.thousand_writes_a_second);
                eprintln!("{name}: {rate} k/s, runs by level {:?}", outcome.final_runs);
                outcomes.push(outcome);
            }
        }
    }

    let hardware = hardware()?;
    let text = markdown(&outcomes, size, &hardware);
    print(&text)?;
    save_text(&out.join("compaction.md"), &(text + "\n"))?;
    let all = serde_json::json!({ "settings": size, "hardware": hardware, "cases": outcomes });
    save_json(&out.join("compaction.json"), &all)?;
    Plots { outcomes: &outcomes, strategies: &strategies, loads: &loads, histories: &histories }
        .draw(out)
}

fn names(case: Case) -> [&'static str; 3] {
    [case.load.title(), case.history.title(), case.strategy.title()]
}

fn markdown(outcomes: &[Outcome], size: Size, hardware: &str) -> String {
    let mut header = vec!["Load", "History", "Strategy"];
    header.extend(METRICS.iter().map(|metric| metric.column));
    let row = |outcome: &Outcome| {
        let figures = METRICS.iter().map(|metric| figure((metric.of)(outcome)));
        names(outcome.case).map(str::to_owned).into_iter().chain(figures).collect()
    };
    format!(
        "{}\n{} writes over {} rows, with a memtable of {} KiB.\nHardware: {hardware}.",
        table(&header, 3, &outcomes.iter().map(row).collect::<Vec<_>>()),
        figure(size.writes() as f64),
        figure(size.rows as f64),
        size.memtable_kib,
    )
}
