//! Several keyspaces in one database.

mod commits;
mod cost;
mod dropping;
mod past;

use mini_mvcc_lsm::{Change, ChangeKind, Db, Keyspace, Result};

fn two(db: &Db) -> (Keyspace, Keyspace) {
    (db.keyspace("a").unwrap(), db.keyspace("b").unwrap())
}

fn names(db: &Db) -> Vec<String> {
    db.keyspaces().iter().map(|keyspace| keyspace.name().to_owned()).collect()
}

/// Changes as `1:a:put`, with a `.` after the last of each commit.
fn summary(changes: impl Iterator<Item = Result<Change>>) -> String {
    let describe = |change: Change| {
        let kind = match change.kind {
            ChangeKind::Put { .. } => "put",
            ChangeKind::Delete { .. } => "delete",
            ChangeKind::DeleteRange { .. } => "range",
            _ => "drop",
        };
        format!(
            "{}:{}:{kind}{}",
            change.ts,
            change.keyspace,
            if change.ends_commit { "." } else { "" }
        )
    };
    changes.map(Result::unwrap).map(describe).collect::<Vec<_>>().join(" ")
}
