//! `keyspaces` and `drop-keyspace`.

use mini_mvcc_lsm::Keyspace;

use crate::failure::Result;
use crate::keyspaces::find;
use crate::output::{Output, Row};
use crate::store::Store;
use crate::text::UNLOGGED_MESSAGE;

pub fn list(store: &Store, out: &mut Output) -> Result {
    let keyspaces = store.reader()?.keyspaces();
    out.begin_list();
    keyspaces.iter().try_for_each(|keyspace| out.row(&Row::Keyspace(keyspace.name())))
}

pub fn drop(name: &str, message: &str, store: &mut Store, out: &mut Output) -> Result {
    Keyspace::check_name(name)?;
    let db = store.writer()?;
    find(&db, name).map_err(|failure| failure.hint("nothing was dropped; check the spelling"))?;
    let ts = db.drop_keyspace_with_message(name, message)?;
    store.reclaim_at_close();
    out.number("ts", ts)?;
    if !message.is_empty() {
        out.note(format!("{UNLOGGED_MESSAGE}; `changes --all-keyspaces --json` does"))?;
    }
    Ok(())
}
