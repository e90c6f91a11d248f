//! `log`, and the messages of commits.

use serde_json::json;

use crate::harness::Sandbox;

/// Without the times.
fn log(s: &Sandbox, flags: &str) -> Vec<String> {
    let without_time = |line: &str| {
        let mut cells = Vec::from_iter(line.split('\t'));
        cells.remove(1);
        cells.join(" ").trim_end().to_owned()
    };
    s.run(&format!("log {flags}")).stdout.lines().map(without_time).collect()
}

fn with_every_kind_of_commit() -> Sandbox {
    let s = Sandbox::new();
    s.write("t.csv", "id,n\n1,x\n2,y\n");
    let lines = [
        "import t.csv --key id --prefix t/ -m imported",
        "put a 1 -m '-5 °C'",
        "add a 2 --message added",
        "append a 0 -m 'two\nlines\x1b[2J'",
        "put b 1",
        "delete --prefix t/ -m cleared",
        "delete b -m deleted",
        "revert --at 1 -m undone",
    ];
    let printed = lines.map(|line| s.run(line).stdout).concat();
    assert_eq!(printed, "1\n2\n3\n4\n5\n6\n7\n8\n");
    assert_eq!(
        s.feed(
            "shell",
            "begin\nput c 1 -m first\ncommit\nbegin\nput c 2 -m first\ncommit -m last\n"
        )
        .ok(),
        "9\n10\n"
    );
    s
}

const ALL: [&str; 10] = [
    "10 +1 -0 last",
    "9 +1 -0 first",
    "8 +2 -1 undone",
    "7 +0 -1 deleted",
    "6 +0 -1 cleared",
    "5 +1 -0",
    "4 +1 -0 two\\nlines\\x1b[2J",
    "3 +1 -0 added",
    "2 +1 -0 -5 °C",
    "1 +2 -0 imported",
];

#[test]
fn every_writing_command_takes_a_message_and_the_log_lists_them_newest_first() {
    let s = with_every_kind_of_commit();
    assert_eq!(log(&s, ""), ALL);
    assert_eq!(log(&s, "--limit 2"), ALL[..2]);
    assert_eq!(log(&s, "--since 7"), ALL[..3]);
    assert_eq!(log(&s, "--since '1h ago' --prefix t/"), ["8 +2 -0 undone", ALL[4], ALL[9]]);
    let mut rows = s.json("log --json --since 3 --from a --to c");
    assert!(rows.iter_mut().all(|row| row.as_object_mut().unwrap().remove("time").is_some()));
    assert_eq!(
        rows[2..],
        [
            json!({"ts":5,"puts":1,"deletes":0}),
            json!({"ts":4,"puts":1,"deletes":0,"message":"two\nlines\x1b[2J"})
        ]
    );
}

#[test]
fn the_log_says_where_history_was_given_up() {
    let s = with_every_kind_of_commit();
    s.run("gc --before 8").ok();
    for flags in ["", "--since 2020-01-01T00:00:00Z"] {
        assert_eq!(
            s.run(&format!("log {flags}"))
                .noting("commits up to 8 can no longer be listed")
                .lines()
                .count(),
            2
        );
    }
    assert_eq!(s.ok("log --since 8").lines().count(), 2);
}

#[test]
fn an_exported_history_keeps_its_messages_which_count_only_after_the_header() {
    let s = with_every_kind_of_commit();
    let (history, copy) = (s.ok("export --history"), Sandbox::new());
    assert_eq!(history.matches("imported").count(), 1);
    copy.feed("import - -m copied", &history).ok();
    assert_eq!(
        log(&copy, ""),
        ALL.map(|line| if line == ALL[5] { "5 +1 -0 copied" } else { line })
    );

    let (header, rows) = history.split_once('\n').unwrap();
    let bare = Sandbox::new();
    bare.feed("import -", rows).noting("\"message\" is ignored");
    assert_eq!(log(&bare, "--limit 1"), ["10 +1 -0"]);
    let two = format!(
        "{header}\n{}\n{}\n",
        json!({"key":"a","value":"","message":"x"}),
        json!({"key":"b","value":"","message":"y"})
    );
    bare.feed("import -", two).fails(3, "different messages");
}

#[test]
fn a_message_that_is_too_long_writes_nothing_and_a_drop_keeps_its_own() {
    let s = Sandbox::new();
    s.run(&format!("put a 1 -m {}", "x".repeat(4097))).fails(2, "the limit is 4096");
    assert!(!s.db().exists());
    s.run("put a 1 --keyspace old").ok();
    s.run("drop-keyspace old -m unused").ok();
    assert_eq!(s.json("changes --since 1 --all-keyspaces --json")[0]["message"], "unused");
}

#[test]
fn a_message_that_the_log_will_not_show_gets_a_note() {
    let s = Sandbox::after("put a 1\nput a 1 --keyspace old");
    s.write("same.csv", "key,value\na,1\n");
    s.write("empty.csv", "key,value\n");
    for (script, is_logged) in [
        ("import same.csv --replace", false),
        ("import empty.csv", false),
        ("revert --at 1", false),
        ("delete --from b --to a", false),
        ("begin\ncommit", false),
        ("drop-keyspace old", false),
        ("import same.csv", true),
        ("delete --prefix none", true),
        ("begin\nput b 1\ncommit", true),
        ("import same.csv --replace", true),
        ("revert --at 0", true),
    ] {
        let before = s.ok("log").matches("why").count();
        let ran = s.feed("shell", format!("{script} -m why"));
        assert_eq!(ran.stderr.contains("will not show the message"), !is_logged, "{script}");
        ran.ok();
        assert_eq!(s.ok("log").matches("why").count() > before, is_logged, "{script}");
    }
    assert!(!s.run("revert --at 0").stderr.contains("message"));
}

#[test]
fn a_log_that_one_keyspace_cuts_short_says_how_to_see_the_others() {
    let s = Sandbox::after("put a 1\nput a 1 --keyspace k\nput a 2\ngc --before 2 --keyspace k");
    s.run("log --all-keyspaces").noting("with --keyspace, the log of \"default\" goes further");
    assert!(!s.run("log --keyspace k").stderr.contains("further"));
    assert!(!s.ok("help log").contains("in each row"));
}
