//! Single commands: their output, their exit status, and where they look for the database.

use serde_json::json;

use crate::harness::{CREATED, Ran, Sandbox};

#[test]
fn writes_print_their_timestamp_and_reads_see_each_moment() {
    let s = Sandbox::new();
    for (line, stdout) in [
        ("put a 1", "1\n"),
        ("put b -2 --at 10", "10\n"),
        ("put a '' --json", "{\"ts\":11}\n"),
        ("get a", "\n"),
        ("get a --at 10", "1\n"),
        ("--json get b", "{\"key\":\"b\",\"value\":\"-2\"}\n"),
        ("delete a", "12\n"),
        ("scan", "b\t-2\n"),
        ("scan --at 10 --reverse", "b\t-2\na\t1\n"),
        ("scan --at 10 --limit 1 --keys-only", "a\n"),
        ("scan --at 10 --from a --to b --count", "1\n"),
        ("delete --prefix b", "13\n"),
        ("scan --count --json", "{\"count\":0}\n"),
    ] {
        let ran = s.run(line);
        assert_eq!(ran.stderr, if line == "put a 1" { CREATED } else { "" }, "{line}");
        assert_eq!(ran.ok(), stdout, "{line}");
    }
}

#[test]
fn exit_status_tells_an_absent_key_from_wrong_usage_from_other_failures() {
    let s = Sandbox::after("put a 1");
    s.run("get b").fails(1, "\"b\"");
    s.run("history b").fails(1, "\"b\"");
    s.run("get").fails(2, "<KEY>");
    s.run("set a 1").fails(2, "'put'");
    s.run("delete").fails(2, "required");
    s.run("delete a --prefix a").fails(2, "cannot be used with");
    s.run("get a --at 10m ago").fails(2, "quotes");
    s.run("get --hex xyz").fails(2, "hexadecimal");
    s.run("--json get a --raw").fails(2, "cannot be used with");
    s.run("get a --raw --json").fails(2, "cannot be used with");
    s.run("retention soon").fails(2, "forever");
    s.run("put a 2 --at 1").fails(3, "above the latest");
    s.run("put a --file nothing").fails(3, "cannot open nothing");
    s.run(&format!("put {} 1", "k".repeat(65_536))).fails(3, "limit");
}

#[test]
fn only_a_write_creates_the_database_and_it_keeps_all_history() {
    let s = Sandbox::new();
    let reads = "get a,scan,history a,changes --since 0,diff 0,pins,retention,export,stats,verify,backup b,salvage b";
    for line in
        reads.split(',').chain(["flush", "compact", "gc --before 0", "unpin p", "revert --at 0"])
    {
        s.run(line).fails(3, "no database");
        assert!(s.list(".").is_empty(), "{line}");
    }
    s.run("pin 12").fails(2, "cannot name a pin");
    assert!(s.list(".").is_empty());
    assert_eq!(s.ok("pin first --db pinned"), "0\n");
    s.ok("put a 1");
    assert_eq!(s.ok("retention"), "forever\n");
}

#[test]
fn the_flag_outranks_the_environment_which_outranks_the_default() {
    let s = Sandbox::new();
    for line in ["put a 1", "put a 1 --db flag"] {
        Ran::from(s.command(line).env("MVCC_LSM_DB", "environment").output().unwrap()).ok();
    }
    let mut made = s.list(".");
    made.sort();
    assert_eq!(made, ["environment", "flag"]);
}

#[test]
fn any_bytes_come_back_exactly_and_lists_cannot_drive_a_terminal() {
    let s = Sandbox::new();
    let value = b"a\tb\n\\\x1b[2J\xff";
    s.feed("put 'é\u{9b}' --file -", value).ok();
    assert_eq!(s.run("get 'é\u{9b}' --raw").bytes, value);
    assert_eq!(s.ok("scan"), "é\\xc2\\x9b\ta\\tb\\n\\\\\\x1b[2J\\xff\n");
    assert_eq!(
        s.ok("scan --json"),
        "{\"key\":\"é\\u009b\",\"value_base64\":\"YQliClwbWzJK/w==\"}\n"
    );
    s.ok("--hex put 00FF ab");
    assert_eq!(s.ok("--hex scan --prefix 00"), "00ff\tab\n");
    assert_eq!(s.json("--hex get 00ff"), [json!({"key": "00ff", "value": "ab"})]);
}

#[test]
fn stats_tell_live_data_from_history_and_name_what_holds_the_watermark() {
    let s = Sandbox::after("put a 1\npin old\nput a 2\nput a 3\nretention none\ncompact");
    let stats = &s.json("stats")[0];
    let fields = ["latest_ts", "oldest_ts", "watermark", "versions"]
        .map(|name| stats[name].as_u64().unwrap());
    assert_eq!(fields, [3, 3, 1, 2]);
    assert_eq!(stats["watermark_holder"], json!({"kind": "pin", "name": "old"}));
    assert!(
        ["disk_bytes", "live_bytes", "history_bytes"]
            .iter()
            .all(|name| stats[name].as_u64().unwrap() > 0),
        "{stats}"
    );
    let text = s.ok("stats");
    assert!(
        text.contains("1, held by the pin \"old\"") && text.contains("2 tables, 2 versions"),
        "{text}"
    );
}

#[test]
fn colour_is_used_only_where_it_is_wanted() {
    let s = Sandbox::after("put a 1");
    let is_coloured = |line, variables: &[&str]| {
        let ran = Ran::from(
            s.command(line).envs(variables.iter().map(|name| (name, "1"))).output().unwrap(),
        );
        (ran.stdout + &ran.stderr).contains('\x1b')
    };
    for line in ["diff 0", "stats", "get b"] {
        assert!(!is_coloured(line, &[]), "{line}");
        assert!(is_coloured(line, &["CLICOLOR_FORCE"]), "{line}");
        assert!(!is_coloured(line, &["CLICOLOR_FORCE", "NO_COLOR"]), "{line}");
    }
}

#[test]
fn demo_bench_and_completions_leave_nothing_behind() {
    let s = Sandbox::new();
    let tour = s.ok("demo");
    for shown in ["error: conflict", "~\tprice/tea\t5\t500", "garbage-collected"] {
        assert!(tour.contains(shown), "{tour}");
    }
    let workloads = s.json("bench --rows 200");
    assert!(
        workloads.len() == 12 && workloads.iter().all(|row| row["operations"].as_u64() > Some(0)),
        "{workloads:?}"
    );
    assert!(s.ok("completions bash").contains("--keys-only"));
    assert!(s.list(".").is_empty());
}

#[test]
fn add_prints_the_sum_and_refuses_text() {
    let s = Sandbox::new();
    assert_eq!(s.ok("add n -3"), "-3\n");
    assert_eq!(s.json("add n 5 --json"), [json!({ "value": 2, "ts": 2 })]);
    assert_eq!(s.ok("append n x"), "3\n");
    s.run("add n 1").fails(3, "not a whole number");
    s.run("add n 1.5").fails(2, "1.5");
    s.feed("shell", "begin\nadd m 4\nappend m 2\ncommit\n").ok();
    assert_eq!(s.ok("scan"), "m\t42\nn\t2x\n");
}
