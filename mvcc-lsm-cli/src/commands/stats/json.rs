//! The figures of `stats` for programs.

use mini_mvcc_lsm::{
    KeyspaceStats, LevelStats, ReaderInfo, ReaderKind, Space, Stats, WatermarkHolder,
};
use serde_json::{Value, json};

use crate::commands::retention::retention_text;

pub fn database(stats: &Stats, space: &Space, pins: usize, is_writer: bool) -> Value {
    let own = |count: u64| is_writer.then_some(count);
    let reader = |reader: &ReaderInfo| json!({ "kind": reader_kind(reader), "ts": reader.ts, "age_seconds": reader.age.as_secs_f64() });
    let holder = match &stats.watermark_holder {
        WatermarkHolder::Pin(name) => json!({ "kind": "pin", "name": name }),
        WatermarkHolder::Reader(holder) => reader(holder),
        _ => json!({ "kind": "retention" }),
    };
    json!({
        "latest_ts": stats.latest_ts,
        "oldest_ts": stats.oldest_ts,
        "watermark": stats.watermark,
        "watermark_holder": holder,
        "retention": retention_text(stats.retention),
        "expiry_commits": stats.expiry_commits,
        "future_dated_seconds": stats.future_dated_by.map(|lead| lead.as_secs()),
        "pins": pins,
        "versions": stats.versions,
        "range_deletes": stats.range_deletes,
        "disk_bytes": stats.disk_bytes,
        "wal_bytes": stats.wal_bytes,
        "value_file_bytes": stats.value_file_bytes,
        "live_bytes": space.live_bytes,
        "history_bytes": space.history_bytes,
        "garbage_bytes": space.garbage_bytes,
        "strategy": strategy(stats),
        "levels": stats.levels.iter().map(level).collect::<Value>(),
        "history": level(&stats.history),
        "keyspaces": stats.keyspaces.iter().map(keyspace).collect::<Value>(),
        "open_transactions": own(stats.open_transactions),
        "oldest_reader": stats.oldest_reader.as_ref().filter(|_| is_writer).map(reader),
        "commits": own(stats.commits),
        "value_bytes_written": own(stats.value_bytes_written),
        "conflicts": own(stats.conflicts),
        "lock_waits": own(stats.lock_waits),
        "deadlocks": own(stats.deadlocks),
    })
}

pub fn keyspace(stats: &KeyspaceStats) -> Value {
    json!({
        "name": stats.name,
        "oldest_ts": stats.oldest_ts,
        "retention": retention_text(stats.retention),
        "has_own_retention": stats.has_own_retention,
        "versions": stats.versions,
        "range_deletes": stats.range_deletes,
        "disk_bytes": stats.disk_bytes,
        "memtable_bytes": stats.memtable_bytes,
        "levels": stats.levels.iter().map(level).collect::<Value>(),
        "history": level(&stats.history),
    })
}

fn level(level: &LevelStats) -> Value {
    json!({ "level": level.level, "runs": level.runs, "tables": level.tables, "bytes": level.bytes, "versions": level.versions })
}

pub fn strategy(stats: &Stats) -> String {
    format!("{:?}", stats.strategy).to_lowercase()
}

pub fn reader_kind(reader: &ReaderInfo) -> &'static str {
    match reader.kind {
        ReaderKind::Transaction => "transaction",
        ReaderKind::Snapshot => "snapshot",
        ReaderKind::Feed => "feed",
        _ => "scan",
    }
}
