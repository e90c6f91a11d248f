//! A database far larger than its cache: memory, the slowest put, descriptors, and the time to open.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mini_mvcc_lsm::Options;
use mvcc_lsm_benches::{Dataset, KeyShape};

use crate::engines::ours::Ours;
use crate::engines::{Engine, MEMTABLE_BYTES, Setup};
use crate::findings::{Findings, Target};
use crate::steps;
use crate::system::{MIB, open_descriptors, peak_memory, scratch};
use crate::timing::{Tally, medians, time, while_probing};

const SETUP: Setup = Setup { cache_bytes: 64 << 20, ..Setup::DEFAULT };
const DESCRIPTORS: u64 = 256;
/// The most memtables that `Options::memtable_bytes` allows for.
const MEMTABLES: usize = 3;
/// What the process may take beyond the cache and the memtables.
const OVERHEAD_MIB: f64 = 32.0;
const ROUNDS: u32 = 15;

#[derive(Debug, clap::Args, serde::Serialize)]
pub struct Args {
    /// Rows in the large database; the one that its opening is compared with has a tenth
    #[arg(long, default_value_t = 20_000_000, value_parser = clap::value_parser!(u64).range(1000..1 << 40))]
    rows: u64,
    /// What keys look like
    #[arg(long, value_enum, default_value_t = KeyShape::Decimal)]
    keys: KeyShape,
    /// Keep all history, and put every row twice
    #[arg(long)]
    history: bool,
    /// The `mvcc-lsm` binary; without it the command line is not measured
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    cli: Option<PathBuf>,
    /// Save the results to this file
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    json: Option<PathBuf>,
}

pub fn run(args: &Args, dir: &Path) -> Result<()> {
    if let Some(cli) = &args.cli {
        ensure!(cli.is_file(), "there is no binary at {}", cli.display());
    }
    rlimit::Resource::NOFILE.set(DESCRIPTORS, DESCRIPTORS).context("limiting descriptors")?;
    let (dir, mut findings) = (scratch(dir)?, Findings::default());
    let [large, small, empty] = ["large", "small", "empty"].map(|name| dir.path().join(name));
    let (data, tenth) =
        (Dataset::new(args.rows, args.keys), Dataset::new(args.rows / 10, args.keys));

    fill_and_read(&large, &data, args.history, &mut findings)?;
    let engine = Ours::open(&small, SETUP)?;
    put_all(&engine, &tenth, 1)?;
    engine.close()?;

    let [at_large, at_small] =
        medians(ROUNDS, || Ok([open(&large, &data)?, open(&small, &tenth)?]))?;
    findings.note("open after a clean close", at_large, " ms");
    findings.note("open at a tenth of the rows", at_small, " ms");
    findings.judge(
        "open against a tenth of the rows",
        at_large / at_small,
        "×",
        Target::AtMost(3.0),
    );

    match &args.cli {
        Some(cli) => command_line(cli, [&large, &empty], &data, &mut findings)?,
        None => eprintln!("the command line is not measured; pass its binary with `--cli`"),
    }
    findings.publish(args, args.json.as_deref())
}

fn fill_and_read(
    path: &Path,
    data: &Dataset,
    history: bool,
    findings: &mut Findings,
) -> Result<()> {
    let engine = Ours::open(path, Setup { history, ..SETUP })?;
    let probe = || Ok((open_descriptors()?, engine.db.stats().memtable_bytes));
    let ((), probes) = while_probing(Duration::from_millis(50), probe, || {
        let (puts, slowest) = put_all(&engine, data, if history { 2 } else { 1 })?;
        findings.note("put", puts.rate(), " k/s");
        findings.judge("slowest put", milliseconds(slowest), " ms", Target::AtMost(100.0));
        let gets = steps::random_gets(&engine, data, Duration::from_secs(5), 0)?;
        findings.note("get, right after the puts", gets.rate(), " k/s");
        let ((), elapsed) = time(|| steps::verify_all(&engine, data, 0))?;
        findings.note(
            "full scan, every byte checked",
            Tally { ops: data.rows(), elapsed }.rate(),
            " k/s",
        );
        Ok(())
    })?;
    findings.note("size on disk", engine.db.stats().disk_bytes as f64 / MIB, " MiB");

    let (descriptors, memtables) =
        probes.into_iter().fold((0, 0), |a, b| (a.0.max(b.0), a.1.max(b.1)));
    findings.note(
        format!("most descriptors seen, with {DESCRIPTORS} allowed"),
        descriptors as f64,
        "",
    );
    findings.note("most memory seen in memtables", memtables as f64 / MIB, " MiB");
    let budget = (SETUP.cache_bytes + MEMTABLES * MEMTABLE_BYTES) as f64 / MIB + OVERHEAD_MIB;
    let what =
        format!("peak memory, against the cache, {MEMTABLES} memtables and {OVERHEAD_MIB} MiB");
    findings.judge(what, peak_memory()?, " MiB", Target::AtMost(budget));
    engine.close()
}

/// The put workload, and its slowest put.
fn put_all(engine: &Ours, data: &Dataset, passes: u64) -> Result<(Tally, Duration)> {
    let (start, mut slowest, mut buffer) = (Instant::now(), Duration::ZERO, Vec::new());
    let mut previous = start;
    for slot in (0..passes).flat_map(|pass| data.shuffled(pass)) {
        engine.put(&data.key(slot), data.value(slot, 0, &mut buffer))?;
        let now = Instant::now();
        slowest = slowest.max(now - previous);
        previous = now;
    }
    Ok((Tally { ops: passes * data.rows(), elapsed: start.elapsed() }, slowest))
}

fn open(path: &Path, data: &Dataset) -> Result<f64> {
    let (engine, elapsed) =
        time(|| Ok(Ours::new(Options::new().cache_bytes(SETUP.cache_bytes).open(path)?)))?;
    steps::get(&engine, data, 0, Some(0))?;
    engine.close().map(|()| milliseconds(elapsed))
}

/// Each round gets another row from the large database's tables, then puts a new key into both
/// databases and gets that from the one that began empty.
fn command_line(
    cli: &Path,
    dbs: [&Path; 2],
    data: &Dataset,
    findings: &mut Findings,
) -> Result<()> {
    let [large, empty] = dbs;
    Ours::open(empty, SETUP)?.close()?;
    let command = |db: &Path, words: &[&str]| {
        let mut command = Command::new(cli);
        let (output, elapsed) = time(|| Ok(command.arg("--db").arg(db).args(words).output()?))?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{command:?} failed: {errors}");
        Ok((output.stdout, milliseconds(elapsed)))
    };
    let (mut rng, mut slowest_put) = (fastrand::Rng::with_seed(0), 0.0f64);
    let [get_large, get_empty, put_large, put_empty] = medians(ROUNDS, || {
        let slot = data.random(&mut rng);
        let [old_key, new_key] =
            [slot, slot + 1].map(|slot| data.key(slot).escape_ascii().to_string());
        let (old, get_large) = command(large, &["get", &old_key, "--raw"])?;
        data.check(slot, Some(0), Some(&old))?;
        let (_, put_large) = command(large, &["put", &new_key, "value"])?;
        let (_, put_empty) = command(empty, &["put", &new_key, "value"])?;
        let (new, get_empty) = command(empty, &["get", &new_key, "--raw"])?;
        ensure!(new == b"value", "the command line gave {}", new.escape_ascii());
        slowest_put = slowest_put.max(put_large);
        Ok([get_large, get_empty, put_large, put_empty])
    })?;
    for (name, large, empty) in [("get", get_large, get_empty), ("put", put_large, put_empty)] {
        findings.note(format!("`mvcc-lsm {name}`"), large, " ms");
        let what = format!("`mvcc-lsm {name}` against an empty database");
        findings.judge(what, large / empty, "×", Target::AtMost(1.5));
    }
    findings.note("slowest `mvcc-lsm put`", slowest_put, " ms");
    Ok(())
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}
