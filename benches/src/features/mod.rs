//! What this engine's own features cost, each against its target.

mod backlog;
mod changes;
mod expiry;
mod history;
mod ingest;
mod keyspaces;
mod large;
mod present;
mod transactions;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use mini_mvcc_lsm::Db;
use mvcc_lsm_benches::{Dataset, KeyShape};

use crate::engines::ours::Ours;
use crate::engines::{Engine, Setup};
use crate::findings::Findings;
use crate::system::scratch;
use crate::timing::parse_seconds;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Name {
    /// A thousand keyspaces, a commit across ten, and a drop. First, since it reads the peak of memory
    Keyspaces,
    /// The transaction workload at each isolation level
    Isolation,
    /// Locks against retries on one counter
    HotKey,
    /// `add` to one key against puts of it
    Add,
    /// `diff` and `changes` of 1,000 recent writes against a full scan
    Changes,
    /// A get among 100,000 versions of a key against one of a single version
    Versions,
    /// The space that one old pin costs
    Pin,
    /// A get after 10,000 range deletes against one before
    RangeDeletes,
    /// `ingest` against batches
    Ingest,
    /// Small rows among large values against alone
    LargeNeighbours,
    /// The peak of memory with values of up to 256 MiB
    LargeMemory,
    /// The size on disk after overwrites of large values
    LargeSpace,
    /// Values of 1 to 32 KiB in value files against in tables
    LargeThreshold,
    /// Values with deadlines against without, and the size of a cache
    Expiry,
    /// Reads of the latest state with history kept against without
    Present,
    /// Bytes written at ten times the kept versions
    HistoryBytes,
    /// A pop after few pops and after many
    Queue,
    /// A feed that follows each commit, and pages of a long backlog
    Feeds,
    /// A flush beside 10,000 tables against 100
    Flushes,
}

#[derive(Debug, clap::Args, serde::Serialize)]
pub struct Args {
    /// What to run [default: all]
    #[arg(value_enum)]
    #[serde(skip)]
    names: Vec<Name>,
    /// Rows for `keyspaces`, `changes` and `ingest`; `range-deletes` takes a tenth, and `pin` a twentieth
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(1000..1 << 32))]
    rows: u64,
    /// What keys look like
    #[arg(long, value_enum, default_value_t = KeyShape::Decimal)]
    keys: KeyShape,
    /// How often each figure is measured for its median
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// How long one measurement of a rate runs
    #[arg(long, default_value_t = 0.3, value_parser = parse_seconds)]
    seconds: f64,
    /// Save the results to this file
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    json: Option<PathBuf>,
}

/// What every benchmark of this module is given.
struct Bench<'a> {
    args: &'a Args,
    dir: &'a Path,
}

impl Bench<'_> {
    fn data(&self, rows: u64) -> Dataset {
        Dataset::new(rows, self.args.keys)
    }

    fn time_box(&self) -> Duration {
        Duration::from_secs_f64(self.args.seconds)
    }

    /// Runs `work` on a new database.
    fn with_db<T>(&self, setup: Setup, work: impl FnOnce(&mut Ours) -> Result<T>) -> Result<T> {
        let dir = scratch(self.dir)?;
        let mut engine = Ours::open(dir.path(), setup)?;
        let outcome = work(&mut engine)?;
        engine.close().map(|()| outcome)
    }
}

fn keeping_history() -> Setup {
    Setup { history: true, ..Setup::default() }
}

/// Calls `measure` with recent writes where they are, then flushed, then compacted.
fn in_each_place(db: &Db, mut measure: impl FnMut(&str) -> Result<()>) -> Result<()> {
    measure("in the memtable")?;
    db.flush()?;
    measure("flushed")?;
    db.compact()?;
    measure("compacted")
}

pub fn run(args: &Args, dir: &Path) -> Result<()> {
    let (bench, mut findings) = (Bench { args, dir }, Findings::default());
    for name in if args.names.is_empty() { Name::value_variants() } else { &args.names } {
        let benchmark = match name {
            Name::Keyspaces => keyspaces::run,
            Name::Isolation => transactions::isolation,
            Name::HotKey => transactions::hot_key,
            Name::Add => transactions::add,
            Name::Changes => changes::run,
            Name::Versions => history::versions,
            Name::Pin => history::pin,
            Name::RangeDeletes => history::range_deletes,
            Name::Ingest => ingest::run,
            Name::LargeNeighbours => large::neighbours,
            Name::LargeMemory => large::memory,
            Name::LargeSpace => large::space,
            Name::LargeThreshold => large::threshold,
            Name::Expiry => expiry::run,
            Name::Present => present::reads,
            Name::HistoryBytes => present::writes,
            Name::Queue => backlog::queue,
            Name::Feeds => backlog::feeds,
            Name::Flushes => backlog::flushes,
        };
        benchmark(&bench, &mut findings).with_context(|| format!("benchmark {name:?}"))?;
    }
    findings.publish(args, args.json.as_deref())
}
