//! `verify`, `backup` and `salvage`.

use std::path::Path;

use mini_mvcc_lsm::{Error, Loss, Options};
use serde_json::{Value, json};

use super::shown;
use crate::failure::{Failure, Result};
use crate::output::{Output, Progress, bytes_field};
use crate::store::Store;
use crate::text::{counted, one_line, quoted, size_text};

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

pub fn salvage(target: &Path, store: &Store, out: &mut Output) -> Result {
    let report =
        Progress::during("salvaging", || Options::new().salvage(store.directory(), target));
    let report = report.map_err(|error| store.explain(error))?;
    let mut lines = vec![format!(
        "copied {}, up to timestamp {}",
        counted(report.versions, "version"),
        report.latest_ts
    )];
    lines.extend(report.losses.iter().map(|loss| loss_text(loss, out)));
    if report.losses.is_empty() {
        lines.push("nothing was lost".to_owned());
    }
    let losses: Value = report.losses.iter().map(|loss| loss_json(loss, out)).collect();
    out.report(
        lines.join("\n"),
        &json!({ "versions": report.versions, "latest_ts": report.latest_ts, "losses": losses }),
    )
}

fn loss_text(loss: &Loss, out: &Output) -> String {
    format!("{}\n  because {}", summary(loss, out), one_line(&loss.cause))
}

fn summary(loss: &Loss, out: &Output) -> String {
    if loss.keys.is_empty() {
        return "no write is missing here, only commit times or bytes that hold no data".to_owned();
    }
    let keys = match (loss.keys.start(), loss.keys.end()) {
        ([], None) => "any key".to_owned(),
        (start, None) => format!("keys from {} on", shown(start, out)),
        (start, Some(end)) => match end.strip_suffix(&[0]) {
            Some(last) => format!("keys from {} through {}", shown(start, out), shown(last, out)),
            None => format!("keys from {} and below {}", shown(start, out), shown(end, out)),
        },
    };
    let timestamps = match loss.last_ts {
        u64::MAX => format!("from {} on", loss.first_ts),
        last => format!("{} to {last}", loss.first_ts),
    };
    let keyspace = match &loss.keyspace {
        Some(name) => format!("keyspace {}", quoted(name)),
        None => "any keyspace".to_owned(),
    };
    format!("may be missing or stale: {keys} in {keyspace}, timestamps {timestamps}")
}

fn loss_json(loss: &Loss, out: &Output) -> Value {
    let hex = out.notation.hex;
    let start = Some(loss.keys.start()).filter(|start| !start.is_empty() || loss.keys.is_empty());
    let ((from, start), (to, end)) =
        (bytes_field("from", start, hex), bytes_field("to", loss.keys.end(), hex));
    json!({
        "keyspace": loss.keyspace,
        from: start,
        to: end,
        "first_ts": loss.first_ts,
        "last_ts": Some(loss.last_ts).filter(|&ts| ts != u64::MAX),
        "message": summary(loss, out),
        "cause": loss.cause.to_string(),
    })
}
