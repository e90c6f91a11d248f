//! The empty commits that the engine makes to free expired values.

use serde_json::json;

use super::{HEADER, day, lines, put};
use crate::harness::{Sandbox, noise};

/// A database that keeps no history, and whose one commit is full of values that have expired since.
fn full_of_expired_values(setup: &str) -> Sandbox {
    let s = Sandbox::new();
    s.ok("retention none");
    s.ok(setup);
    let row = |n: u64| put(1, &n.to_string(), &noise(n, 3000), Some(&day(5)));
    s.feed("import -", format!("{HEADER}\n{}", lines(&Vec::from_iter((0..2000).map(row))))).ok();
    s
}

fn latest(s: &Sandbox) -> Option<u64> {
    s.json("stats")[0]["latest_ts"].as_u64()
}

#[test]
fn a_run_that_chooses_its_timestamps_leaves_the_next_one_free() {
    let s = full_of_expired_values("expiry-commits on");
    assert_eq!(latest(&s), Some(1));
    let range_delete =
        format!(r#"{{"ts":2,"delete_from":"x","delete_to":"y","time":"{}"}}"#, day(2));
    assert_eq!(s.feed("import -", range_delete).ok(), "2\n");
    assert_eq!(latest(&s), Some(2));
    s.ok("compact");
    assert_eq!(latest(&s), Some(3));
}

#[test]
fn with_expiry_commits_off_a_compaction_takes_no_timestamp() {
    let s = full_of_expired_values("expiry-commits off");
    s.ok("compact");
    assert_eq!(latest(&s), Some(1));
}

#[test]
fn the_setting_is_stored_and_the_shell_can_only_show_it() {
    let s = Sandbox::new();
    s.run("expiry-commits").fails(3, "no database");
    s.ok("put a 1");
    assert_eq!(s.ok("expiry-commits") + &s.ok("expiry-commits off"), "on\noff\n");
    s.feed("shell", "expiry-commits on").fails(2, "leave the shell");
    assert_eq!(s.feed("shell", "expiry-commits").ok(), "off\n");
    assert_eq!(s.json("stats")[0]["expiry_commits"], false);
    assert_eq!(s.json("expiry-commits on"), [json!({ "expiry_commits": true })]);
}
