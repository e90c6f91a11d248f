//! `salvage`, and its account of what is lost.

use std::path::Path;

use mini_mvcc_lsm::{Error, Keyspace, Loss, Options};
use serde_json::{Value, json};

use super::shown;
use crate::failure::{Result, is_in_a_value_file};
use crate::output::{Output, Progress, bytes_field};
use crate::store::Store;
use crate::text::{DEFAULT_KEYSPACE, counted, one_line, quoted, quoted_names};

/// How many lost values the text names. One missing file can take thousands.
const MOST_VALUES: usize = 10;
/// A loss is joined only to one of the first so many, which keeps a long report linear.
const MOST_COMPARED: usize = 256;

pub fn run(target: &Path, store: &Store, out: &mut Output) -> Result {
    let report =
        Progress::during("salvaging", || Options::new().salvage(store.directory(), target));
    let report = report.map_err(|error| store.explain(error))?;
    let mut lines = vec![format!(
        "copied {}, up to timestamp {}",
        counted(report.versions, "version"),
        report.latest_ts
    )];
    let losses = joined(&report.losses);
    let (values, others): (Vec<_>, Vec<_>) =
        losses.iter().partition(|(loss, _)| is_one_value(loss));
    let (named, unnamed) = values.split_at(values.len().min(MOST_VALUES));
    lines.extend(others.iter().chain(named).map(|loss| loss_text(loss, out)));
    if !unnamed.is_empty() {
        let count = counted(unnamed.len() as u64, "more large value");
        lines.push(format!("and {count}; a salvage with --json lists every key"));
    }
    if report.losses.is_empty() {
        lines.push("nothing was lost".to_owned());
    }
    let losses: Value = losses.iter().map(|loss| loss_json(loss, out)).collect();
    out.report(
        lines.join("\n"),
        &json!({ "versions": report.versions, "latest_ts": report.latest_ts, "losses": losses }),
    )?;
    if report.losses.iter().any(is_of_the_manifest) {
        out.note(
            "the pins were lost with the manifest, and so were the messages and times of all commits up to the last flush",
        )?;
        note_new_names(target, out)
    } else if report.losses.iter().any(may_be_of_messages) {
        out.note(
            "a damaged table with no writes in it may have held commit messages, and the copy lacks those; `log` on the copy shows which are left",
        )
    } else {
        Ok(())
    }
}

/// A loss, and the text of each of its causes.
type Caused = (Loss, Vec<String>);

/// The present and the history of the same keys lie in different tables, but are one loss to the user.
fn joined(losses: &[Loss]) -> Vec<Caused> {
    let takes_in = |outer: &Loss, inner: &Loss| {
        outer.keyspace == inner.keyspace
            && outer.keys.start() <= inner.keys.start()
            && outer.keys.end().zip(inner.keys.end()).is_some_and(|(outer, inner)| inner <= outer)
            && outer.first_ts <= inner.last_ts
            && inner.first_ts <= outer.last_ts
    };
    let mut joined: Vec<Caused> = Vec::new();
    for loss in losses {
        let earlier = joined.iter_mut().take(MOST_COMPARED);
        let mut outer = earlier.filter(|_| !loss.keys.is_empty() && !is_one_value(loss));
        match outer.find(|(outer, _)| takes_in(outer, loss)) {
            Some((outer, causes)) => {
                outer.first_ts = outer.first_ts.min(loss.first_ts);
                outer.last_ts = outer.last_ts.max(loss.last_ts);
                causes.push(loss.cause.to_string());
            }
            None => joined.push((loss.clone(), vec![loss.cause.to_string()])),
        }
    }
    joined
}

fn is_of_the_manifest(loss: &Loss) -> bool {
    matches!(&loss.cause, Error::Corruption { file, .. } if file.ends_with("MANIFEST"))
}

/// The report does not tell a table of messages from the others that hold no keys.
fn may_be_of_messages(loss: &Loss) -> bool {
    loss.keys.is_empty()
}

/// Only the manifest has the names of the keyspaces, so without it they get numbers.
fn note_new_names(copy: &Path, out: &mut Output) -> Result {
    let mut renamed = Options::new().read_only(true).open(copy)?.keyspaces();
    renamed.retain(|keyspace| keyspace.name() != DEFAULT_KEYSPACE);
    if renamed.is_empty() {
        return Ok(());
    }
    out.note(format!(
        "the names of the keyspaces were lost with the manifest; in the copy they are {}, numbered in order of creation. \
         To name one again, pipe `export --keyspace` of it into `import - --keyspace` with its old name",
        quoted_names(renamed.iter().map(Keyspace::name))
    ))
}

fn is_one_value(loss: &Loss) -> bool {
    is_in_a_value_file(&loss.cause) && loss.keys.end().is_some()
}

fn loss_text((loss, causes): &Caused, out: &Output) -> String {
    format!("{}\n  because {}", summary(loss, out), one_line(causes.join("; and ")))
}

fn summary(loss: &Loss, out: &Output) -> String {
    if loss.keys.is_empty() {
        return "no write is missing here, only commit times or bytes that hold no data".to_owned();
    }
    let keys = match (loss.keys.start(), loss.keys.end()) {
        ([], None) => "any key".to_owned(),
        (start, None) => format!("keys from {} on", shown(start, out)),
        (start, Some(end)) => match end.strip_suffix(&[0]) {
            Some(last) if last == start => format!("the key {}", shown(start, out)),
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

fn loss_json((loss, causes): &Caused, out: &Output) -> Value {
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
        "cause": causes.join("; and "),
    })
}
