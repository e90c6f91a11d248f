//! `retention`.

use mini_mvcc_lsm::{Db, Retention};
use serde_json::json;

use crate::args::Policy;
use crate::failure::{Failure, Result};
use crate::keyspaces;
use crate::output::Output;
use crate::store::Store;
use crate::text::{DEFAULT_KEYSPACE, duration_text, quoted_names};

pub fn run(policy: Option<Policy>, store: &mut Store, out: &mut Output) -> Result {
    policy.map(|policy| set(policy, store, out)).transpose()?;
    let keyspace = store.keyspace(&store.reader()?)?;
    let text = retention_text(keyspace.retention());
    let mut json = json!({ "retention": text });
    if keyspace.name() != DEFAULT_KEYSPACE {
        json["has_own_retention"] = keyspace.stats()?.has_own_retention.into();
    }
    out.report(&text, &json)
}

fn set(policy: Policy, store: &mut Store, out: &mut Output) -> Result {
    let retention = match policy {
        Policy::Own(retention) => Some(retention),
        Policy::Inherit if store.keyspace_name() == DEFAULT_KEYSPACE => {
            return Err(Failure::usage("the default keyspace's retention is the database's own")
                .hint("name the keyspace that is to follow it with --keyspace"));
        }
        Policy::Inherit => None,
    };
    // An absent keyspace has no retention of its own to give up.
    let db = if retention.is_some() { store.create_or_open() } else { store.writer() }?;
    let keyspace = match retention {
        Some(_) => keyspaces::find_or_create(&db, store.keyspace_name(), out),
        None => store.keyspace(&db),
    }?;
    keyspace.set_retention(retention)?;
    store.reclaim_at_close();
    if keyspace.name() == DEFAULT_KEYSPACE { note_followers(&db, out) } else { Ok(()) }
}

/// Names the other keyspaces that a change of the database's retention has reached.
fn note_followers(db: &Db, out: &mut Output) -> Result {
    let mut followers = db.stats().keyspaces;
    followers.retain(|keyspace| keyspace.name != DEFAULT_KEYSPACE && !keyspace.has_own_retention);
    if followers.is_empty() {
        return Ok(());
    }
    let names = quoted_names(followers.iter().map(|keyspace| keyspace.name.as_str()));
    out.note(format!("this also holds for the keyspaces with no retention of their own: {names}"))
}

/// The policy as `retention` takes it.
pub fn retention_text(retention: Retention) -> String {
    match retention {
        Retention::None => "none".to_owned(),
        Retention::Forever => "forever".to_owned(),
        Retention::Timestamps(count) => count.to_string(),
        Retention::Age(age) => duration_text(age),
        other => format!("{other:?}"),
    }
}
