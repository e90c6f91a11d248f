//! The JSON that programs rely on, to the byte.

use crate::harness::Sandbox;

#[test]
fn rows_have_exactly_their_documented_fields() {
    let s = Sandbox::new();
    let dated = |row: &str| format!("{{{row},\"time\":\"2020-01-01T00:00:00.000Z\"}}\n");
    let [put, range, delete] = [
        r#""ts":5,"key":"a","value":"x""#,
        r#""ts":6,"delete_from":null,"delete_to":"0""#,
        r#""ts":7,"key":"a","value":null"#,
    ]
    .map(dated);
    let history = format!("{{\"oldest_ts\":5}}\n{put}{range}{delete}");
    s.feed("import -", &history).ok();
    let entry = "{\"key\":\"a\",\"value\":\"x\"}\n";
    for (line, expected) in [
        ("get a --at 5", entry),
        ("scan --at 5", entry),
        ("export --at 5", entry),
        ("history a", &format!("{delete}{put}")),
        ("changes --since 5", &format!("{range}{delete}")),
        ("export --history", &history),
        ("diff 5", "{\"key\":\"a\",\"old\":\"x\",\"new\":null}\n"),
    ] {
        assert_eq!(s.ok(&format!("--json {line}")), expected, "{line}");
    }
    let stats = &s.json("stats")[0];
    for name in ["latest_ts", "oldest_ts", "watermark", "versions", "disk_bytes"] {
        assert!(stats[name].is_u64(), "{name}");
    }
    assert!(stats["levels"].is_array());
}

#[test]
fn a_commit_answers_with_its_timestamp_or_with_the_conflict() {
    let script = "t1: begin\nt2: begin\nt1: put a 1\nt2: put a 2\nt1: commit\nt2: commit";
    let stdout = Sandbox::new().feed("shell --json", script).stdout;
    let message =
        r#"conflict: \"a\" was written at timestamp 1, and this transaction writes it too"#;
    let commits = format!("{{\"ok\":1}}\n{{\"error\":\"conflict\",\"message\":\"{message}\"}}\n");
    assert_eq!(stdout, "{\"ok\":null}\n".repeat(4) + &commits);
}
