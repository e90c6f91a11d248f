//! Telling the user how to take back a commit that may have done more than was meant.

use mini_mvcc_lsm::{Db, KeyRange, Keyspace, Retention, Timestamp};

use crate::failure::Result;
use crate::output::Output;
use crate::store::Store;
use crate::text::shell_flag;

/// Prints the `revert` that restores `range` of `keyspaces` to timestamp `before`.
pub fn hint(
    db: &Db,
    keyspaces: &[Keyspace],
    range: &KeyRange,
    before: Timestamp,
    store: &Store,
    out: &mut Output,
) -> Result {
    let (scope, covered) = match keyspaces {
        [keyspace] => (store.keyspace_flag(keyspace.name()), keyspaces.to_vec()),
        _ => (" --all-keyspaces".to_owned(), db.keyspaces()),
    };
    let range = range_flags(range, out.notation.hex);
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

/// The flags that choose `range`, each after a space.
fn range_flags(range: &KeyRange, wants_hex: bool) -> String {
    let (start, end) = (range.start(), range.end());
    let is_a_prefix = KeyRange::prefix(start).end() == end;
    let flags = [
        (!start.is_empty()).then_some((if is_a_prefix { "prefix" } else { "from" }, start)),
        end.filter(|_| !is_a_prefix).map(|end| ("to", end)),
    ];
    let flags = || flags.into_iter().flatten();
    let as_text = flags().map(|(flag, key)| {
        let text = str::from_utf8(key).ok();
        let text = text.filter(|text| !wants_hex && !text.contains(char::is_control))?;
        Some(format!(" {}", shell_flag(flag, text)))
    });
    as_text.collect::<Option<String>>().unwrap_or_else(|| {
        let in_hex = flags().map(|(flag, key)| format!(" --{flag} {}", hex::encode(key)));
        format!(" --hex{}", String::from_iter(in_hex))
    })
}
