//! `retention`, `flush`, `compact`, `gc` and `redate`.

use mini_mvcc_lsm::{Db, Retention, Stats};
use serde_json::json;

use crate::failure::Result;
use crate::output::{Output, Progress};
use crate::store::Store;
use crate::text::{duration_text, grouped, size_text};
use crate::when;

pub fn retention(policy: Option<Retention>, store: &mut Store, out: &mut Output) -> Result {
    let db = if policy.is_some() { store.create_or_open() } else { store.reader() }?;
    if let Some(policy) = policy {
        db.set_retention(policy)?;
        store.reclaim_at_close();
    }
    let text = retention_text(db.retention());
    out.report(&text, &json!({ "retention": text }))
}

/// The policy as `retention` takes it.
pub fn retention_text(retention: Retention) -> String {
    match retention {
        Retention::None => "none".to_owned(),
        Retention::Forever => "forever".to_owned(),
        Retention::Timestamps(count) => count.to_string(),
        Retention::Age(age) => duration_text(age),
        other => format!("{other:?}"),
    }
}

pub fn flush(store: &mut Store, out: &mut Output) -> Result {
    let flush = |db: &Db| {
        db.flush()?;
        if db.retention() == Retention::Forever { Ok(()) } else { db.reclaim() }
    };
    before_and_after(&store.writer()?, "flushing", flush, out)
}

pub fn compact(store: &mut Store, out: &mut Output) -> Result {
    before_and_after(&store.writer()?, "compacting", Db::compact, out)
}

pub fn gc(before: &str, store: &mut Store, out: &mut Output) -> Result {
    let db = store.writer()?;
    match when::to_act_on(&db, before, out) {
        Ok(ts) if ts >= db.oldest_ts() => {
            before_and_after(&db, "collecting", |db| db.gc_before(ts), out)
        }
        Err(failure) if failure.code() != "too_old" => Err(failure),
        _ => {
            let stats = db.stats();
            let oldest = stats.oldest_ts;
            out.note(format!(
                "nothing to do: the history before timestamp {oldest} is collected already"
            ))?;
            compare(&stats, &stats, out)
        }
    }
}

pub fn redate(store: &mut Store, out: &mut Output) -> Result {
    let db = store.writer()?;
    let first = db.redate_future_commits()?;
    let last = first.map(|_| db.latest_ts());
    let text = first.zip(last).map_or_else(
        || "no commit is dated in the future".to_owned(),
        |(first, last)| format!("timestamps {first} to {last} are now dated at the present"),
    );
    out.report(text, &json!({ "first_ts": first, "last_ts": last }))
}

fn before_and_after(
    db: &Db,
    task: &str,
    work: impl FnOnce(&Db) -> mini_mvcc_lsm::Result<()>,
    out: &mut Output,
) -> Result {
    let before = db.stats();
    Progress::during(task, || work(db).and_then(|()| db.settle()))?;
    compare(&before, &db.stats(), out)
}

fn compare(before: &Stats, after: &Stats, out: &mut Output) -> Result {
    let text = format!(
        "versions  {} -> {}\nbytes     {} -> {}",
        grouped(before.versions),
        grouped(after.versions),
        size_text(before.disk_bytes),
        size_text(after.disk_bytes)
    );
    let json = json!({
        "versions_before": before.versions,
        "versions_after": after.versions,
        "bytes_before": before.disk_bytes,
        "bytes_after": after.disk_bytes,
        "oldest_ts": after.oldest_ts,
    });
    out.report(text, &json)
}
