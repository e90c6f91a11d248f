//! Creating, finding and dropping keyspaces by name.

use serde_json::json;

use super::three_keyspaces;
use crate::harness::Sandbox;

#[test]
fn the_first_write_creates_a_keyspace_and_its_keys_are_its_own() {
    let s = Sandbox::after("put k plain");
    assert_eq!(
        s.run("--keyspace orders put k paid").noting("created the keyspace \"orders\""),
        "2\n"
    );
    assert_eq!(s.run("put l open --keyspace orders").stderr, "");
    for (line, expected) in [
        ("keyspaces", "default\norders\n"),
        ("scan", "k\tplain\n"),
        ("get k --keyspace default", "plain\n"),
        ("get k --keyspace orders", "paid\n"),
        ("scan --keyspace orders --keys-only --reverse", "l\nk\n"),
        ("scan --keyspace orders --count", "2\n"),
        ("scan --keyspace orders --at 1", ""),
        ("delete --prefix '' --keyspace orders", "4\n"),
        ("scan --keyspace orders", ""),
        ("get k", "plain\n"),
    ] {
        assert_eq!(s.ok(line), expected, "{line}");
    }
    s.run("get k --keyspace orders").fails(1, "has no value in keyspace \"orders\"");
    assert_eq!(s.json("keyspaces"), [json!({ "name": "default" }), json!({ "name": "orders" })]);
}

#[test]
fn a_command_that_needs_the_keyspace_lists_the_names_and_creates_none() {
    let s = three_keyspaces();
    for line in [
        "get k",
        "scan",
        "history k",
        "changes --since 0",
        "diff 1",
        "revert --at 1",
        "export",
        "export --history",
        "retention",
        "compact",
        "gc --before now",
        "pin p --at 1",
        "stats",
        "drop-keyspace order",
    ] {
        s.run(&format!("--keyspace order {line}"))
            .fails(3, r#"no keyspace named "order", only "default", "orders", "stock""#);
    }
    assert_eq!(s.ok("keyspaces"), "default\norders\nstock\n");
}

#[test]
fn a_bad_name_is_refused_before_anything_is_created() {
    let s = Sandbox::new();
    for name in ["''", &"n".repeat(256)] {
        for line in
            ["put k v --keyspace", "import - --keyspace", "shell --keyspace", "drop-keyspace"]
        {
            s.feed(&format!("{line} {name}"), "key,value\nk,v").fails(2, "keyspace");
        }
    }
    assert_eq!(s.list("."), [""; 0]);
    assert_eq!(s.ok(&format!("put k v --keyspace {}", "n".repeat(255))), "1\n");
}

#[test]
fn a_name_never_drives_the_terminal_or_breaks_a_row() {
    const SHOWN: &str = r"a\tb\n\x1b[2J\\\xc2\x9b";
    let (s, name) = (Sandbox::new(), "a\tb\n\x1b[2J\\\u{9b}");
    for line in [
        "put k 1 --keyspace NAME",
        "put k 2 --keyspace NAME",
        "get absent --keyspace NAME",
        "get k --keyspace absent",
        "put k v --keyspace NAME_TOO_LONG",
        "stats",
        "stats --keyspace NAME",
        "stats --json",
        "export",
        "export --history --all-keyspaces",
        "changes --since 0 --all-keyspaces",
        "retention forever",
        "gc --before now --keyspace NAME",
        "get k --at 1 --keyspace NAME",
        "pin p",
        "drop-keyspace NAME",
    ] {
        let line = line.replace("_TOO_LONG", &"n".repeat(255));
        let ran = s.run(&line.replace("NAME", &format!("'{name}'")));
        let printed = ran.stdout + &ran.stderr;
        assert!(
            !printed.is_empty() && !printed.contains(['\x1b', '\u{9b}']),
            "{line}: {printed:?}"
        );
        assert!(!printed.contains("a\tb") && !printed.contains("b\n\\"), "{line}: {printed:?}");
    }
    assert_eq!(s.ok("keyspaces"), format!("{SHOWN}\ndefault\n"));
    s.ok(&format!("put k 3 --keyspace '{name}'"));
    assert_eq!(s.ok("diff 2 --all-keyspaces --hex"), format!("{SHOWN}\t~\t6b\t32\t33\n"));
    assert_eq!(s.json("diff 2 --all-keyspaces")[0]["keyspace"], name);
}

#[test]
fn a_drop_is_a_commit_that_takes_the_history_along() {
    let s = three_keyspaces();
    s.run("drop-keyspace default").fails(2, "delete --prefix");
    s.ok("pin held");
    s.run("drop-keyspace orders").fails(3, "unpin");
    s.ok("unpin held");
    assert_eq!(s.ok("drop-keyspace orders"), "4\n");
    assert_eq!(s.ok("keyspaces"), "default\nstock\n");
    s.run("put l new --keyspace orders").noting("created");
    assert_eq!(s.ok("scan --keyspace orders"), "l\tnew\n");
    s.run("get k --keyspace orders --at 3").fails(3, "orders");
}

#[test]
fn one_keyspace_and_all_cannot_both_be_asked_for() {
    let s = three_keyspaces();
    for line in ["changes --since 0", "diff 1", "revert --at 1", "export"] {
        s.run(&format!("--keyspace orders {line} --all-keyspaces")).fails(2, "cannot be used with");
    }
}

#[test]
fn a_shell_starts_in_the_keyspace_that_it_is_given() {
    let s = three_keyspaces();
    assert_eq!(s.feed("--keyspace orders shell", "get k\nuse\nget k").ok(), "o2\nd2\n");
}
