//! `log`: commits, newest first.

use mini_mvcc_lsm::Timestamp;

use super::bounds::note_on_moments;
use super::scope::Scope;
use crate::args::ScopeArgs;
use crate::failure::Result;
use crate::interrupt;
use crate::output::{Output, Row};
use crate::store::Store;
use crate::text::{in_keyspace, quoted};
use crate::when::{self, When};

pub fn list(
    args: &ScopeArgs,
    limit: Option<usize>,
    since: Option<&str>,
    store: &Store,
    out: &mut Output,
) -> Result {
    let scope = Scope::to_read(args, store, out)?;
    note_on_moments(args, &scope, "--since WHEN lists the commits after a moment", out)?;
    let since = since
        .map_or(Ok(When::Timestamp(0)), |since| when::to_compare_with(&scope.db, since, out))?;
    let mut log = scope.db.log_in(scope.ranges())?;
    let oldest = log.oldest_ts();
    out.begin_list();
    for _ in 0..limit.unwrap_or(usize::MAX) {
        interrupt::check()?;
        match log.next().transpose()? {
            Some(entry) if since.precedes(entry.ts, entry.time) => out.row(&Row::Commit(&entry))?,
            None if oldest > 0 && since.precedes(oldest, scope.db.time_of(oldest)?) => {
                out.note(note_on_the_end(&scope, oldest))?;
                break;
            }
            _ => break,
        }
    }
    scope.note_left_out("log", out)
}

/// The state at `oldest` can still be read, but not what its commit changed.
fn note_on_the_end(scope: &Scope, oldest: Timestamp) -> String {
    let place = in_keyspace(scope.shortest.name());
    let longest = scope.keyspaces.iter().min_by_key(|keyspace| keyspace.oldest_ts());
    let way_on = longest.filter(|keyspace| keyspace.oldest_ts() < oldest).map(|keyspace| {
        format!("; with --keyspace, the log of {} goes further back", quoted(keyspace.name()))
    });
    format!(
        "commits up to {oldest} can no longer be listed, because older history{place} was given up{}",
        way_on.unwrap_or_default()
    )
}
