//! `flush`, `compact`, `gc` and `redate`.

use mini_mvcc_lsm::{Db, Keyspace, Timestamp};
use serde_json::json;

use crate::failure::Result;
use crate::housekeeping::history_expires;
use crate::output::{Output, Progress};
use crate::store::Store;
use crate::text::{grouped, in_keyspace, size_text};
use crate::when;

/// What is worked on: one keyspace, or else the whole database.
struct Target {
    db: Db,
    keyspace: Option<Keyspace>,
}

struct Size {
    versions: u64,
    bytes: u64,
    oldest_ts: Timestamp,
}

impl Target {
    fn selected(store: &mut Store) -> Result<Self> {
        let db = store.writer()?;
        let keyspace = store.selected().map(|_| store.keyspace(&db)).transpose()?;
        Ok(Self { db, keyspace })
    }

    fn size(&self) -> Result<Size> {
        let (versions, bytes, oldest_ts) = match &self.keyspace {
            Some(keyspace) => {
                let stats = keyspace.stats()?;
                (stats.versions, stats.disk_bytes + stats.memtable_bytes, stats.oldest_ts)
            }
            None => {
                let stats = self.db.stats();
                (stats.versions, stats.disk_bytes, stats.oldest_ts)
            }
        };
        Ok(Size { versions, bytes, oldest_ts })
    }
}

pub fn flush(store: &mut Store, out: &mut Output) -> Result {
    let db = store.writer()?;
    let flush = || {
        db.flush()?;
        if history_expires(&db) { db.reclaim() } else { Ok(()) }
    };
    before_and_after(&Target { db: db.clone(), keyspace: None }, "flushing", flush, out)
}

pub fn compact(store: &mut Store, out: &mut Output) -> Result {
    let target = Target::selected(store)?;
    let compact =
        || target.keyspace.as_ref().map_or_else(|| target.db.compact(), Keyspace::compact);
    before_and_after(&target, "compacting", compact, out)
}

pub fn gc(before: &str, store: &mut Store, out: &mut Output) -> Result {
    let target = Target::selected(store)?;
    let Target { db, keyspace } = &target;
    // There is work as long as any keyspace of the target has the history.
    let mut longest = store.keyspace(db)?;
    if keyspace.is_none() {
        longest = db.keyspaces().into_iter().min_by_key(Keyspace::oldest_ts).unwrap_or(longest);
    }
    match when::to_act_on(db, &longest, before, out) {
        Ok(ts) if ts >= longest.oldest_ts() => {
            let collect = || match keyspace {
                Some(keyspace) => keyspace.gc_before(ts),
                None => db.gc_before(ts),
            };
            before_and_after(&target, "collecting", collect, out)
        }
        Err(failure) if failure.code() != "too_old" => Err(failure),
        _ => {
            let (oldest, place) = (longest.oldest_ts(), in_keyspace(store.keyspace_name()));
            out.note(format!(
                "nothing to do: the history before timestamp {oldest}{place} is collected already"
            ))?;
            let size = target.size()?;
            compare(&size, &size, out)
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
    target: &Target,
    task: &str,
    work: impl FnOnce() -> mini_mvcc_lsm::Result<()>,
    out: &mut Output,
) -> Result {
    let before = target.size()?;
    Progress::during(task, || work().and_then(|()| target.db.settle()))?;
    compare(&before, &target.size()?, out)
}

fn compare(before: &Size, after: &Size, out: &mut Output) -> Result {
    let text = format!(
        "versions  {} -> {}\nbytes     {} -> {}",
        grouped(before.versions),
        grouped(after.versions),
        size_text(before.bytes),
        size_text(after.bytes)
    );
    let json = json!({
        "versions_before": before.versions,
        "versions_after": after.versions,
        "bytes_before": before.bytes,
        "bytes_after": after.bytes,
        "oldest_ts": after.oldest_ts,
    });
    out.report(text, &json)
}
