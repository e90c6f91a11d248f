//! `expiry-commits`.

use serde_json::json;

use crate::args::Switch;
use crate::failure::Result;
use crate::output::Output;
use crate::store::Store;

pub fn run(setting: Option<Switch>, store: &mut Store, out: &mut Output) -> Result {
    let db = match setting {
        Some(setting) => store.open_with_expiry_commits(setting == Switch::On),
        None => store.reader(),
    }?;
    let allowed = db.stats().expiry_commits;
    out.report(if allowed { "on" } else { "off" }, &json!({ "expiry_commits": allowed }))
}
