//! How the shell reads scripts and reports on them.

use std::io::{BufRead, BufReader, Write};

use serde_json::{Value, json};

use crate::harness::{Ran, Sandbox, noise};

#[test]
fn a_script_stops_at_its_first_failure_unless_told_to_keep_going() {
    let script = "get absent\nput a 1\n\n# comment\nt1: commit\nput b 2\n";
    for (line, stdout) in [("shell", "1\n"), ("shell --keep-going", "1\n2\n")] {
        let ran = Sandbox::new().feed(line, script);
        assert_eq!((ran.status, ran.stdout.as_str()), (Some(3), stdout));
        assert!(ran.stderr.contains("error: line 5: transaction t1 is not open"), "{}", ran.stderr);
    }
    Sandbox::new().feed("shell", "scna").fails(2, "'scan'");
}

#[test]
fn what_is_open_at_the_end_is_rolled_back_with_a_note() {
    let s = Sandbox::new();
    s.feed("shell", "begin\nput a 1\nexit\ncommit").noting("rolled back");
    assert_eq!(s.ok("scan"), "");
}

#[test]
fn an_open_transaction_shows_in_stats_and_keeps_its_view_through_collection() {
    let script =
        "put a old\nt1: begin\nput a new\nretention none\ngc --before now\nt1: get a\nstats";
    let stdout = Sandbox::new().feed("shell", script).ok();
    assert!(
        stdout.contains("\nold\n") && stdout.contains("1, held by a transaction open for"),
        "{stdout}"
    );
}

#[test]
fn a_script_reads_the_same_however_it_was_saved() {
    let script = "put a 'café au lait' \r\n\r\nget a";
    let utf16 = format!("\u{feff}{script}").encode_utf16().flat_map(u16::to_be_bytes).collect();
    for saved in [
        format!("\u{feff}{script}").into_bytes(),
        utf16,
        encoding_rs::WINDOWS_1252.encode(script).0.into(),
    ] {
        let s = Sandbox::new();
        s.write("script.txt", saved);
        assert_eq!(s.ok("shell script.txt"), "1\ncafé au lait\n");
    }
}

#[test]
fn as_json_every_statement_is_answered_by_one_line_before_the_next_is_read() {
    let s = Sandbox::new();
    let mut shell = s.spawn("shell --json --keep-going");
    let (mut stdin, mut replies) =
        (shell.stdin.take().unwrap(), BufReader::new(shell.stdout.take().unwrap()).lines());
    let mut ask = |statement: &str| -> Value {
        writeln!(stdin, "{statement}").unwrap();
        serde_json::from_str(&replies.next().unwrap().unwrap()).unwrap()
    };
    let long = noise(1, 100_000);
    assert_eq!(ask(&format!("put a {long}")), json!({"ok": 1}));
    assert_eq!(ask("put --hex 62 ff"), json!({"ok": 2}));
    assert_eq!(ask("get b"), json!({"ok": {"value_base64": "/w=="}}));
    assert!(
        ask("export")
            == json!({"ok": [{"key": "a", "value": long}, {"key": "b", "value_base64": "/w=="}]})
    );
    for statement in
        ["help", "help put", "stats", "flush", "verify", "backup copy", "export --history"]
    {
        assert!(!ask(statement)["ok"].is_null(), "{statement}");
    }
    assert_eq!(
        ask("unpin p"),
        json!({"error": "no_such_pin", "message": "there is no pin named \"p\""})
    );
    drop(stdin);
    assert_eq!(shell.wait().unwrap().code(), Some(3));
    assert!(replies.next().is_none());
}

#[test]
fn a_script_runs_to_its_end_when_nobody_reads_its_output() {
    let puts: String = (0..200).map(|key| format!("put k{key} v\n")).collect();
    for (line, last, status) in [("shell", "scan", 0), ("shell --json", "commit", 3)] {
        let s = Sandbox::new();
        let mut shell = s.spawn(line);
        drop(shell.stdout.take());
        write!(shell.stdin.take().unwrap(), "{puts}{last}").unwrap();
        let ran = Ran::from(shell.wait_with_output().unwrap());
        assert_eq!(ran.status, Some(status));
        assert_eq!(ran.stderr.contains("line 201"), status != 0, "{}", ran.stderr);
        assert_eq!(s.ok("scan --count"), "200\n");
    }
}
