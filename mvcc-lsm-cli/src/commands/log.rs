//! `log`: commits, newest first.

use super::bounds::note_on_moments;
use super::scope::Scope;
use crate::args::ScopeArgs;
use crate::failure::Result;
use crate::interrupt;
use crate::output::{Output, Row};
use crate::store::Store;
use crate::text::in_keyspace;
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
                let keyspace = in_keyspace(scope.shortest.name());
                out.note(format!("the history{keyspace} up to timestamp {oldest} is no longer kept, so the log ends there"))?;
                break;
            }
            _ => break,
        }
    }
    scope.note_left_out("log", out)
}
