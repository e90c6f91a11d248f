//! `changes`: writes in commit order.

use std::time::Duration;

use mini_mvcc_lsm::{Change, ChangeKind, Changes};

use super::STALE_RETRIES;
use super::bounds::note_on_moments;
use super::scope::Scope;
use crate::args::ScopeArgs;
use crate::failure::{Kind, Result};
use crate::interrupt;
use crate::output::{Output, Row};
use crate::store::Store;
use crate::when::{self, When};

/// How often an idle `--follow` checks that someone is still reading.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub fn list(
    args: &ScopeArgs,
    since: &str,
    follow: bool,
    store: &Store,
    out: &mut Output,
) -> Result {
    let scope = Scope::to_read(args, store, out)?;
    note_on_moments(args, &scope, "the list runs from --since to the latest commit", out)?;
    if follow {
        scope.note_left_out("feed", out)?;
        return keep_listing(&scope, since, out);
    }
    let since = scope.moment_to_read(Some(since), out)?.ts;
    out.begin_list();
    let mut between_commits = true;
    for change in scope.changes(since)? {
        interrupt::check()?;
        let change = change?;
        print(&change, between_commits, &scope, out)?;
        between_commits = change.ends_commit;
    }
    scope.note_left_out("list", out)
}

/// Follows the writer, and picks the feed up again whenever a compaction takes a file from under it.
fn keep_listing(scope: &Scope, since: &str, out: &mut Output) -> Result {
    let (mut since, after) = when::to_follow(&scope.db, &scope.shortest, since, out)?;
    let mut retries = 0..STALE_RETRIES;
    loop {
        let mut feed = scope.changes(since)?;
        let mut between_commits = true;
        let Err(failure) = follow(&mut feed, scope, after, &mut between_commits, out);
        if feed.position() > since {
            (since, retries) = (feed.position(), 0..STALE_RETRIES);
        }
        if failure.kind != Kind::Stale || !between_commits || retries.next().is_none() {
            return Err(failure);
        }
        scope.db.refresh()?;
    }
}

fn follow(
    feed: &mut Changes,
    scope: &Scope,
    after: When,
    between_commits: &mut bool,
    out: &mut Output,
) -> Result<std::convert::Infallible> {
    loop {
        for change in feed.by_ref() {
            let change = change?;
            if after.precedes(change.ts, change.time) {
                print(&change, *between_commits, scope, out)?;
            }
            *between_commits = change.ends_commit;
        }
        out.flush()?;
        out.check_reader()?;
        feed.wait(POLL_INTERVAL)?;
    }
}

fn print(change: &Change, is_first: bool, scope: &Scope, out: &mut Output) -> Result {
    let (keyspace, row) = (scope.label(&change.keyspace), row_of(change)?);
    let message = change.message.as_deref().filter(|_| is_first);
    if out.notation.json {
        out.json_row_in(keyspace, message, &row)
    } else {
        out.row_in(keyspace, &row)
    }
}

pub fn row_of(change: &Change) -> Result<Row<'_>> {
    let commit = (change.ts, change.time);
    match &change.kind {
        ChangeKind::Put { key, value, expires_at, .. } => {
            Ok(Row::Write { commit, key, value: Some(value), expires: *expires_at })
        }
        ChangeKind::Delete { key, .. } => {
            Ok(Row::Write { commit, key, value: None, expires: None })
        }
        ChangeKind::DeleteRange { range, .. } => Ok(Row::RangeDelete { commit, range }),
        ChangeKind::DropKeyspace => Ok(Row::DropKeyspace { commit, name: &change.keyspace }),
        _ => Err(super::past::unknown_kind_of_write()),
    }
}
