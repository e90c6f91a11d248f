//! `export` and `import` with keyspaces.

use serde_json::json;

use super::three_keyspaces;
use crate::harness::{Sandbox, noise};

const HEADER: &str = r#"{"export_format":2,"keyspaces":[]}"#;
const NAMES: [&str; 5] = ["default", "ledger", "cache", "emptied", "again"];

/// Five keyspaces with five different floors, and commits up to timestamp 8.
fn with_different_floors() -> Sandbox {
    let s = Sandbox::after("put old 1 --keyspace again\ndrop-keyspace again");
    let mut rows = vec![HEADER.to_owned()];
    for ts in 3..=8 {
        let row = |keyspace, key, value| {
            json!({ "keyspace": keyspace, "ts": ts, "key": key, "value": value }).to_string()
        };
        rows.extend(NAMES.map(|name| row(name, format!("k{}", ts % 3), format!("{name} {ts}"))));
        let emptied = if ts == 6 { "ledger" } else { "emptied" };
        rows.push(
            json!({ "keyspace": emptied, "ts": ts, "delete_from": null, "delete_to": null })
                .to_string(),
        );
    }
    s.feed("import -", rows.join("\n")).ok();
    for (name, floor) in [("default", 4), ("emptied", 5), ("cache", 8)] {
        s.ok(&format!("gc --before {floor} --keyspace {name}"));
    }
    s
}

#[track_caller]
fn assert_same_past(source: &Sandbox, copy: &Sandbox) {
    let mut refusals = 0;
    for (name, ts) in NAMES.into_iter().flat_map(|name| (0..=8).map(move |ts| (name, ts))) {
        let [theirs, ours] =
            [source, copy].map(|s| s.run(&format!("scan --keyspace {name} --at {ts}")));
        assert_eq!((ours.status, ours.stdout), (theirs.status, theirs.stdout), "{name} at {ts}");
        refusals += usize::from(ours.status == Some(3));
    }
    assert_eq!(refusals, 4 + 5 + 8 + 2);
}

#[test]
fn a_copy_of_all_history_reads_and_refuses_as_its_source_does() {
    let (source, copy) = (with_different_floors(), Sandbox::new());
    let exported = source.ok("export --history --all-keyspaces");
    assert_eq!(copy.feed("import -", &exported).noting("created the keyspaces"), "8\n");
    assert_same_past(&source, &copy);
    // Within a commit, keyspaces come in order of creation, which is another in the copy.
    let sorted = |rows: &str| {
        let mut rows: Vec<_> = rows.lines().map(str::to_owned).collect();
        rows.sort();
        rows
    };
    assert_eq!(sorted(&copy.ok("export --history --all-keyspaces")), sorted(&exported));
}

#[test]
fn an_import_that_is_taken_up_with_skip_still_reads_the_header() {
    let (source, copy) = (with_different_floors(), Sandbox::new());
    let exported = source.ok("export --history --all-keyspaces");
    // What an import leaves that is interrupted after timestamp 4, below two of the floors.
    let done: Vec<_> = exported.lines().take_while(|row| !row.contains("\"ts\":5")).collect();
    let unreached = done.join("\n").replace("\"oldest_ts\":5", "\"oldest_ts\":0");
    copy.feed("import -", unreached.replace("\"oldest_ts\":8", "\"oldest_ts\":0")).ok();
    assert_eq!(copy.feed(&format!("import - --skip {}", done.len()), &exported).ok(), "8\n");
    assert_same_past(&source, &copy);
}

#[test]
fn a_state_of_all_keyspaces_is_imported_as_one_commit() {
    let (source, copy) = (three_keyspaces(), Sandbox::new());
    let exported = source.ok("export --all-keyspaces --at 2");
    let expected = [
        r#"{"export_format":2,"keyspaces":[{"name":"default"},{"name":"orders"},{"name":"stock"}]}"#,
        r#"{"keyspace":"default","key":"k","value":"d1"}"#,
        r#"{"keyspace":"orders","key":"k","value":"o1"}"#,
    ];
    assert_eq!(Vec::from_iter(exported.lines()), expected);
    assert_eq!(copy.feed("import -", &exported).ok(), "1\n");
    assert_eq!(copy.ok("export --all-keyspaces"), exported);

    source.ok("put x 1 --keyspace other");
    assert_eq!(
        source.feed("import - --replace", &exported).noting("0 added, 2 changed, 1 deleted"),
        "5\n"
    );
    assert_eq!(source.ok("diff 2 --all-keyspaces"), "other\t+\tx\t1\n");
}

#[test]
fn a_commit_too_large_for_a_batch_spans_keyspaces_too() {
    let s = Sandbox::new();
    let row = |n: u64| {
        let keyspace = ["b", "a", "default"][n as usize % 3];
        format!(
            "{}\n",
            json!({ "keyspace": keyspace, "key": (n / 3).to_string(), "value": noise(n, 10_000) })
        )
    };
    let rows: String = (0..600).rev().map(row).collect();
    assert_eq!(s.feed("import -", format!("{HEADER}\n{rows}")).ok(), "1\n");
    for (n, name) in (0..).zip(["b", "a", "default"]) {
        assert_eq!(s.ok(&format!("scan --count --keyspace {name}")), "200\n");
        assert_eq!(s.ok(&format!("get 0 --raw --keyspace {name}")), noise(n, 10_000));
    }
}

#[test]
fn without_a_header_the_keyspace_field_is_ignored() {
    let s = Sandbox::new();
    let rows = r#"{"keyspace":"orders","key":"a","value":"1"}
                  {"keyspace":7,"export_format":2,"key":"b","value":"2"}"#;
    s.feed("import -", rows).noting("only after the format row");
    assert_eq!((s.ok("keyspaces"), s.ok("scan")), ("default\n".into(), "a\t1\nb\t2\n".into()));
}

#[test]
fn a_plain_export_says_what_it_leaves_out() {
    let s = three_keyspaces();
    for line in ["export", "export --history"] {
        let plain = s.run(line).noting(r#"--all-keyspaces adds "orders", "stock""#);
        let named = s.run(&format!("{line} --keyspace default"));
        assert_eq!((named.stdout, named.stderr), (plain, String::new()));
    }
}

#[test]
fn one_keyspaces_history_goes_into_another_and_only_that_one_gets_its_floor() {
    let (source, copy) = (three_keyspaces(), Sandbox::after("put own 1"));
    source.ok("gc --before now --keyspace orders");
    copy.feed("import - --keyspace sales", source.ok("export --history --keyspace orders")).ok();
    assert_eq!(copy.ok("get k --keyspace sales"), "o2\n");
    copy.run("get k --keyspace sales --at 2").fails(3, "garbage-collected");
    assert_eq!(copy.ok("get own --at 1"), "1\n");
}

#[test]
fn an_import_keeps_the_history_that_a_keyspace_had_before() {
    let (source, copy) = (three_keyspaces(), Sandbox::after("put own 1 --keyspace orders"));
    source.ok("gc --before now");
    let exported = source.ok("export --history --all-keyspaces");
    copy.feed("import -", exported).noting("in keyspace \"orders\" starts at timestamp 3");
    assert_eq!(copy.ok("get own --keyspace orders --at 1"), "1\n");
}

#[test]
fn a_bad_file_creates_no_keyspace() {
    let s = Sandbox::after("put k v");
    let good = r#"{"keyspace":"new","key":"a","value":"1"}"#;
    let history = r#"{"export_format":2,"keyspaces":[{"name":"new","oldest_ts":9}]}"#;
    for (flags, rows, reason) in [
        ("", &[HEADER, good, r#"{"keyspace":"","key":"a","value":"1"}"#][..], "line 3: "),
        ("", &[HEADER, r#"{"keyspace":7,"key":"a","value":"1"}"#], "must be a string"),
        ("", &[good, HEADER], "before all rows"),
        ("", &[HEADER, HEADER], "only come once"),
        ("", &[r#"{"export_format":3}"#, good], "install a newer"),
        ("", &[r#"{"export_format":2,"keyspaces":["new"]}"#], "not a list of objects"),
        ("", &[history, r#"{"keyspace":"new","ts":5,"key":"a","value":"1"}"#], "cut short"),
        ("", &[history, r#"{"keyspace":"New","ts":9,"key":"a","value":"1"}"#], "lists no keyspace"),
        ("", &[HEADER, r#"{"keyspace":"new","ts":1,"key":"a","value":"1"}"#], "is not above"),
        ("--replace", &[history, good], "not a history"),
        ("--keyspace other", &[HEADER, good], "the import is into \"other\""),
    ] {
        s.feed(&format!("import - {flags}"), rows.join("\n")).fails(3, reason);
        assert_eq!(s.ok("keyspaces"), "default\n", "{reason}");
    }
}
