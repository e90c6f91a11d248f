//! `changes`, `diff` and `revert`, in one keyspace and in all.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use super::three_keyspaces;
use crate::harness::Ran;

#[test]
fn rows_name_their_keyspace_only_when_all_are_covered() {
    let s = three_keyspaces();
    assert_eq!(s.ok("diff 2"), "~\tk\td1\td2\n");
    assert_eq!(
        s.json("diff 2 --keyspace orders"),
        [json!({ "key": "k", "old": "o1", "new": "o2" })]
    );
    assert_eq!(
        s.ok("diff 2 --all-keyspaces"),
        "default\t~\tk\td1\td2\norders\t~\tk\to1\to2\nstock\t+\ts\t5\n"
    );
    assert_eq!(
        s.json("diff 2 --all-keyspaces --prefix s"),
        [json!({ "keyspace": "stock", "key": "s", "old": null, "new": "5" })]
    );
    let changes = |line: &str| -> Value {
        s.json(line).iter().map(|row| json!([row["ts"], row["keyspace"], row["value"]])).collect()
    };
    assert_eq!(
        changes("changes --since 0 --keyspace orders"),
        json!([[2, null, "o1"], [3, null, "o2"]])
    );
    assert_eq!(
        changes("changes --since 1 --all-keyspaces"),
        json!([[2, "orders", "o1"], [3, "default", "d2"], [3, "orders", "o2"], [3, "stock", "5"]])
    );
}

#[test]
fn a_revert_of_all_keyspaces_is_one_commit() {
    let s = three_keyspaces();
    let planned = s.run("revert --at 2 --all-keyspaces --dry-run").noting("would change 3 keys");
    assert_eq!(s.ok("revert --at 2 --all-keyspaces"), "4\n");
    assert_eq!(s.ok("diff 3 4 --all-keyspaces"), planned);
    assert_eq!(s.ok("diff 2 --all-keyspaces"), "");
    assert_eq!(s.ok("revert --at 3 --keyspace stock"), "5\n");
    assert_eq!(s.ok("diff 4 --all-keyspaces"), "stock\t+\ts\t5\n");
}

#[test]
fn a_command_over_all_keyspaces_names_the_one_that_is_too_old() {
    let s = three_keyspaces();
    s.ok("gc --before now --keyspace orders");
    for line in ["diff 2", "changes --since 2", "revert --at 2", "export --at 2", "diff '1h ago'"] {
        s.run(&format!("{line} --all-keyspaces")).fails(3, "\"orders\"");
        s.ok(&format!("{line} --keyspace stock"));
    }
    assert_eq!(s.ok("scan"), "k\td2\n");
}

#[test]
fn following_all_keyspaces_takes_in_new_ones_and_reports_drops() {
    let s = three_keyspaces();
    let mut follower = s.spawn("changes --since 3 --all-keyspaces --follow --json");
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    for (line, expected) in [
        ("put k d3", json!({ "keyspace": "default", "ts": 4, "key": "k", "value": "d3" })),
        ("put n 1 --keyspace new", json!({ "keyspace": "new", "ts": 5, "key": "n", "value": "1" })),
        ("drop-keyspace new", json!({ "keyspace": "new", "ts": 6, "drop_keyspace": "new" })),
        (
            "put s 6 --keyspace stock",
            json!({ "keyspace": "stock", "ts": 7, "key": "s", "value": "6" }),
        ),
    ] {
        s.ok(line);
        let mut row: Value = serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap();
        assert!(row.as_object_mut().unwrap().shift_remove("time").is_some());
        assert_eq!(row, expected);
    }
    drop(lines);
    assert!(follower.wait().unwrap().success());
}

#[test]
fn following_one_keyspace_ends_with_its_drop() {
    let s = three_keyspaces();
    let mut follower = s.spawn("changes --since 0 --keyspace stock --follow");
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().ends_with("\tput\ts\t5"));
    s.ok("drop-keyspace stock");
    assert!(lines.next().unwrap().ends_with("\tdrop-keyspace\tstock"));
    Ran::from(follower.wait_with_output().unwrap()).fails(3, "dropped");
}
