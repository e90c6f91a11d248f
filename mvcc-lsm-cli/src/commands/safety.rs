//! `verify` and `backup`.

use std::path::Path;

use mini_mvcc_lsm::{Error, Options};
use serde_json::{Value, json};

use crate::failure::{Failure, Result};
use crate::output::{Output, Progress};
use crate::store::Store;
use crate::text::{counted, one_line, size_text};

pub fn verify(store: &Store, out: &mut Output) -> Result {
    let report = Progress::during("verifying", || Options::new().verify(store.directory()));
    let report = report.map_err(|error| store.explain(error))?;
    let checked = format!(
        "{}, {}, {}",
        counted(report.files, "file"),
        size_text(report.bytes),
        counted(report.versions, "version")
    );
    let json = json!({
        "files": report.files,
        "bytes": report.bytes,
        "versions": report.versions,
        "problems": report.problems.iter().map(problem_json).collect::<Value>(),
    });
    let Some(first) = report.problems.first() else {
        return out.report(format!("ok: {checked}"), &json);
    };
    out.report(report.problems.iter().map(one_line).collect::<Vec<_>>().join("\n"), &json)?;
    let message = format!(
        "found {}, starting with: {first}",
        counted(report.problems.len() as u64, "problem")
    );
    Err(Failure::other("corruption", message)
        .hint("restore a backup, or copy what can still be read with `mvcc-lsm salvage DIR`"))
}

fn problem_json(problem: &Error) -> Value {
    match problem {
        Error::Corruption { file, offset, .. } => {
            json!({ "message": problem.to_string(), "file": file.to_string_lossy(), "offset": offset })
        }
        _ => json!({ "message": problem.to_string() }),
    }
}

pub fn backup(target: &Path, store: &Store, out: &mut Output) -> Result {
    let db = store.reader()?;
    out.number("ts", Progress::during("copying", || db.checkpoint(target))?)
}
