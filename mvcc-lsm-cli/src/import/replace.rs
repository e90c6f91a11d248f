//! What to tell the user about the keys that `--replace` deletes.

use super::comparison::Comparison;
use super::targets::Target;
use crate::text::{DEFAULT_KEYSPACE, counted, grouped, quoted_names};

/// Names the keyspaces that are left with no keys under `prefix`.
pub fn note_on_emptied(
    comparison: &Comparison,
    targets: &[Target],
    prefix: &[u8],
) -> Option<String> {
    let emptied = targets.iter().zip(&comparison.tallies);
    let emptied = emptied.filter(|(_, tally)| tally.stored() > 0 && !tally.has_values);
    let keyspaces = named(&Vec::from_iter(emptied.map(|(target, _)| target.name.as_str())))?;
    let part = if prefix.is_empty() { "" } else { "the prefix in " };
    Some(format!("--replace emptied {part}{keyspaces}, for which the file has no values"))
}

/// On the keyspaces that lose most of the keys that they had under `prefix`.
pub fn warning(comparison: &Comparison, targets: &[Target], prefix: &[u8]) -> Option<String> {
    let (mut names, mut deleted, mut stored) = (Vec::new(), 0, 0);
    for (target, tally) in targets.iter().zip(&comparison.tallies) {
        if tally.deleted > tally.stored() / 2 {
            names.push(target.name.as_str());
            (deleted, stored) = (deleted + tally.deleted, stored + tally.stored());
        }
    }
    let keyspaces = named(&names)?;
    let place =
        if names == [DEFAULT_KEYSPACE] { String::new() } else { format!(" in {keyspaces}") };
    let cause = match prefix {
        [] => "; without --prefix it replaces all of a keyspace, and so other tables too",
        _ => " under the prefix",
    };
    let (deleted, stored) = (grouped(deleted), counted(stored, "key"));
    Some(format!("--replace deletes {deleted} of {stored}{place}{cause}"))
}

fn named(keyspaces: &[&str]) -> Option<String> {
    let noun = if keyspaces.len() == 1 { "keyspace" } else { "keyspaces" };
    (!keyspaces.is_empty()).then(|| format!("the {noun} {}", quoted_names(keyspaces)))
}
