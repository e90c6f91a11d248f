//! `diff --cells`.

use serde_json::json;

use crate::harness::Sandbox;

/// The first state has timestamp 1, and the second 2.
fn two_days() -> Sandbox {
    let s = Sandbox::new();
    s.feed("import - --key id", "id,name,city\n1,Ann,Oslo\n2,Bob,Rome\n3,Cy,Bern\n").ok();
    let second = "city,id,name\nLima,1,Anna\nRome,2,Bob\nGraz,4,Di\n";
    s.feed("import - --key id --replace", second).ok();
    s
}

fn changing(old: &str, new: &str) -> Sandbox {
    let s = Sandbox::new();
    s.feed("put k --file -", old).ok();
    s.feed("put k --file -", new).ok();
    s
}

#[test]
fn each_changed_field_is_a_row_and_added_and_removed_rows_show_whole() {
    let s = two_days();
    let (removed, added) =
        (r#"{"id":"3","name":"Cy","city":"Bern"}"#, r#"{"city":"Graz","id":"4","name":"Di"}"#);
    assert_eq!(
        s.run("diff 1 --cells").noting("1 row in which only the order"),
        format!("~\t1\tcity\tOslo\tLima\n~\t1\tname\tAnn\tAnna\n-\t3\t{removed}\n+\t4\t{added}\n")
    );
    assert_eq!(
        s.json("diff 1 2 --cells"),
        [
            json!({"key": "1", "field": "city", "old": "Oslo", "new": "Lima"}),
            json!({"key": "1", "field": "name", "old": "Ann", "new": "Anna"}),
            json!({"key": "3", "old": removed, "new": null}),
            json!({"key": "4", "old": null, "new": added}),
        ]
    );
    let undone = s.run("revert --at 1 --dry-run --cells").noting("would change 4 keys");
    assert_eq!(undone, s.ok("diff 2 1 --cells"));
    s.run("revert --at 1 --cells").fails(2, "--dry-run");
}

#[test]
fn a_plain_diff_says_where_only_the_order_differs() {
    let listed = two_days().run("diff 1").noting("in 1 row only the order of the fields differs");
    assert_eq!(listed.lines().count(), 4);
}

#[test]
fn a_field_keeps_its_type_and_an_absent_one_is_told_from_null() {
    let old =
        r#"{"n":1,"big":12345678901234567890123,"same":{"a":1,"b":"é"},"gone":"x","nil":null}"#;
    let new = "{\"n\":\"1\",\"big\":1.50,\"same\":{\"b\":\"\\u00e9\",\"a\":1},\"list\":[1,\n2]}";
    let s = changing(old, new);
    assert_eq!(
        s.ok("diff 1 --cells --json"),
        r#"{"key":"k","field":"n","old":1,"new":"1"}
{"key":"k","field":"big","old":12345678901234567890123,"new":1.50}
{"key":"k","field":"list","old":null,"new":[1,2]}
{"key":"k","field":"gone","old":"x","new":null}
{"key":"k","field":"nil","old":null,"new":null,"absent":"new"}
"#
    );
    let text = s.ok("diff 1 --cells");
    for row in ["\tn\t1\t\"1\"\n", "\tlist\t(absent)\t[1,2]\n", "\tnil\tnull\t(absent)\n"] {
        assert!(text.contains(row), "{text}");
    }
}

#[test]
fn other_values_show_whole() {
    for new in ["text", "[1]", r#"{"a":1,"a":2}"#, r#"{"a":2} more"#] {
        let s = changing(r#"{"a":1}"#, new);
        assert_eq!(s.ok("diff 1 --cells"), format!("~\tk\t{{\"a\":1}}\t{new}\n"));
    }
}

#[test]
fn names_and_cells_cannot_drive_a_terminal() {
    let s = changing(r#"{"\u001b[2J":"a\nb"}"#, "{\"\\u001b[2J\":[\"\u{9b}\x7f\"]}");
    assert_eq!(s.ok("diff 1 --cells"), "~\tk\t\\x1b[2J\ta\\nb\t[\"\\xc2\\x9b\\x7f\"]\n");
    assert!(s.ok("diff 1 --cells --json").ends_with("\"new\":[\"\\u009b\\u007f\"]}\n"));
}

#[test]
fn it_works_with_keyspaces_deadlines_hex_and_the_shell() {
    let s = Sandbox::after(
        r#"use t
        put a '{"n":1}'
        put b '{"n":1}'
        put a '{"n":2}' --ttl 1h
        put b '{"n":1}' --ttl 1h"#,
    );
    let rows = s.json("diff 2 --cells --all-keyspaces");
    assert!(rows.iter().all(|row| row["keyspace"] == "t" && row["new_expires"].is_string()));
    assert_eq!((&rows[0]["new"], &rows[1]["new"]), (&json!(2), &json!("{\"n\":1}")));
    let text = s.ok("diff 2 --cells --all-keyspaces --hex");
    assert!(text.starts_with("t\t~\t61\tn\t1\t2\texpires never -> "), "{text}");
    let reply = s.feed("shell --json", "diff 2 --cells --all-keyspaces").ok();
    assert_eq!(reply, format!("{}\n", json!({ "ok": rows })));
}

#[test]
fn at_a_terminal_it_is_in_colour_and_ends_with_a_count() {
    let s = two_days();
    let shown = s.at_a_terminal("diff 1 --cells");
    assert!(shown.contains("\x1b[31mOslo\x1b[0m\t\x1b[32mLima\x1b[0m\n"), "{shown:?}");
    assert!(shown.ends_with("\n2 cells changed in 1 row; 1 row added, 1 removed\n"), "{shown:?}");
    assert_eq!(s.at_a_terminal("diff 1 --cells --json"), s.ok("diff 1 --cells --json"));
}
