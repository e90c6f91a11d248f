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
    find_or_create_all(db, [name], out)?;
    find(db, name)
}

/// The keyspaces of these names, with one note for those that had to be created.
pub fn find_or_create_all<'a>(
    db: &Db,
    names: impl IntoIterator<Item = &'a str>,
    out: &mut Output,
) -> Result<Vec<Keyspace>> {
    let (mut keyspaces, mut created) = (Vec::new(), Vec::new());
    for name in names {
        created.extend(db.find_keyspace(name).is_none().then_some(name));
        keyspaces.push(db.keyspace(name)?);
    }
    if !created.is_empty() {
        let noun = if created.len() == 1 { "keyspace" } else { "keyspaces" };
        let is_first = db.keyspaces().len() == 1 + created.len();
        let warning =
            if is_first { "; release 0.1.0 can no longer open this database" } else { "" };
        out.note(format!("created the {noun} {}{warning}", quoted_names(created)))?;
    }
    Ok(keyspaces)
}
