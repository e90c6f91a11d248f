//! `stats`, and its text for people.

mod json;

use anstyle::{AnsiColor, Style};
use mini_mvcc_lsm::{
    Db, KeyspaceStats, LevelStats, ReaderInfo, Retention, Space, Stats, Timestamp, WatermarkHolder,
};

use super::retention::retention_text;
use crate::clock::future_commits_note;
use crate::failure::Result;
use crate::output::Output;
use crate::store::Store;
use crate::text::{counted, duration_text, escaped, quoted, size_text, time_text};
use json::{reader_kind, strategy};

const BAR_CELLS: u64 = 24;
const HEADING: Style = Style::new().bold();

pub fn show(store: &Store, out: &mut Output) -> Result {
    let db = store.reader()?;
    if store.selected().is_some() {
        return show_keyspace(&db, &store.keyspace(&db)?.stats()?, out);
    }
    let space = db.space()?;
    let stats = db.stats();
    let mut sections = vec![
        history(&db, &stats)?,
        contents(&stats, &space),
        levels(&strategy(&stats), ("log", stats.wal_bytes), &stats.levels),
    ];
    if stats.keyspaces.len() > 1 {
        sections.push(keyspaces(&stats.keyspaces));
    }
    // The counters are those of this process, so they say something only in the shell.
    let is_writer = store.is_open_for_writing();
    if is_writer {
        sections.push(activity(&stats));
    }
    out.report(joined(&sections), &json::database(&stats, &space, db.pins().len(), is_writer))
}

fn show_keyspace(db: &Db, stats: &KeyspaceStats, out: &mut Output) -> Result {
    let summary = vec![
        format!("{HEADING}Keyspace {}{HEADING:#}", quoted(&stats.name)),
        format!("  latest     {}", dated(db, db.latest_ts())?),
        format!("  oldest     {}", dated(db, stats.oldest_ts)?),
        format!("  retention  {}", keyspace_retention(stats)),
        format!("  size       {}, {}", keyspace_size(stats), counted(stats.versions, "version")),
    ];
    let levels = levels(&strategy(&db.stats()), ("memory", stats.memtable_bytes), &stats.levels);
    let mut json = json::keyspace(stats);
    json["latest_ts"] = db.latest_ts().into();
    out.report(joined(&[summary, levels]), &json)
}

fn joined(sections: &[Vec<String>]) -> String {
    sections.iter().map(|lines| lines.join("\n")).collect::<Vec<_>>().join("\n\n")
}

fn dated(db: &Db, ts: Timestamp) -> Result<String> {
    let time = db.time_of(ts)?.and_then(time_text);
    Ok(time.map_or_else(|| ts.to_string(), |time| format!("{ts} ({time})")))
}

fn retention_in_words(retention: Retention) -> String {
    match retention {
        Retention::Timestamps(count) => format!("the last {}", counted(count, "timestamp")),
        other => retention_text(other),
    }
}

fn history(db: &Db, stats: &Stats) -> Result<Vec<String>> {
    let holder = match &stats.watermark_holder {
        WatermarkHolder::Pin(name) => format!("the pin \"{name}\""),
        WatermarkHolder::Reader(reader) => reader_text(reader),
        _ => "the retention".to_owned(),
    };
    let mut lines = vec![
        format!("{HEADING}History{HEADING:#}"),
        format!("  latest     {}", dated(db, stats.latest_ts)?),
        format!("  oldest     {}", dated(db, stats.oldest_ts)?),
        format!("  retention  {}", retention_in_words(stats.retention)),
        format!("  pins       {}", db.pins().len()),
        format!("  watermark  {}, held by {holder}", stats.watermark),
    ];
    if !stats.expiry_commits {
        lines.push("  expiry     makes no commits of its own".to_owned());
    }
    lines.extend(future_commits_note(db).map(|note| format!("  warning    {note}")));
    Ok(lines)
}

fn contents(stats: &Stats, space: &Space) -> Vec<String> {
    let total = space.live_bytes + space.history_bytes + space.garbage_bytes;
    let share = |label: &str, bytes: u64, colour| {
        let percent = (bytes as f64 * 100.0 / total.max(1) as f64).round();
        format!(
            "  {label:<10} {} {:>10}  {percent:>3}%",
            bar(bytes, total, colour),
            size_text(bytes)
        )
    };
    let mut lines = vec![
        format!(
            "{HEADING}Space{HEADING:#}: {}, {} on disk; shares are estimates",
            counted(stats.versions, "version"),
            size_text(stats.disk_bytes)
        ),
        share("live data", space.live_bytes, AnsiColor::Green),
        share("history", space.history_bytes, AnsiColor::Cyan),
        share("garbage", space.garbage_bytes, AnsiColor::Yellow),
    ];
    if stats.value_file_bytes > 0 {
        let size = size_text(stats.value_file_bytes);
        lines.push(format!(
            "  {size} of the disk space is in value files, which hold the large values"
        ));
    }
    lines
}

/// `recent` is the label and the size of what is not yet in a table.
fn levels(strategy: &str, recent: (&str, u64), levels: &[LevelStats]) -> Vec<String> {
    let largest = levels.iter().map(|level| level.bytes).fold(recent.1, u64::max);
    let line = |label: &str, bytes: u64, detail: &str| {
        format!(
            "  {label:<10} {} {:>10}  {detail}",
            bar(bytes, largest, AnsiColor::Blue),
            size_text(bytes)
        )
        .trim_end()
        .to_owned()
    };
    let mut lines =
        vec![format!("{HEADING}Levels{HEADING:#}: {strategy}"), line(recent.0, recent.1, "")];
    for level in levels.iter().filter(|level| level.tables > 0) {
        let detail =
            format!("{}, {}", counted(level.tables, "table"), counted(level.versions, "version"));
        lines.push(line(&format!("level {}", level.level), level.bytes, &detail));
    }
    lines
}

fn keyspaces(keyspaces: &[KeyspaceStats]) -> Vec<String> {
    /// A longer name pushes its own line out, and not all the others.
    const WIDEST_COLUMN: usize = 32;
    let names: Vec<_> = keyspaces.iter().map(|stats| escaped(stats.name.as_bytes(), &[])).collect();
    let width = names.iter().map(|name| name.chars().count()).fold(10, usize::max);
    let width = width.min(WIDEST_COLUMN);
    let lines = names.iter().zip(keyspaces).map(|(name, stats)| {
        let (size, oldest) = (keyspace_size(stats), stats.oldest_ts);
        let retention = keyspace_retention(stats);
        format!("  {name:<width$} {size:>10}  oldest {oldest}, retention {retention}")
    });
    std::iter::once(format!("{HEADING}Keyspaces{HEADING:#}")).chain(lines).collect()
}

fn keyspace_size(stats: &KeyspaceStats) -> String {
    size_text(stats.disk_bytes + stats.memtable_bytes)
}

fn keyspace_retention(stats: &KeyspaceStats) -> String {
    let source = if stats.has_own_retention { "" } else { " (the database's)" };
    format!("{}{source}", retention_in_words(stats.retention))
}

fn activity(stats: &Stats) -> Vec<String> {
    let oldest = stats
        .oldest_reader
        .as_ref()
        .map(|reader| format!("{}, at timestamp {}", reader_text(reader), reader.ts));
    let events = [
        (stats.commits, "commit"),
        (stats.conflicts, "conflict"),
        (stats.lock_waits, "lock wait"),
        (stats.deadlocks, "deadlock"),
    ];
    vec![
        format!("{HEADING}This shell{HEADING:#}"),
        format!("  so far     {}", events.map(|(count, noun)| counted(count, noun)).join(", ")),
        format!("  open       {}", counted(stats.open_transactions, "transaction")),
        format!("  oldest     {}", oldest.as_deref().unwrap_or("no reader")),
    ]
}

/// Anything above nothing fills at least one cell.
fn bar(part: u64, whole: u64, colour: AnsiColor) -> String {
    let cells = (part as f64 / whole.max(1) as f64 * BAR_CELLS as f64).round() as u64;
    let cells = cells.clamp(part.min(1), BAR_CELLS);
    let style = colour.on_default();
    format!(
        "{style}{}{style:#}{}",
        "█".repeat(cells as usize),
        "·".repeat((BAR_CELLS - cells) as usize)
    )
}

fn reader_text(reader: &ReaderInfo) -> String {
    format!(
        "a {} open for {}",
        reader_kind(reader),
        duration_text(std::time::Duration::from_secs(reader.age.as_secs()))
    )
}
