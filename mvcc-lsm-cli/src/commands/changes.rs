//! Writes in commit order: `changes` and `export --history`.

use std::time::Duration;

use mini_mvcc_lsm::{Change, ChangeKind, Changes, Db, KeyRange, Keyspace};

use super::read::export_progress;
use super::{STALE_RETRIES, key_range};
use crate::args::RangeArgs;
use crate::failure::{Kind, Result};
use crate::interrupt;
use crate::output::{Output, Row};
use crate::store::Store;
use crate::when::{self, When};

/// How often an idle `--follow` checks that someone is still reading.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub fn list(
    range: &RangeArgs,
    since: &str,
    follow: bool,
    store: &Store,
    out: &mut Output,
) -> Result {
    let range = key_range(range, out)?;
    let db = store.reader()?;
    let keyspace = store.keyspace(&db)?;
    if follow {
        return keep_listing(&db, &keyspace, &range, since, out);
    }
    let since = when::to_read(&db, &keyspace, Some(since), out)?;
    out.begin_list();
    keyspace.changes(range, since)?.try_for_each(|change| {
        interrupt::check()?;
        out.row(&row_of(&change?)?)
    })
}

/// Follows the writer, and picks the feed up again whenever a compaction takes a file from under it.
fn keep_listing(
    db: &Db,
    keyspace: &Keyspace,
    range: &KeyRange,
    since: &str,
    out: &mut Output,
) -> Result {
    let (mut since, after) = when::to_follow(db, keyspace, since, out)?;
    let mut retries = 0..STALE_RETRIES;
    loop {
        let mut feed = keyspace.changes(range, since)?;
        let mut between_commits = true;
        let Err(failure) = follow(&mut feed, after, &mut between_commits, out);
        if feed.position() > since {
            (since, retries) = (feed.position(), 0..STALE_RETRIES);
        }
        if failure.kind != Kind::Stale || !between_commits || retries.next().is_none() {
            return Err(failure);
        }
        db.refresh()?;
    }
}

fn follow(
    feed: &mut Changes,
    after: When,
    between_commits: &mut bool,
    out: &mut Output,
) -> Result<std::convert::Infallible> {
    loop {
        for change in feed.by_ref() {
            let change = change?;
            if after.precedes(change.ts, change.time) {
                out.row(&row_of(&change)?)?;
            }
            *between_commits = change.ends_commit;
        }
        out.flush()?;
        out.check_reader()?;
        feed.wait(POLL_INTERVAL)?;
    }
}

pub fn export(range: &RangeArgs, at: Option<&str>, store: &Store, out: &mut Output) -> Result {
    let range = key_range(range, out)?;
    let db = store.reader()?;
    let keyspace = store.keyspace(&db)?;
    let last = when::to_read(&db, &keyspace, at, out)?;
    let floor = keyspace.oldest_ts().min(last);
    let base = keyspace.snapshot_at(floor)?;
    let feed = (floor < last).then(|| keyspace.changes(&range, floor)).transpose()?;

    let progress = export_progress(out);
    out.begin_list();
    let mut print = |row: &Row<'_>| {
        interrupt::check()?;
        progress.advance(1);
        out.json_row(row)
    };
    if floor > 0 {
        let commit = (floor, db.time_of(floor)?);
        print(&Row::Floor(floor))?;
        for row in base.scan(&range) {
            let (key, value) = &row?;
            print(&Row::Write { commit, key, value: Some(value) })?;
        }
    }
    let mut reached = floor;
    for change in feed.into_iter().flatten() {
        let change = change?;
        if change.ts > last {
            break;
        }
        print(&row_of(&change)?)?;
        reached = change.ts;
    }
    if reached < last {
        print(&Row::Latest((last, db.time_of(last)?)))?;
    }
    Ok(())
}

fn row_of(change: &Change) -> Result<Row<'_>> {
    let commit = (change.ts, change.time);
    match &change.kind {
        ChangeKind::Put { key, value, .. } => Ok(Row::Write { commit, key, value: Some(value) }),
        ChangeKind::Delete { key, .. } => Ok(Row::Write { commit, key, value: None }),
        ChangeKind::DeleteRange { range, .. } => Ok(Row::RangeDelete { commit, range }),
        ChangeKind::DropKeyspace => Ok(Row::DropKeyspace { commit, name: &change.keyspace }),
        _ => Err(super::past::unknown_kind_of_write()),
    }
}
