//! Deadlines in `export` and `import`.

use super::{FAR, HEADER, day, lines, put, three_lifetimes};
use crate::harness::{CREATED, Sandbox};

#[test]
fn an_export_has_a_header_before_its_first_deadline_and_none_without_one() {
    let s = three_lifetimes();
    let plain = r#"{"key":"plain","value":"p"}"#;
    let long = format!(r#"{{"key":"long","value":"l","expires":"{FAR}"}}"#);
    assert_eq!(s.ok("export --prefix p"), lines(&[plain]));
    assert_eq!(s.ok("export"), lines(&[HEADER, &long, plain]));
    assert_eq!(s.ok("export --history").lines().position(|row| row == HEADER), Some(1));
    for export in ["export", "export --history", "export --all-keyspaces"] {
        let copy = Sandbox::new();
        assert_eq!(copy.feed("import -", s.ok(export)).stderr, CREATED);
        assert_eq!(copy.ok(export), s.ok(export));
    }
}

#[test]
fn expires_is_an_unknown_field_until_a_header_row_has_come() {
    let s = Sandbox::new();
    let row = |key| format!(r#"{{"key":"{key}","value":"1","expires":"{}"}}"#, day(1));
    let rows = [&row("old"), r#"{"key":"odd","value":"1","expires":"soon"}"#, HEADER, &row("new")];
    s.feed("import -", lines(&rows)).noting("\"expires\" is ignored, as on line 1");
    assert_eq!(s.ok("scan --keys-only"), "odd\nold\n");
    s.feed("import - --skip 3 --prefix resumed/", lines(&rows)).ok();
    s.feed("import -", format!("key,value,expires\ntable,1,{}", day(1))).noting("sets no deadline");
    assert_eq!(s.ok("scan --keys-only"), "odd\nold\ntable\n");
}

#[test]
fn a_bad_deadline_is_named_by_line_and_changes_nothing() {
    let s = Sandbox::new();
    for (fields, reason) in [
        (r#""value":"","expires":"2030-01-01 10:00""#, "with an offset"),
        (r#""value":"","expires":1900000000"#, "with an offset"),
        (r#""value":"","expires":"1969-12-31T23:59:59Z""#, "between 1970"),
        (r#""value":"","expires":"9999-12-30T00:00:01Z""#, "between 1970"),
        (r#""value":null,"expires":"2030-01-01T00:00:00Z""#, "is a delete"),
    ] {
        let ran = s.feed("import -", format!("{HEADER}\n{{\"key\":\"k\",{fields}}}"));
        assert!(ran.stderr.contains("line 2: "), "{}", ran.stderr);
        ran.fails(3, reason);
    }
    assert_eq!(s.list("."), [""; 0]);
    let last = r#"{"key":"k","value":"","expires":"9999-12-30T00:00:00Z"}"#;
    assert_eq!(s.feed("import -", lines(&[HEADER, last])).ok(), "1\n");
}

#[test]
fn replace_compares_values_and_deadlines_with_the_present() {
    let s = three_lifetimes();
    let row = |key, value, expires: &str| {
        format!(r#"{{"key":"{key}","value":"{value}","expires":"{expires}"}}"#)
    };
    let replace = |flags, rows: &str| s.feed(&format!("import - --replace {flags}"), rows);
    replace("", &s.ok("export --at 3")).noting("0 added, 0 changed, 0 deleted");
    let rows =
        lines(&[HEADER, &row("brief", "b", FAR), &row("long", "l", FAR), &row("plain", "p", FAR)]);
    replace("", &rows).noting("1 added, 1 changed, 0 deleted");
    replace("--ttl 1h", &rows).noting("0 added, 0 changed, 0 deleted");
    replace("", "key,value\nlong,l").noting("0 added, 1 changed, 2 deleted");
    replace("--ttl 1h", "key,value\nlong,l").noting("0 added, 1 changed, 0 deleted");
}

/// Two keyspaces over 28 days, with empty commits, skipped timestamps and deadlines between commits.
fn random_history(seed: u64) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut rows = vec![HEADER.to_owned()];
    for ts in 1..=28 {
        let deadline = day(random.u32(ts..=31)).replace("T00", ["T00", "T12"][random.usize(..2)]);
        let key = ["a", "b", "c", "x", "y"][random.usize(..5)];
        let row = put(ts, key, &ts.to_string(), (random.u8(..4) > 0).then_some(&deadline));
        rows.extend(match random.u8(..7) {
            0 if ts > 10 && ts < 28 => None,
            0..3 => Some(format!(r#"{{"latest_ts":{ts},"time":"{}"}}"#, day(ts))),
            3 | 4 => Some(row.replacen('{', r#"{"keyspace":"other","#, 1)),
            _ => Some(row),
        });
    }
    lines(&rows) + r#"{"keyspace":"other","ts":29,"key":"z","value":""}"#
}

#[test]
fn a_history_round_trip_reads_the_same_at_every_timestamp() {
    for seed in 0..6 {
        let source = Sandbox::new();
        source.feed("import -", random_history(seed)).ok();
        source.ok("gc --before 9 --keyspace other");
        for (flags, first) in
            [("", 0), ("--to x", 0), ("--keyspace other", 9), ("--all-keyspaces", 9)]
        {
            let copy = Sandbox::new();
            let import = if flags.starts_with("--keyspace") { flags } else { "" };
            copy.feed(
                &format!("import - {import}"),
                source.ok(&format!("export --history {flags}")),
            )
            .ok();
            let reads: String =
                (first..=29).map(|ts| format!("export --at {ts} {flags}\n")).collect();
            let [original, copied] = [&source, &copy].map(|s| s.feed("shell --json", &reads).ok());
            assert_eq!(original, copied, "seed {seed}, {flags}");
        }
    }
}

#[test]
fn a_history_keeps_only_the_empty_commits_with_which_something_expires() {
    let s = three_lifetimes();
    let empty = |ts| format!(r#"{{"latest_ts":{ts},"time":"{}"}}"#, day(ts));
    s.feed("import -", lines(&Vec::from_iter((4..=20).map(empty)))).ok();
    assert!(s.ok("export --history").ends_with(&lines(&[
        put(3, "long", "l", Some(FAR)),
        empty(10),
        empty(20)
    ])));
}
