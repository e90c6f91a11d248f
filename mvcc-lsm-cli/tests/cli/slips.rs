//! Commands that are typed not quite as they were meant.

use crate::harness::Sandbox;

#[test]
fn a_flag_is_not_taken_for_a_message() {
    let s = Sandbox::after("put a 1\nput a 2");
    s.write("t.csv", "key,value\nc,1");
    for line in [
        "revert --at 1 -m --dry-run",
        "revert --at 1 -m --dry-run --cells",
        "revert --at 1 --message '--prefix=a b'",
        "import t.csv --replace -m --prefix=sp/",
        "put a 3 -m -h",
        "put -m -- a 3",
    ] {
        s.run(line).fails(2, "--message=");
        s.feed("shell", line).fails(2, "looks like a flag");
    }
    s.feed("shell", "begin\nput a 3\ncommit -m --json").fails(2, "--message=--json");
    assert_eq!(s.ok("log").lines().count(), 2);

    for (flag, message) in [
        ("--message=--text", "--text"),
        ("-m '-5% prices'", "-5% prices"),
        ("-m '--force was needed'", "--force was needed"),
        ("-m -", "-"),
    ] {
        s.ok(&format!("put a 3 {flag}"));
        assert_eq!(s.json("log --limit 1")[0]["message"], message);
    }
    s.ok("put -- -m --dry-run");
}

#[test]
fn a_stray_word_gets_the_tip_that_fits_its_command() {
    let s = Sandbox::after("put a 1");
    for (line, tip) in [
        ("revert 8", "`--at 8`"),
        ("revert monday", "with --at"),
        ("changes 8", "`--since 8`"),
        ("gc 8", "`--before 8`"),
        ("revert --at 1 sp/", "with --prefix"),
        ("log sp/", "with --prefix"),
        ("scan sp/", "with --prefix"),
        ("log 5", "`--limit 5`"),
        ("export out.csv", "`--format csv > out.csv`"),
        ("export out.jsonl", "`> out.jsonl`"),
        ("put a two words", "put quotes"),
        ("log --since 2 weeks ago", "put quotes"),
        ("scan --at 2026-03-01 09:30", "put quotes"),
        ("revert --at 1 -m two words", "put quotes"),
    ] {
        s.run(line).fails(2, tip);
        s.feed("shell", line).fails(2, tip);
    }
}

#[test]
fn a_long_value_is_not_echoed_whole() {
    let ran = Sandbox::new().run(&format!("put a 1 -m {}", "x".repeat(4097)));
    assert!(ran.stderr.len() < 400, "{}", ran.stderr);
    ran.fails(2, "4097 bytes");
}

#[test]
fn the_habits_of_git_work_or_get_a_hint() {
    let s = Sandbox::after("put a 1\nput a 2\nput a 3\npin p");
    assert_eq!(s.ok("log -n 2"), s.ok("log --limit 2"));
    assert!(!s.run("diff 1..3").stderr.contains("month"));
    s.run("diff 1..3").fails(2, "`diff 1 3`");
    s.run("diff p..").fails(3, "`diff p now`");
}

#[test]
fn a_moment_as_the_bound_of_a_range_gets_a_note_unless_the_keys_look_like_it() {
    for (key, line, is_noted) in [
        ("a", "diff 1 --to 2", true),
        ("a", "log --from 2026-12-01", true),
        ("a", "log --to 3", true),
        ("a", "log --from '1d ago'", true),
        ("a", "changes --since 0 --to now", true),
        ("a", "export --history --from monday", true),
        ("a", "revert --at 1 --to 2", true),
        ("17", "log --from 2026-12-01", true),
        ("a", "log --from a --to b", false),
        ("a", "log --from 007", false),
        ("a", "log --prefix 2", false),
        ("a", "log --hex --to 62", false),
        ("17", "diff 1 --to 2", false),
        ("2025-01-31", "log --from 2026-12-01", false),
        ("2027-01-31/a", "log --to 2026-12-01", false),
        ("monday/1", "log --from monday", false),
    ] {
        let ran = Sandbox::after(&format!("put {key} 1\nput {key} 2\npin monday")).run(line);
        assert_eq!(ran.stderr.contains("takes a key, not a moment"), is_noted, "{key}: {line}");
        ran.ok();
    }
}
