//! `retention`.

mod effect;

use mini_mvcc_lsm::{Db, Keyspace, Retention};
use serde_json::json;

use crate::args::Policy;
use crate::failure::{Failure, Result};
use crate::keyspaces;
use crate::output::Output;
use crate::store::Store;
use crate::text::{DEFAULT_KEYSPACE, duration_text, quoted_names};

pub fn run(policy: Option<Policy>, dry_run: bool, store: &mut Store, out: &mut Output) -> Result {
    if let Some(policy) = policy {
        let own = own_retention(policy, store)?;
        if dry_run { preview(own, store, out) } else { set(own, store, out) }?;
    }
    let keyspace = store.keyspace(&store.reader()?)?;
    let text = retention_text(keyspace.retention());
    let mut json = json!({ "retention": text });
    if keyspace.name() != DEFAULT_KEYSPACE {
        json["has_own_retention"] = keyspace.stats()?.has_own_retention.into();
    }
    out.report(&text, &json)
}

/// `None` for a keyspace that is to follow the database.
fn own_retention(policy: Policy, store: &Store) -> Result<Option<Retention>> {
    match policy {
        Policy::Own(retention) => Ok(Some(retention)),
        Policy::Inherit if store.keyspace_name() == DEFAULT_KEYSPACE => {
            Err(Failure::usage("the default keyspace's retention is the database's own")
                .hint("name the keyspace that is to follow it with --keyspace"))
        }
        Policy::Inherit => Ok(None),
    }
}

fn preview(own: Option<Retention>, store: &Store, out: &mut Output) -> Result {
    let db = store.reader()?;
    let keyspace = store.keyspace(&db)?;
    if explain(&db, &keyspace, own.unwrap_or(db.retention()), out)? {
        let pin =
            store.command(&format!("pin NAME --at WHEN{}", store.keyspace_flag(keyspace.name())));
        out.hint(format!(
            "to keep it, choose a longer retention, or first hold a moment with {pin}"
        ))?;
    }
    out.note("dry run: the retention stays as it is")
}

fn set(own: Option<Retention>, store: &mut Store, out: &mut Output) -> Result {
    let db = match own {
        Some(Retention::Forever) if store.keyspace_name() == DEFAULT_KEYSPACE => {
            store.open_keeping_all_history()
        }
        Some(_) => store.create_or_open(),
        // An absent keyspace has no retention of its own to give up.
        None => store.writer(),
    }?;
    let keyspace = match own {
        Some(_) => keyspaces::find_or_create(&db, store.keyspace_name(), out),
        None => store.keyspace(&db),
    }?;
    let gives_up_history = explain(&db, &keyspace, own.unwrap_or(db.retention()), out)?;
    // A bare number is easily meant as days, so this run leaves the user time to take it back.
    let waits = gives_up_history && matches!(own, Some(Retention::Timestamps(_)));
    if waits {
        store.hold_history(followers(&db, &keyspace).iter().chain([&keyspace]))?;
    }
    own.map_or_else(|| keyspace.inherit_retention(), |own| keyspace.set_retention(own))?;
    store.reclaim_at_close();
    if !gives_up_history {
        return Ok(());
    }
    let flag = store.keyspace_flag(keyspace.name());
    let [forever, pin] = ["retention forever", "pin NAME --at WHEN"]
        .map(|words| store.command(&format!("{words}{flag}")));
    // Only the database's retention can be stored before the next run starts to collect.
    let can_be_taken_back = waits && keyspace.name() == DEFAULT_KEYSPACE && !store.is_in_shell();
    out.hint(match can_be_taken_back {
        true => format!(
            "to keep it, run {forever} before any other write; to keep one moment, then hold it with {pin} and set this retention again"
        ),
        false => format!(
            "it is collected from now on, and {forever} keeps only what is left; next time, look first with --dry-run, and hold a moment with {pin}"
        ),
    })
}

/// Says what `retention` would mean for `keyspace`, and returns whether it gives up any history.
fn explain(db: &Db, keyspace: &Keyspace, retention: Retention, out: &mut Output) -> Result<bool> {
    effect::meaning(retention).map(|meaning| out.note(meaning)).transpose()?;
    let followers = followers(db, keyspace);
    if !followers.is_empty() {
        let names = quoted_names(followers.iter().map(Keyspace::name));
        out.note(format!(
            "this also holds for the keyspaces with no retention of their own: {names}"
        ))?;
    }
    let longest = followers.iter().chain([keyspace]).min_by_key(|keyspace| keyspace.oldest_ts());
    let loss = effect::loss(db, longest.unwrap_or(keyspace), retention)?;
    Ok(loss.map(|loss| out.warn(loss)).transpose()?.is_some())
}

/// The other keyspaces that a change of `leader`'s retention reaches.
fn followers(db: &Db, leader: &Keyspace) -> Vec<Keyspace> {
    if leader.name() != DEFAULT_KEYSPACE {
        return Vec::new();
    }
    let mut all = db.stats().keyspaces;
    all.retain(|keyspace| keyspace.name != DEFAULT_KEYSPACE && !keyspace.has_own_retention);
    all.iter().filter_map(|keyspace| db.find_keyspace(&keyspace.name)).collect()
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
