//! The simulation notices the loss of any one sync call in the library.
//!
//! The calls are found in the library's source. For each in turn, the disk ignores the syncs that
//! have that line in their backtrace, and workloads run until one of them loses data. With every
//! sync in place the same workloads lose nothing, which is what `power_cuts` shows.

use std::backtrace::Backtrace;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use crate::harness::{Context, Outcome, ensure};
use crate::sim::{Depth, Run, Workload};

const STEPS: usize = 60;
const LIBRARY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../mini-mvcc-lsm/src");
/// The syncs themselves, and the calls that ask for those of a value file.
const CALLS: [&str; 9] = [
    ".sync(",
    ".sync_through(",
    ".sync_with_name(",
    ".persist(",
    "::persist)",
    ".persist_for_writer(",
    "file.finish(",
    "values.finish(",
    ".finish_value_file(",
];

/// Each sync call below `dir`, as a backtrace shows it: `src/wal/writer.rs:10:`.
fn sync_calls(dir: &Path) -> Outcome<Vec<String>> {
    let mut calls = Vec::new();
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.is_dir() {
            calls.extend(sync_calls(&path)?);
            continue;
        }
        // The simulated disk stands in for this file.
        if path.ends_with("fs/os.rs") {
            continue;
        }
        let (source, name) = (fs::read_to_string(&path)?, path.strip_prefix(LIBRARY)?.display());
        let code = source.lines().take_while(|line| !line.starts_with("#[cfg(test)]"));
        let is_call = |line: &str| {
            !line.trim_start().starts_with("//") && CALLS.iter().any(|call| line.contains(call))
        };
        let lines = (1..).zip(code).filter(|(_, line)| is_call(line));
        calls.extend(lines.map(|(number, _)| format!("src/{name}:{number}:")));
    }
    calls.sort();
    Ok(calls)
}

fn run_without(sync_call: &str, seed: u64) -> Outcome {
    let (workload, mut rng) = (Workload::new(seed, STEPS), Rng::with_seed(seed));
    let (run, line) = (Run::new(&workload), sync_call.to_owned());
    run.disk
        .filter_syncs(Arc::new(move || !Backtrace::force_capture().to_string().contains(&line)));
    // A later sync soon makes up for the missing one, so only the next few calls are worth a cut.
    for cuts in run.complete()?.cuts.chunk_by(|_, next| !next.frame.was_ignored) {
        for cut in cuts.iter().take(if cuts[0].frame.was_ignored { 16 } else { 0 }) {
            cut.check_every_way(&workload, Depth::Once, &mut rng)?;
        }
    }
    Ok(())
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "needs line numbers in backtraces")]
fn taking_out_any_sync_call_loses_data() -> Outcome {
    let calls = sync_calls(Path::new(LIBRARY))?;
    ensure!(!calls.is_empty(), "found no sync calls");
    let mut unnoticed = Vec::new();
    for call in calls {
        match (0..300).find_map(|seed| Some((seed, run_without(&call, seed).err()?))) {
            Some((seed, loss)) => {
                Run::new(&Workload::new(seed, STEPS))
                    .complete()
                    .during(format_args!("seed {seed} with every sync"))?;
                println!("{call} seed {seed}: {:.160}", loss.0);
            }
            None => unnoticed.push(call),
        }
    }
    ensure!(unnoticed.is_empty(), "no workload needs the syncs at {unnoticed:?}");
    Ok(())
}
