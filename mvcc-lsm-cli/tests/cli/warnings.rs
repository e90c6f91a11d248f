//! What a command says on stderr when it does more, or less, than its user may have meant.

use crate::harness::{Ran, Sandbox};

const USERS: &str = "id,name\n1,Ann\n2,Bob\n3,Cy\n";

/// The first command that stderr suggests after `lead`, without the program's name.
#[track_caller]
fn suggested(ran: &Ran, lead: &str) -> String {
    let start = format!("{lead} `mvcc-lsm ");
    let (_, rest) = ran.stderr.split_once(&start).unwrap_or_else(|| panic!("{}", ran.stderr));
    rest.split('`').next().unwrap().to_owned()
}

#[test]
fn a_write_that_starts_a_database_says_so_once() {
    let s = Sandbox::new();
    std::fs::create_dir(s.path("empty")).unwrap();
    s.write("t.csv", "key,value\na,1");
    for (line, db) in [("put a 1", "prices"), ("import t.csv", "empty"), ("shell", "x/y")] {
        s.run(&format!("--db {db} {line}")).noting(&format!("created a new database in {db}\n"));
        assert_eq!(s.run(&format!("--db {db} {line}")).stderr, "");
    }
    assert_eq!(s.run("--db prcies put a 2").noting("did you mean prices?"), "1\n");
    assert!(!s.run("demo").stderr.contains("created"));
}

#[test]
fn a_replace_that_deletes_most_keys_prints_the_revert_that_undoes_it() {
    for (place, prefix) in [
        ("", ""),
        ("--db 'my db' --keyspace=-k", "--prefix=-p"),
        ("--keyspace 'a b'", "--prefix \"it's\t\""),
    ] {
        let s = Sandbox::new();
        s.feed(&format!("import - --key id {place} {prefix}"), USERS).ok();
        let before = s.ok(&format!("scan {place}"));
        let replace = format!("import - --key id --replace {place} {prefix}");
        let ran = s.feed(&replace, "id,name\n1,Anna\n");
        s.ok(&suggested(&ran, "to undo this, run"));
        assert_eq!(ran.noting("warning: --replace deletes 2 of 3 keys"), "2\n");
        assert_eq!(s.ok(&format!("scan {place}")), before);
        assert!(!s.feed(&replace, "id,name\n1,Ann\n2,Bo\n").stderr.contains("warning"));
    }
}

#[test]
fn the_undo_fits_the_shell_and_admits_when_no_history_is_kept() {
    let s = Sandbox::after("put a 1\nput b 1");
    s.write("t.csv", "key,value\nc,1");
    s.feed("shell", "import t.csv --replace").noting("run `revert --at 2 --keyspace default`\n");
    s.ok("retention none");
    s.feed("import - --replace", "key,value\nd,1").noting("may be too late");
}

#[test]
fn an_import_over_the_rows_of_another_table_warns() {
    let orders = "id,total\n1,5\n7,5\n8,5\n9,5\n";
    for flag in ["", "--replace"] {
        let s = Sandbox::new();
        s.feed("import - --key id", USERS).ok();
        let ran = s.feed(&format!("import - --key id {flag}"), orders);
        assert_eq!(suggested(&ran, "run"), "revert --at 1");
        ran.noting("such as \"1\" with the columns \"id\", \"name\"");
    }
    let s = Sandbox::new();
    s.feed("import - --key id", orders).ok();
    s.feed("import - --key id --prefix user/", USERS).ok();
    s.feed("import - --key id --replace", orders).noting("another table's, such as \"user/1\"");
    assert_eq!(s.feed("import - --key id", "id,total,tax\n1,6,1\n").stderr, "");
}

#[test]
fn the_same_table_in_another_order_of_columns_is_pointed_out() {
    for flag in ["", "--replace", "--dry-run"] {
        let s = Sandbox::new();
        s.feed("import - --key id", USERS).ok();
        s.feed(&format!("import - --key id {flag}"), "name,id\nAnn,1\nBob,2\nCyd,3\n")
            .noting("in 2 rows only the order");
    }
}

/// Ten versions of one key, in tables.
fn with_history(flag: &str) -> Sandbox {
    let script: String = (1..=10).map(|n| format!("put a {n} {flag}\n")).collect();
    Sandbox::after(&format!("{script}flush"))
}

#[test]
fn a_shorter_retention_says_what_it_means_and_what_will_go() {
    for flag in ["", "--keyspace k"] {
        for (policy, meaning, loss) in [
            ("3", "3 counts timestamps, not days", "timestamps 1 to 6 will go"),
            ("none", "only the latest state", "timestamps 1 to 9 will go"),
            ("1ms", "the last 1ms", "timestamps 1 to 9 will go"),
        ] {
            let s = with_history(flag);
            for (dry_run, printed) in [("--dry-run", "forever"), ("", policy)] {
                let ran = s.run(&format!("retention {policy} {flag} {dry_run}"));
                assert!(
                    ran.stderr.contains(meaning) && ran.stderr.contains("pin"),
                    "{}",
                    ran.stderr
                );
                assert_eq!(ran.noting(loss), format!("{printed}\n"));
            }
        }
        assert!(!with_history(flag).run(&format!("retention 9 {flag}")).stderr.contains("warning"));
    }
}

#[test]
fn a_retention_that_was_meant_as_days_can_be_taken_back() {
    for (flag, count) in [("", 3), ("", 0), ("--keyspace k", 0)] {
        let s = with_history(flag);
        s.ok(&suggested(&s.run(&format!("retention {count}")), "to keep it, run"));
        s.ok("compact");
        assert_eq!(s.ok(&format!("get a --at 1 {flag}")), "1\n");
    }
    let s = with_history("");
    s.ok("retention 3");
    s.ok("compact");
    s.run("get a --at 6").fails(3, "garbage-collected");
    assert_eq!(s.ok("get a --at 7"), "7\n");
}

#[test]
fn a_delete_says_when_it_finds_nothing_or_takes_everything() {
    let s = Sandbox::after("put user/1 a\nput user/2 b");
    assert_eq!(s.run("delete user/").noting("\"user/\" had no value"), "3\n");
    s.run("delete --prefix users/").noting("the range had no keys");
    let ran = s.run("delete --prefix ''");
    s.ok(&suggested(&ran, "to undo this, run"));
    ran.noting("warning: the range has no bounds");
    assert_eq!(s.run("delete user/1").stderr, "");
    assert_eq!(s.ok("scan"), "user/2\tb\n");
}

#[test]
fn a_command_that_the_shell_suggests_names_its_keyspace_whatever_is_in_use() {
    for (line, suggestion) in [
        ("delete --prefix '' --keyspace default", "`revert --at 3 --keyspace default`"),
        ("import t.csv --replace --keyspace default", "`revert --at 3 --keyspace default`"),
        ("import t.csv --replace --keyspace default", "`diff 3 4 --keyspace default`"),
        ("retention none --keyspace default", "`retention forever --keyspace default`"),
        ("retention 1 --dry-run --keyspace default", "`pin NAME --at WHEN --keyspace default`"),
        ("drop-keyspace default", "`delete --prefix '' --keyspace default`"),
    ] {
        let s = Sandbox::new();
        s.write("t.csv", "key,value\nc,1");
        let ran = s.feed("shell", format!("put a 1\nput b 1\nuse orders\nput o 1\n{line}"));
        assert!(ran.stderr.contains(suggestion), "{}", ran.stderr);
    }
}

#[test]
fn a_retention_promises_no_rescue_where_history_is_not_held() {
    for ran in [
        with_history("").feed("shell", "retention 3"),
        with_history("--keyspace k").run("retention 3 --keyspace k"),
    ] {
        assert!(!ran.stderr.contains("to keep it"), "{}", ran.stderr);
        ran.noting("it is collected from now on");
    }
}

#[test]
fn a_revert_says_how_many_keys_it_wrote_and_deleted() {
    let s = Sandbox::after("put a 1\nput b 1\nput a 2\nput b 2\nput c 2\nput d 2 --keyspace k");
    assert_eq!(s.run("revert --at 2 --prefix a").noting("wrote 1 key and deleted 0\n"), "7\n");
    s.run("revert --at 2 --all-keyspaces").noting("wrote 1 key and deleted 2; without a range");
    s.run("revert --at 2").noting("nothing differs from timestamp 2");
    s.run("revert --at 2 --prefix A").noting("the range has no keys");
    s.run("revert --at now --dry-run").noting("nothing differs");

    let s = Sandbox::after("put a 1\npin p\nretention none\nput a 2\nput b 2\ncompact");
    s.run("revert --at p").noting("wrote 1 key and deleted 1");
}

#[test]
fn the_same_rows_with_other_spaces_are_pointed_out() {
    let row = r#"{"id": 1, "a": 2}"#;
    for flag in ["", "--replace", "--dry-run"] {
        let s = Sandbox::new();
        s.feed("import - --key id", row).ok();
        s.feed(&format!("import - --key id {flag}"), format!("[{row}]"))
            .noting("in 1 row only the order of the columns or the spelling");
    }
}

#[test]
fn a_revert_that_deletes_prints_the_revert_that_undoes_it() {
    for (range, undo) in [
        ("", ""),
        ("--prefix b", " --prefix b"),
        ("--from a --to d", " --from a --to d"),
        ("--from b", " --from b"),
        ("--to d", " --to d"),
        ("--hex --from 61 --to ff", " --hex --from 61 --to ff"),
        ("--keyspace k", " --keyspace k"),
        ("--all-keyspaces", " --all-keyspaces"),
    ] {
        let s = Sandbox::after("put a 1\nput b 1\nput b 1 --keyspace k");
        let before = s.ok("export --all-keyspaces");
        let command = suggested(&s.run(&format!("revert --at 1 {range}")), "to undo this, run");
        assert_eq!(command, format!("revert --at 3{undo}"));
        assert!(!s.run(&command).stderr.contains("undo"));
        assert_eq!(s.ok("export --all-keyspaces"), before);
    }
}

#[test]
fn a_replace_warns_when_its_prefix_reaches_into_the_name_of_another_table() {
    for (prefix, keys, deleted, warns) in [
        ("price", "1 2", "price2/1", true),
        ("price", "1 2", "price/1", true),
        ("price", "1 2", "price_old1", true),
        ("price", "/1 /2", "price2/1", true),
        ("price", "1 2 3 N/A", "price2/1", true),
        ("price", "1 2", "price3", false),
        ("price", "A B", "priceBRK.B", false),
        ("price", "/1 /2", "price/3", false),
        ("price", "eu/1 us/1", "priceuk/1", false),
        ("price/", "1 2", "price/2/1", false),
    ] {
        let s = Sandbox::after(&format!("put {deleted} x"));
        let rows = String::from_iter(keys.split(' ').map(|key| format!("{key},x\n")));
        s.write("t.csv", format!("key,value\n{rows}"));
        s.ok(&format!("import t.csv --prefix {prefix}"));
        for flag in ["--dry-run", ""] {
            let ran = s.run(&format!("import t.csv --prefix {prefix} --replace {flag}"));
            let warning = format!("another table's, such as \"{deleted}\"");
            assert_eq!(ran.stderr.contains(&warning), warns, "{deleted}: {}", ran.stderr);
            assert_eq!(ran.stderr.contains("to undo this"), warns && flag.is_empty());
        }
    }
}

#[test]
fn a_header_that_comes_again_is_pointed_out_by_line() {
    for mark in ["", "\u{feff}"] {
        let joined = format!("{mark}{USERS}{mark}id,name\n4,Di\n");
        Sandbox::new().feed("import - --key id", joined).noting("line 5 repeats the header");
    }
}

#[test]
fn a_table_of_an_empty_range_says_so() {
    let ran = Sandbox::after("put a 1").run("export --prefix typo/ --format csv");
    assert_eq!(ran.noting("the range has no keys"), "key,value\n");
}
