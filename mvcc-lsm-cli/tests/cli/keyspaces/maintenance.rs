//! Retention, collection, space and damage, keyspace by keyspace.

use serde_json::{Value, json};

use super::three_keyspaces;
use crate::harness::{Sandbox, noise};

/// One field of `stats` for each keyspace, in order of name.
fn each(s: &Sandbox, field: &str) -> Value {
    let stats = s.json("stats").remove(0);
    stats["keyspaces"].as_array().unwrap().iter().map(|keyspace| keyspace[field].clone()).collect()
}

/// A database whose keyspace `big` holds 3 MB.
fn with_a_big_keyspace() -> Sandbox {
    let s = Sandbox::after("put k v");
    let rows: String = (0..300).map(|row| format!("{row},{}\n", noise(row, 10_000))).collect();
    s.feed("import - --keyspace big", format!("key,value\n{rows}")).ok();
    s
}

fn disk_bytes(s: &Sandbox) -> u64 {
    s.db().read_dir().unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum()
}

#[test]
fn a_keyspace_follows_the_databases_retention_unless_it_has_its_own() {
    let s = three_keyspaces();
    assert_eq!(s.ok("retention 100 --keyspace orders"), "100\n");
    s.run("retention 30d").noting("of their own: \"stock\"\n");
    assert_eq!(each(&s, "retention"), json!(["30d", "100", "30d"]));
    assert_eq!(
        s.json("retention inherit --keyspace orders"),
        [json!({ "retention": "30d", "has_own_retention": false })]
    );
    s.run("retention inherit").fails(2, "--keyspace");
}

#[test]
fn gc_and_compact_keep_to_the_keyspace_that_is_named() {
    let s = three_keyspaces();
    let report = &s.json("gc --before now --keyspace orders")[0];
    assert_eq!(
        json!([report["versions_before"], report["versions_after"], report["oldest_ts"]]),
        json!([2, 1, 3])
    );
    assert_eq!(each(&s, "oldest_ts"), json!([0, 3, 0]));
    s.run("gc --before 2 --keyspace orders").noting("nothing to do");
    assert_eq!(s.json("compact --keyspace stock")[0]["versions_after"], 1);
    s.ok("gc --before now --keyspace default");
    assert_eq!(each(&s, "oldest_ts"), json!([3, 3, 0]));
    s.ok("gc --before 2");
    assert_eq!(each(&s, "oldest_ts"), json!([3, 3, 2]));
}

#[test]
fn a_pin_is_judged_by_the_keyspace_that_is_named() {
    let s = three_keyspaces();
    s.ok("gc --before now --keyspace default");
    s.run("pin early --at 2").fails(3, "garbage-collected");
    s.ok("pin early --at 2 --keyspace orders");
    s.ok("gc --before now");
    assert_eq!(s.ok("get k --at early --keyspace orders"), "o1\n");
}

#[test]
fn stats_show_each_keyspaces_size_retention_and_oldest_timestamp() {
    let s = with_a_big_keyspace();
    s.ok("retention 7 --keyspace big");
    s.ok("gc --before 1 --keyspace big");
    let text = s.ok("stats");
    let line = text.lines().find(|line| line.starts_with("  big ")).unwrap();
    assert!(line.ends_with(" MiB  oldest 1, retention the last 7 timestamps"), "{text}");
    assert!(s.ok("stats --keyspace big").contains("300 versions"));
    let own = &s.json("stats --keyspace big")[0];
    assert_eq!(json!([own["name"], own["latest_ts"], own["oldest_ts"]]), json!(["big", 2, 1]));
    assert_eq!(own["disk_bytes"], each(&s, "disk_bytes")[0]);
}

#[test]
fn space_comes_back_from_one_keyspace_while_the_database_keeps_everything() {
    for lines in [
        &["drop-keyspace big"][..],
        &["retention none --keyspace big", "delete --prefix '' --keyspace big"],
    ] {
        let s = with_a_big_keyspace();
        assert!(disk_bytes(&s) > 2 << 20);
        lines.iter().for_each(|line| drop(s.ok(line)));
        assert!(disk_bytes(&s) < 100 << 10, "{lines:?}: {}", disk_bytes(&s));
    }
}

#[test]
fn a_backup_holds_every_keyspace_and_says_so_if_one_is_named() {
    let s = three_keyspaces();
    s.run("backup copy --keyspace orders").noting("whole database");
    assert_eq!(s.ok("--db copy export --all-keyspaces"), s.ok("export --all-keyspaces"));
}

#[test]
fn salvage_names_the_keyspace_of_a_loss() {
    let s = with_a_big_keyspace();
    s.ok("compact");
    let files = s.db().read_dir().unwrap().map(|entry| entry.unwrap().path());
    let table = files.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = std::fs::read(&table).unwrap();
    bytes[50_000] ^= 1;
    std::fs::write(&table, bytes).unwrap();
    assert_eq!(s.json("salvage one")[0]["losses"][0]["keyspace"], "big");
    assert!(s.ok("salvage two").contains(" in keyspace \"big\", timestamps"));
}
