//! Telling the user how to take back a commit that may have done more than was meant.

use mini_mvcc_lsm::{Db, Keyspace, Retention, Timestamp};

use crate::failure::Result;
use crate::output::Output;
use crate::store::Store;
use crate::text::shell_flag;

/// Prints the `revert` that restores the keys under `prefix` in `keyspaces` to timestamp `before`.
pub fn hint(
    db: &Db,
    keyspaces: &[Keyspace],
    prefix: &[u8],
    before: Timestamp,
    store: &Store,
    out: &mut Output,
) -> Result {
    let (scope, covered) = match keyspaces {
        [keyspace] => (store.keyspace_flag(keyspace.name()), keyspaces.to_vec()),
        _ => (" --all-keyspaces".to_owned(), db.keyspaces()),
    };
    let range = match str::from_utf8(prefix) {
        Ok("") => String::new(),
        Ok(text) if !out.notation.hex && !text.contains(char::is_control) => {
            format!(" {}", shell_flag("prefix", text))
        }
        _ => format!(" --hex --prefix {}", hex::encode(prefix)),
    };
    let command = store.command(&format!("revert --at {before}{range}{scope}"));
    let keeps_nothing = |keyspace: &Keyspace| {
        matches!(keyspace.retention(), Retention::None | Retention::Timestamps(0))
    };
    out.hint(match covered.iter().any(keeps_nothing) {
        true => format!(
            "the retention keeps no history, so it may be too late to undo this with {command}"
        ),
        false => format!("to undo this, run {command}"),
    })
}
