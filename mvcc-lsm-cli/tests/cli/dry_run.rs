//! `import --dry-run`.

use std::collections::BTreeMap;

use serde_json::json;

use crate::harness::Sandbox;

fn files(s: &Sandbox) -> BTreeMap<String, Vec<u8>> {
    let read = |name: String| (name.clone(), std::fs::read(s.db().join(name)).unwrap());
    s.list("mvcc-lsm.db").into_iter().map(read).collect()
}

#[test]
fn it_lists_and_counts_what_would_change_and_writes_nothing() {
    let s = Sandbox::after("put other 0\nput p/a 1\nput p/b 1\nput p/c 1");
    let (before, file) = (files(&s), "key,value\nb,2\nc,1\nd,3\n");
    let ran = s.feed("import - --prefix p/ --dry-run", file);
    let listed = ran.noting("1 added, 1 changed, 0 deleted, 1 unchanged; nothing was written");
    assert_eq!(listed, "~\tp/b\t1\t2\n+\tp/d\t3\n");
    let ran = s.feed("import - --prefix p/ --dry-run --replace", file);
    assert_eq!(ran.noting("1 added, 1 changed, 1 deleted"), format!("-\tp/a\t1\n{listed}"));
    s.feed("import - --dry-run --replace", file).noting("warning: --replace deletes 4 of 4 keys");
    s.feed("import - --dry-run --keyspace new", file).noting("would create the keyspace \"new\"");
    assert!(files(&s) == before);
}

#[test]
fn it_creates_no_database_and_refuses_what_the_import_would() {
    let (s, row) = (Sandbox::new(), r#"{"ts":1,"key":"a","value":"1"}"#);
    assert_eq!(
        s.feed("import - --dry-run", row).noting("would create a new database"),
        "+\ta\t1\n"
    );
    s.feed("import - --dry-run", "key,value\na").fails(3, "line 2");
    s.feed("import - --cells", row).fails(2, "--dry-run");
    assert!(s.list(".").is_empty());
    s.ok("put a 0");
    s.feed("import - --dry-run", row).fails(3, "not above the database's latest");
}

#[test]
fn it_shows_cells_and_deadlines_and_works_inside_a_transaction() {
    let s = Sandbox::after(r#"put 1 '{"id":"1","n":"a"}'"#);
    s.write("t.csv", "n,id\nb,1\n");
    let line = "import t.csv --key id --dry-run --cells";
    assert_eq!(s.ok(line), "~\t1\tn\ta\tb\n");
    assert!(s.json(&format!("{line} --ttl 1h"))[0]["new_expires"].is_string());
    assert_eq!(s.feed("shell", format!("begin\n{line}")).ok(), "~\t1\tn\ta\tb\n");
}

#[test]
fn it_lists_what_diff_lists_after_the_import_for_any_history() {
    let mut random = fastrand::Rng::with_seed(4);
    let s = Sandbox::after("put a 0");
    for round in 1..=25 {
        let keyspaces = json!([{"name": "default"}, {"name": "other"}]);
        let mut file = format!("{}\n", json!({"export_format": 2, "keyspaces": keyspaces}));
        let (start, mut ts) = (round * 100, round * 100 + 1);
        for _ in 0..random.usize(1..25) {
            let (key, end) = (random.char('a'..='k'), random.char('a'..='k'));
            let mut row = match random.u8(..10) {
                0 if round % 2 == 0 => json!({"delete_from": key, "delete_to": end}),
                1 | 2 => json!({"key": key, "value": null}),
                _ => json!({"key": key, "value": random.u8(..3)}),
            };
            ts += u64::from(random.bool());
            (row["ts"], row["keyspace"]) =
                (ts.into(), keyspaces[random.usize(..2)]["name"].clone());
            file += &format!("{row}\n");
        }
        let predicted = s.feed("import - --dry-run", &file).ok();
        s.feed("import -", &file).ok();
        assert_eq!(predicted, s.ok(&format!("diff {start} --all-keyspaces")), "{file}");
    }
}

#[test]
fn a_row_that_has_expired_counts_as_a_delete_of_the_stored_key() {
    let s = Sandbox::after("put a 1");
    let file = r#"{"export_format":2}
        {"key":"a","value":"2","expires":"2020-01-01T00:00:00Z"}"#;
    let listed = s.feed("import - --dry-run", file).noting("0 added, 0 changed, 1 deleted");
    s.feed("import - --replace", file).noting("0 added, 0 changed, 1 deleted");
    assert_eq!([listed, s.ok("diff 1")], ["-\ta\t1\n"; 2]);
}
