//! The past: its lists, `WHEN`, collection, and the round trip through `export`.

use std::fmt::Write;

use crate::harness::{CREATED, Ran, Sandbox};

const DATED: &str = r#"
{"ts":1,"key":"a","value":"1","time":"2020-01-01T10:00:00Z"}
{"ts":2,"key":"b","value":"2","time":"2020-01-02T10:00:00.250Z"}
{"ts":5,"key":"a","value":"3","time":"2020-01-03T10:00:00Z"}
{"ts":5,"delete_from":"b","delete_to":null}
{"ts":6,"key":"a","value":null,"time":"2020-01-04T10:00:00Z"}
"#;

fn dated() -> Sandbox {
    let s = Sandbox::new();
    assert_eq!(s.feed("import -", DATED).ok(), "6\n");
    s
}

#[test]
fn lists_of_the_past_are_tab_separated_with_times_in_utc() {
    let s = dated();
    assert_eq!(
        s.ok("history b"),
        "5\t2020-01-03T10:00:00.000Z\tdelete\n2\t2020-01-02T10:00:00.250Z\tput\t2\n"
    );
    let changes = "5\t2020-01-03T10:00:00.000Z\tdelete-range\tb\t\n\
                   5\t2020-01-03T10:00:00.000Z\tput\ta\t3\n\
                   6\t2020-01-04T10:00:00.000Z\tdelete\ta\n";
    assert_eq!(s.ok("changes --since 2"), changes);
    assert_eq!(s.ok("diff 2 5"), "~\ta\t1\t3\n-\tb\t2\n");
    assert_eq!(s.run("revert --at 1 --dry-run").noting("1 key"), "+\ta\t1\n");
    s.ok("pin second --at 2");
    assert_eq!(s.ok("pins"), "second\t2\t2020-01-02T10:00:00.250Z\n");
}

#[test]
fn a_time_reads_the_last_commit_at_or_before_it() {
    let s = dated();
    assert_eq!(s.ok("scan --count --at 2020-01-02T10:00:00.249Z"), "1\n");
    assert_eq!(s.ok("scan --count --at 2020-01-02T10:00:00.250Z"), "2\n");
    assert_eq!(s.run("scan --at 2019-01-01T00:00Z").noting("before the first commit"), "");
    s.ok("put a new");
    assert_eq!(s.ok("diff '1h ago'"), "+\ta\tnew\n");
    assert_eq!(s.run("get a --at 99").noting("past the latest"), "new\n");

    let in_zone = |zone, when| {
        Ran::from(s.command(&format!("get a --at '{when}'")).env("TZ", zone).output().unwrap())
    };
    let new_york = "EST5EDT,M3.2.0,M11.1.0";
    assert_eq!(in_zone(new_york, "2020-01-03 04:59").ok(), "1\n");
    assert_eq!(in_zone(new_york, "2020-01-03 05:00").ok(), "3\n");
    in_zone(new_york, "2020-11-01 01:30")
        .fails(2, "2020-11-01T01:30:00-04:00 or 2020-11-01T01:30:00-05:00");
    in_zone(new_york, "01/03/2020").fails(2, "ambiguous");
    in_zone("Nowhere/Land", "2020-01-03 05:00").fails(2, "TZ");
}

#[test]
fn collected_moments_are_refused_with_the_oldest_readable_one_unless_pinned() {
    let s = dated();
    s.ok("pin first --at 1");
    let collected = &s.json("gc --before 5")[0];
    assert!(
        collected["versions_after"].as_u64() < collected["versions_before"].as_u64(),
        "{collected}"
    );
    for line in [
        "scan --at 2",
        "get a --at 2020-01-02T12:00Z",
        "diff 2",
        "changes --since 2",
        "revert --at 2",
        "pin p --at 2",
    ] {
        s.run(line).fails(3, "is 5\n");
    }
    assert_eq!(s.ok("scan --at first"), "a\t1\n");
    assert_eq!(s.run("history a").noting("gap").lines().count(), 3);
}

#[test]
fn a_retention_prints_as_it_can_be_given() {
    let s = Sandbox::new();
    for (given, printed) in [
        ("NONE", "none"),
        ("100", "100"),
        ("36h", "1d12h"),
        ("'2 weeks'", "14d"),
        ("1d12h", "1d12h"),
    ] {
        s.ok(&format!("retention {given}"));
        assert_eq!(s.ok("retention").trim_end(), printed);
    }
}

#[test]
fn exported_history_imports_to_the_same_answer_at_every_timestamp() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut script = String::new();
    for _ in 0..60 {
        script += "begin\n";
        for _ in 0..random.usize(1..5) {
            let mut bytes = || {
                format!(
                    "'{}'",
                    (0..random.usize(..3))
                        .map(|_| ["00", "61", "ff"][random.usize(..3)])
                        .collect::<String>()
                )
            };
            let (a, b) = (bytes(), bytes());
            match random.u8(..12) {
                0 => writeln!(script, "delete --prefix {a}\nput {b} 01"),
                1 => writeln!(script, "delete --from {a} --to {b}\nput {a} 02"),
                2..5 => writeln!(script, "delete {a}"),
                _ => writeln!(script, "put {a} {b}"),
            }
            .unwrap();
        }
        script += "commit\n";
    }
    let source = Sandbox::new();
    source.feed("shell --hex", script).ok();
    let scans: String = (0..=60).map(|ts| format!("scan --at {ts}\n")).collect();
    for (floor, notation) in [(0, ""), (25, "--hex"), (60, "")] {
        source.ok(&format!("gc --before {floor}"));
        let exported = source.ok(&format!("export --history {notation}"));
        assert_eq!(exported.starts_with(&format!("{{\"oldest_ts\":{floor}}}\n")), floor > 0);
        let copy = Sandbox::new();
        assert_eq!(copy.feed(&format!("import - {notation}"), &exported).ok(), "60\n");
        let [original, imported] =
            [&source, &copy].map(|s| s.feed("shell --json --keep-going", &scans).stdout);
        assert_eq!(original.matches("too_old").count(), floor);
        assert_eq!(imported, original);
        assert_eq!(copy.ok(&format!("export --history {notation}")), exported);
    }
}

#[test]
fn an_empty_state_at_the_floor_keeps_the_floor_and_the_later_times() {
    let history = "{\"oldest_ts\":7}\n{\"ts\":9,\"key\":\"a\",\"value\":\"1\",\"time\":\"2020-01-01T00:00:00.000Z\"}\n";
    let s = Sandbox::new();
    s.feed("import -", history).ok();
    assert_eq!(s.ok("export --history"), history);

    let used = Sandbox::after("put own 1\nput own 2");
    used.feed("import -", history).noting("own earlier history is kept");
    assert_eq!(used.ok("get own --at 1"), "1\n");
}

#[test]
fn an_export_keeps_to_its_range_and_moment() {
    let s = dated();
    assert_eq!(s.ok("export --at 2 --from b"), "{\"key\":\"b\",\"value\":\"2\"}\n");
    let timestamps: Vec<_> =
        s.json("export --history --prefix a --at 5").iter().map(|row| row["ts"].clone()).collect();
    assert_eq!(timestamps, [1, 5]);
}

#[test]
fn an_exported_history_keeps_its_trailing_empty_commits() {
    let (s, copy) = (dated(), Sandbox::new());
    assert_eq!(s.ok("revert --at now"), "7\n");
    let exported = s.ok("export --history");
    assert!(
        exported.lines().last().unwrap().starts_with(r#"{"latest_ts":7,"time":""#),
        "{exported}"
    );
    let imported = copy.feed("import -", &exported);
    assert_eq!((imported.stdout.as_str(), imported.stderr.as_str()), ("7\n", CREATED));
    assert_eq!(copy.ok("export --history"), exported);
    assert_eq!(
        s.ok("export --history --prefix z --at 2"),
        "{\"latest_ts\":2,\"time\":\"2020-01-02T10:00:00.250Z\"}\n"
    );
}

#[test]
fn collecting_what_is_collected_does_nothing_however_the_moment_is_named() {
    let s = dated();
    s.ok("gc --before 5");
    let [by_timestamp, by_time] = ["2", "2020-01-02T12:00Z"]
        .map(|when| s.run(&format!("gc --json --before {when}")).noting("nothing to do"));
    assert_eq!(by_timestamp, by_time);
    s.run("gc --before '6M ago'").fails(2, "not an age");
    assert_eq!(s.json("stats")[0]["oldest_ts"], 5);
}
