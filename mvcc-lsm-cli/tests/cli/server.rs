//! A database that `mvcc-lsm-server` has marked as its own.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};

use mini_mvcc_lsm::Db;

use crate::harness::Sandbox;

const REFUSAL: &str = "belongs to mvcc-lsm-server";

const WRITES: [&str; 20] = [
    "put a 3",
    "put a 3 --keyspace new",
    "add a 1",
    "append a 1",
    "delete a",
    "delete --prefix a",
    "import t.csv",
    "revert --at 1",
    "pin q",
    "pin q --at 1",
    "unpin p",
    "drop-keyspace k",
    "retention none",
    "retention forever",
    "retention inherit --keyspace k",
    "expiry-commits off",
    "flush",
    "compact",
    "gc --before now",
    "redate",
];

const READS: [&str; 15] = [
    "get a",
    "scan",
    "history a",
    "log",
    "changes --since 1",
    "diff 1",
    "export",
    "pins",
    "keyspaces",
    "stats",
    "verify",
    "retention none --dry-run",
    "expiry-commits",
    "revert --at 1 --dry-run",
    "import t.csv --dry-run",
];

fn marked() -> Sandbox {
    let s = Sandbox::after("put a 1\npin p\nflush\nput a 2\nput b 1 --keyspace k");
    s.write("mvcc-lsm.db/SERVER", "");
    s.write("t.csv", "key,value\nc,1");
    s
}

fn files(s: &Sandbox) -> BTreeMap<String, Vec<u8>> {
    let with_bytes = |name: String| (name.clone(), std::fs::read(s.db().join(name)).unwrap());
    s.list("mvcc-lsm.db").into_iter().map(with_bytes).collect()
}

#[test]
fn writes_are_refused_and_reads_work_whether_or_not_the_server_runs() {
    for is_running in [false, true] {
        let s = marked();
        let _server = is_running.then(|| Db::open(s.db()).unwrap());
        let before = files(&s);
        for line in WRITES {
            s.run(line).fails(3, REFUSAL);
            s.feed("shell", line).fails(3, "etcdctl");
        }
        for line in ["put a 3", "delete --prefix a", "lock a"] {
            s.feed("shell", format!("begin\n{line}\ncommit")).fails(3, REFUSAL);
        }
        for line in READS {
            s.run(line).ok();
            s.feed("shell", line).ok();
        }
        assert_eq!(s.feed("shell", "begin\nget a\ncommit").ok(), "2\n3\n");
        assert!(files(&s) == before);
    }
}

#[test]
fn a_copy_belongs_to_no_server() {
    let s = marked();
    for command in ["backup", "salvage"] {
        s.ok(&format!("{command} by-{command}"));
        assert!(!s.path(&format!("by-{command}/SERVER")).exists());
        s.run(&format!("--db by-{command} put a 3")).ok();
    }
}

#[test]
fn a_members_directory_is_not_taken_for_a_place_to_start_a_database() {
    let s = Sandbox::after("put a 1");
    s.ok("backup member/data");
    s.write("member/SERVER", "");
    s.run("--db member put a 2").fails(3, REFUSAL);
    s.run("--db member get a").fails(3, "try --db member/data");
    assert!(!s.path("member/MANIFEST").exists());
}

#[test]
fn the_shell_sees_what_the_server_writes_but_its_transactions_stay_where_they_began() {
    let s = marked();
    let server = Db::open(s.db()).unwrap();
    let mut shell = s.spawn("shell --json");
    let mut replies = BufReader::new(shell.stdout.take().unwrap()).lines();
    let mut ask = |line: &str| {
        writeln!(shell.stdin.as_mut().unwrap(), "{line}").unwrap();
        replies.next().unwrap().unwrap()
    };
    ask("t: begin");
    server.put("a", "3").unwrap();
    assert_eq!([ask("get a"), ask("t: get a")], [r#"{"ok":"3"}"#, r#"{"ok":"2"}"#]);
    assert!(shell.wait().unwrap().success());
}
