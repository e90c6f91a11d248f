//! `--ttl`.

use jiff::Timestamp;

use super::{FAR, HEADER, lines, three_lifetimes};
use crate::harness::{Sandbox, noise};

/// How many hours after its commit each version of `key` expires, newest first.
fn lifetimes(s: &Sandbox, key: &str) -> Vec<Option<i64>> {
    let time =
        |json: &serde_json::Value| json.as_str().map(|text| text.parse::<Timestamp>().unwrap());
    let hours = |row: serde_json::Value| {
        Some(time(&row["expires"])?.duration_since(time(&row["time"])?).as_hours())
    };
    s.json(&format!("history {key}")).into_iter().map(hours).collect()
}

#[test]
fn a_ttl_counts_from_the_commit_in_and_outside_transactions() {
    let s = Sandbox::after(
        "put k 1 --ttl 2h\nput k 2\nbegin\nput k 3 --ttl '1 day'\nadd n 1 --ttl 3h\ncommit",
    );
    s.ok("put k 4 --at 9 --ttl 1w");
    assert_eq!(lifetimes(&s, "k"), [Some(168), Some(24), None, Some(2)]);
    assert_eq!(lifetimes(&s, "n"), [Some(3)]);
    let read_back =
        s.feed("shell --json", "begin\nput own 1 --ttl 1h\nget own\nscan --prefix own").ok();
    assert_eq!(read_back.matches("\"expires\"").count(), 2, "{read_back}");
}

#[test]
fn an_add_sets_a_deadline_only_on_a_key_that_is_absent_or_expired() {
    let s = three_lifetimes();
    assert_eq!(s.ok("add brief 1 --ttl 5h"), "1\n");
    assert_eq!(lifetimes(&s, "brief")[0], Some(5));
    let deadline = s.json("get brief")[0]["expires"].clone();
    assert_eq!(s.ok("add brief 1 --ttl 9h"), "2\n");
    assert_eq!(s.json("get brief")[0]["expires"], deadline);
}

#[test]
fn an_import_gives_the_ttl_to_each_row_without_a_deadline_of_its_own() {
    // The long value makes the commit an ingest.
    for value in ["v".to_owned(), noise(1, 5 << 20)] {
        let s = Sandbox::new();
        let own = format!(r#"{{"key":"own","value":"{value}","expires":"{FAR}"}}"#);
        s.feed("import - --ttl 2h", lines(&[HEADER, r#"{"key":"a","value":""}"#, &own])).ok();
        s.feed("import - --ttl 3h", "key,value\nb,1").ok();
        assert_eq!([lifetimes(&s, "a"), lifetimes(&s, "b")], [[Some(2)], [Some(3)]]);
        assert_eq!(s.json("get own")[0]["expires"], FAR);
    }
}

#[test]
fn a_bad_ttl_is_refused_before_anything_is_created() {
    let s = Sandbox::new();
    for (ttl, reason) in [
        ("60", "such as 90s"),
        ("-5s", "such as 90s"),
        ("0s", "at least 1ms"),
        ("'1 month'", "vary in length"),
        ("3000000d", "9999-12-30"),
    ] {
        for line in ["put k v", "add k 1", "import -"] {
            s.feed(&format!("--keyspace new {line} --ttl {ttl}"), "key,value\nk,v")
                .fails(2, reason);
        }
    }
    assert_eq!(s.list("."), [""; 0]);
    s.feed("shell", "begin\nput k v --keyspace new --ttl 3000000d").fails(2, "9999-12-30");
    assert_eq!(s.ok("keyspaces"), "default\n");
}
