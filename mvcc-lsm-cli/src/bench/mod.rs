//! `bench`: the main workloads on a temporary database.

mod workloads;

use std::path::Path;
use std::time::Instant;

use serde_json::json;

use crate::args::BenchArgs;
use crate::failure::{Failure, Result};
use crate::interrupt;
use crate::output::{Output, Progress};
use crate::text::grouped;
use workloads::{Bench, WORKLOADS};

pub fn run(args: &BenchArgs, database: &Path, out: &mut Output) -> Result {
    let _deferral = interrupt::defer()?;
    // Not the system's temporary directory, which is often memory.
    let beside = database.parent().filter(|parent| !parent.as_os_str().is_empty());
    let parent = args.dir.as_deref().or(beside).unwrap_or(Path::new("."));
    let directory =
        tempfile::Builder::new().prefix("mvcc-lsm-bench-").tempdir_in(parent).map_err(|cause| {
            Failure::file("create a temporary database in", parent, &cause.kind().into())
                .hint("choose a directory with --dir")
        })?;
    if cfg!(debug_assertions) {
        out.note(
            "this is a debug build, which is several times slower than one made with --release",
        )?;
    }
    out.prose(format!(
        "{} rows of 16-byte keys and 100-byte values, in {}\n",
        grouped(args.rows.into()),
        parent.display()
    ))?;
    out.prose(format!("{:<44}{:>12}", "workload", "a second"))?;
    out.flush()?;

    let mut bench = Bench::new(directory.path(), args.rows);
    for workload in &WORKLOADS {
        let (operations, seconds) = Progress::during(workload.name, || -> Result<_> {
            let db = (workload.prepare)(&mut bench)?;
            let start = Instant::now();
            Ok(((workload.run)(&bench, &db)?, start.elapsed().as_secs_f64()))
        })?;
        let rate = (operations as f64 / seconds) as u64;
        out.report(
            format!("{:<14}{:<30}{:>12}", workload.name, workload.description, grouped(rate)),
            &json!({ "workload": workload.name, "operations": operations, "seconds": seconds, "per_second": rate }),
        )?;
        out.flush()?;
    }
    bench.discard()
}
