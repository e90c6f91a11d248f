//! `stats`.

use anstyle::{AnsiColor, Style};
use mini_mvcc_lsm::{
    Db, ReaderInfo, ReaderKind, Retention, Space, Stats, Timestamp, WatermarkHolder,
};
use serde_json::{Value, json};

use super::retention::retention_text;
use crate::clock::future_commits_note;
use crate::failure::Result;
use crate::output::Output;
use crate::store::Store;
use crate::text::{counted, duration_text, size_text, time_text};

const BAR_CELLS: u64 = 24;
const HEADING: Style = Style::new().bold();

pub fn show(store: &Store, out: &mut Output) -> Result {
    let db = store.reader()?;
    let space = db.space()?;
    let stats = db.stats();
    let mut sections = vec![history(&db, &stats)?, contents(&stats, &space), levels(&stats)];
    // The counters are those of this process, so they say something only in the shell.
    let is_writer = store.is_open_for_writing();
    if is_writer {
        sections.push(activity(&stats));
    }
    let sections: Vec<_> = sections.iter().map(|lines| lines.join("\n")).collect();
    out.report(sections.join("\n\n"), &as_json(&stats, &space, db.pins().len(), is_writer))
}

fn history(db: &Db, stats: &Stats) -> Result<Vec<String>> {
    let dated = |ts: Timestamp| -> Result<String> {
        Ok(db
            .time_of(ts)?
            .and_then(time_text)
            .map_or_else(|| ts.to_string(), |time| format!("{ts} ({time})")))
    };
    let retention = match stats.retention {
        Retention::Timestamps(count) => format!("the last {}", counted(count, "timestamp")),
        other => retention_text(other),
    };
    let holder = match &stats.watermark_holder {
        WatermarkHolder::Pin(name) => format!("the pin \"{name}\""),
        WatermarkHolder::Reader(reader) => reader_text(reader),
        _ => "the retention".to_owned(),
    };
    let mut lines = vec![
        format!("{HEADING}History{HEADING:#}"),
        format!("  latest     {}", dated(stats.latest_ts)?),
        format!("  oldest     {}", dated(stats.oldest_ts)?),
        format!("  retention  {retention}"),
        format!("  pins       {}", db.pins().len()),
        format!("  watermark  {}, held by {holder}", stats.watermark),
    ];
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
    vec![
        format!(
            "{HEADING}Space{HEADING:#}: {}, {} on disk; shares are estimates",
            counted(stats.versions, "version"),
            size_text(stats.disk_bytes)
        ),
        share("live data", space.live_bytes, AnsiColor::Green),
        share("history", space.history_bytes, AnsiColor::Cyan),
        share("garbage", space.garbage_bytes, AnsiColor::Yellow),
    ]
}

fn levels(stats: &Stats) -> Vec<String> {
    let largest = stats.levels.iter().map(|level| level.bytes).fold(stats.wal_bytes, u64::max);
    let line = |label: &str, bytes: u64, detail: &str| {
        format!(
            "  {label:<10} {} {:>10}  {detail}",
            bar(bytes, largest, AnsiColor::Blue),
            size_text(bytes)
        )
        .trim_end()
        .to_owned()
    };
    let mut lines = vec![
        format!("{HEADING}Levels{HEADING:#}: {}", strategy(stats)),
        line("log", stats.wal_bytes, ""),
    ];
    for level in stats.levels.iter().filter(|level| level.tables > 0) {
        let detail =
            format!("{}, {}", counted(level.tables, "table"), counted(level.versions, "version"));
        lines.push(line(&format!("level {}", level.level), level.bytes, &detail));
    }
    lines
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

fn strategy(stats: &Stats) -> String {
    format!("{:?}", stats.strategy).to_lowercase()
}

fn reader_kind(reader: &ReaderInfo) -> &'static str {
    match reader.kind {
        ReaderKind::Transaction => "transaction",
        ReaderKind::Snapshot => "snapshot",
        ReaderKind::Feed => "feed",
        _ => "scan",
    }
}

fn reader_text(reader: &ReaderInfo) -> String {
    format!(
        "a {} open for {}",
        reader_kind(reader),
        duration_text(std::time::Duration::from_secs(reader.age.as_secs()))
    )
}

fn as_json(stats: &Stats, space: &Space, pins: usize, is_writer: bool) -> Value {
    let own = |count: u64| is_writer.then_some(count);
    let reader = |reader: &ReaderInfo| json!({ "kind": reader_kind(reader), "ts": reader.ts, "age_seconds": reader.age.as_secs_f64() });
    let holder = match &stats.watermark_holder {
        WatermarkHolder::Pin(name) => json!({ "kind": "pin", "name": name }),
        WatermarkHolder::Reader(holder) => reader(holder),
        _ => json!({ "kind": "retention" }),
    };
    let levels = stats.levels.iter().map(|level| {
        json!({ "level": level.level, "runs": level.runs, "tables": level.tables, "bytes": level.bytes, "versions": level.versions })
    });
    json!({
        "latest_ts": stats.latest_ts,
        "oldest_ts": stats.oldest_ts,
        "watermark": stats.watermark,
        "watermark_holder": holder,
        "retention": retention_text(stats.retention),
        "future_dated_seconds": stats.future_dated_by.map(|lead| lead.as_secs()),
        "pins": pins,
        "versions": stats.versions,
        "range_deletes": stats.range_deletes,
        "disk_bytes": stats.disk_bytes,
        "wal_bytes": stats.wal_bytes,
        "live_bytes": space.live_bytes,
        "history_bytes": space.history_bytes,
        "garbage_bytes": space.garbage_bytes,
        "strategy": strategy(stats),
        "levels": levels.collect::<Value>(),
        "open_transactions": own(stats.open_transactions),
        "oldest_reader": stats.oldest_reader.as_ref().filter(|_| is_writer).map(reader),
        "commits": own(stats.commits),
        "conflicts": own(stats.conflicts),
        "lock_waits": own(stats.lock_waits),
        "deadlocks": own(stats.deadlocks),
    })
}
