//! Finding keyspaces by name. A read never creates one, so a mistyped name cannot pass for no data.

use mini_mvcc_lsm::{Db, Keyspace};

use crate::failure::{Failure, Result};
use crate::output::Output;
use crate::text::{quoted, quoted_names};

/// The keyspace of that name, which must exist.
pub fn find(db: &Db, name: &str) -> Result<Keyspace> {
    db.find_keyspace(name).ok_or_else(|| {
        let names = quoted_names(db.keyspaces().iter().map(Keyspace::name));
        let message = format!("there is no keyspace named {}, only {names}", quoted(name));
        Failure::other("no_such_keyspace", message)
            .hint("the first write into a keyspace creates it")
    })
}

/// The keyspace of that name, for a write.
pub fn find_or_create(db: &Db, name: &str, out: &mut Output) -> Result<Keyspace> {
    if let Some(keyspace) = db.find_keyspace(name) {
        return Ok(keyspace);
    }
    let keyspace = db.keyspace(name)?;
    out.note(format!("created the keyspace {}", quoted(name)))?;
    Ok(keyspace)
}
