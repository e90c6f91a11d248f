//! `import` of JSON Lines, and what holds for every format.

use std::collections::BTreeMap;
use std::process::Command;

use crate::harness::{Ran, Sandbox, noise};

#[test]
fn rows_without_timestamps_form_one_commit_and_other_values_keep_their_json_text() {
    let s = Sandbox::after("put gone 1");
    let rows = r#"{"key":"n","value":1.50}
        {"Key":7,"value":{"z": [1], "a": null}}

        {"key":"gone","value":null}
        {"key_base64":"/w==","value":"caf\u00e9","colour":"red"}"#;
    assert_eq!(s.feed("import -", rows).noting("\"colour\" on line 5"), "2\n");
    assert_eq!(s.ok("scan"), "7\t{\"z\": [1], \"a\": null}\nn\t1.50\n\\xff\tcafé\n");
}

#[test]
fn any_objects_can_be_keyed_by_a_field() {
    let s = Sandbox::new();
    let row = r#"{"id":7,"ts":"noon","name":"Ann"}"#;
    s.feed("import - --key ID --prefix whole/", row).ok();
    s.feed("import - --key id --value name --prefix name/", row).ok();
    assert_eq!(s.ok("scan"), format!("name/7\tAnn\nwhole/7\t{row}\n"));
}

#[test]
fn a_bad_row_is_named_by_line_and_changes_nothing() {
    let s = Sandbox::new();
    let good =
        "{\"ts\":5,\"key\":\"a\",\"value\":\"1\"}\n\n{\"ts\":6,\"key\":\"a\",\"value\":\"2\"}\n";
    for (bad, reason) in [
        (r#"{"ts":7,"key":"a","value":"#, "invalid JSON"),
        (r#"{"ts":7,"key":"a"}"#, "the row has no \"value\""),
        (r#"{"ts":7,"id":"a","value":""}"#, "the row has no \"key\""),
        (r#"{"ts":7,"key":null,"value":""}"#, "\"key\" is null"),
        (r#"{"ts":5,"key":"a","value":""}"#, "timestamp 5 comes after 6"),
        (r#"{"ts":7.5,"key":"a","value":""}"#, "\"ts\" must be a whole number"),
        (r#"{"key":"a","value":""}"#, "only one of this row and line 3"),
        (r#"{"ts":7,"key":"a","value":"","time":"2020-01-01 10:00"}"#, "\"time\""),
        (
            r#"{"ts":7,"key":"a","value":"","time":"2999-01-01T00:00Z"}"#,
            "\"time\" is \"2999-01-01T00:00Z\", in the future",
        ),
        (r#"{"latest_ts":5}"#, "timestamp 5 comes after 6"),
        (r#"{"ts":7,"key":"a","value_base64":"?"}"#, "\"value_base64\" is not base64"),
        (r#"{"ts":7,"delete_from":"a"}"#, "a range delete needs both"),
        (r#"{"oldest_ts":9}"#, "\"oldest_ts\" can only come before"),
        (r#"[{"key":"a","value":""}]"#, "this is a JSON array"),
        (
            &format!(r#"{{"ts":7,"key":"{}","value":""}}"#, "k".repeat(65_536)),
            "a key of 65,536 bytes",
        ),
    ] {
        s.feed("import -", format!("{good}{bad}\n")).fails(3, &format!("line 4: {reason}"));
        assert!(s.list(".").is_empty());
    }
    s.ok("put a 0 --at 5");
    s.feed("import -", good).fails(3, "line 1: timestamp 5 is not above");
    assert_eq!(s.json("stats")[0]["latest_ts"], 5);
}

#[test]
fn an_endless_line_is_refused() {
    Sandbox::new().run("import /dev/zero").fails(3, "line 1: the line is too long");
}

#[test]
fn within_a_commit_the_last_write_wins_and_a_prefix_confines_range_deletes() {
    let s = Sandbox::after("put other 1\nput p/old 1");
    let rows = r#"{"key":"dropped","value":"1"}
        {"key":"a","value":"1"}
        {"delete_from":null,"delete_to":null}
        {"key":"a","value":"2"}"#;
    s.feed("import - --prefix p/", rows).noting("\"p/a\" on lines 2 and 4");
    assert_eq!(s.ok("scan"), "other\t1\np/a\t2\n");
}

#[test]
fn replace_writes_only_the_differences_within_its_prefix() {
    let s = Sandbox::after("put a 0\nput z 0");
    let replace = |csv: &str| s.feed("import - --key k --value v --prefix p/ --replace", csv);
    replace("k,v\nfirst,1\nsame,1\nlast,1\nzz,1\n").noting("4 added");
    assert_eq!(
        replace("k,v\nsame,1\nnew,1\nlast,2\n").noting("1 added, 1 changed, 2 deleted"),
        "4\n"
    );
    assert_eq!(s.ok("diff 3"), "-\tp/first\t1\n~\tp/last\t1\t2\n+\tp/new\t1\n-\tp/zz\t1\n");
    assert_eq!(s.ok("changes --since 3").lines().count(), 4);
    for no_rows in ["", "\n", "k,v\n", "k,v\n,\n\n"] {
        replace(no_rows).fails(3, "no rows");
    }
    s.feed("import - --replace", r#"{"latest_ts":9}"#).fails(3, "one state");
    assert_eq!(s.ok("scan --keys-only"), "a\np/last\np/new\np/same\nz\n");
    let history =
        "{\"ts\":8,\"key\":\"a\",\"value\":\"\"}\n{\"ts\":9,\"key\":\"a\",\"value\":\"\"}";
    s.feed("import - --replace", history).fails(3, "line 2: --replace takes one state");
}

#[test]
fn an_unsorted_file_larger_than_the_sort_buffer_is_one_commit() {
    let (s, padding) = (Sandbox::new(), noise(1, 2000));
    let mut random = fastrand::Rng::with_seed(2);
    let (mut file, mut expected) = ("key\tvalue\n".to_owned(), BTreeMap::new());
    for line in 0..20_000 {
        let key = random.u32(..15_000).to_string();
        let row = format!("{key}\t{line}{padding}\n");
        file += &row;
        expected.insert(key, row);
    }
    assert_eq!(s.feed("import -", file).noting("repeated"), "1\n");
    assert!(s.ok("scan") == expected.into_values().collect::<String>());
}

#[test]
fn a_null_in_a_chosen_field_is_stored_and_deletes_nothing() {
    let s = Sandbox::after("put 7 old");
    s.feed("import - --key id --value v", r#"{"id":7,"v":null}"#).ok();
    assert_eq!(s.ok("get 7"), "null\n");
}

#[test]
fn a_time_from_a_clock_that_is_slightly_ahead_is_accepted() {
    let time = jiff::Timestamp::now() + jiff::SignedDuration::from_mins(2);
    let row = format!(r#"{{"ts":1,"key":"a","value":"","time":"{time}"}}"#);
    assert_eq!(Sandbox::new().feed("import -", row).ok(), "1\n");
}

#[test]
fn an_import_that_meets_a_write_error_says_what_it_wrote_and_can_be_taken_up_again() {
    // The log starts out long, so it reaches the limit of 128 KiB and the temporary files do not.
    let pad: String = (0..100).map(|n| format!("put pad{n} {}\n", noise(n, 1000))).collect();
    let s = Sandbox::after(&format!("begin\n{pad}commit"));
    let row = |ts| format!("{{\"ts\":{ts},\"key\":\"k\",\"value\":\"{}\"}}\n", noise(ts, 1000));
    s.write("rows", (2..=60).map(row).collect::<String>());
    let limited = Command::new("sh")
        .args(["-c", "trap '' XFSZ; ulimit -f 256; exec \"$0\" --db mvcc-lsm.db import rows"])
        .arg(env!("CARGO_BIN_EXE_mvcc-lsm"))
        .current_dir(s.path("."))
        .output();
    let ran = Ran::from(limited.unwrap());
    let latest = s.json("stats")[0]["latest_ts"].as_u64().unwrap();
    assert!((2..60).contains(&latest), "{latest}: {}", ran.stderr);
    let (first, skip) = (ran.stderr.lines().next().unwrap(), format!("--skip {}", latest - 1));
    assert!(first.contains("too large") && !first.contains("have stopped"), "{first}");
    assert!(first.ends_with(&format!("up to timestamp {latest}")), "{first}");
    ran.fails(3, &skip);
    assert_eq!(s.ok(&format!("import rows {skip}")), "60\n");
    assert_eq!(s.ok("history k").lines().count(), 59);
}
