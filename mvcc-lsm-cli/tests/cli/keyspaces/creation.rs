//! A keyspace is created only for a write that is made.

use super::three_keyspaces;
use crate::harness::Sandbox;

#[test]
fn a_refused_write_creates_no_keyspace() {
    let (s, long) = (Sandbox::after("put a 1"), "k".repeat(65_536));
    for (line, reason) in [
        ("put a 1 --at 1", "must be above the latest"),
        ("delete a --at 0", "must be above the latest"),
        (&format!("put {long} 1"), "over the limit"),
        (&format!("add {long} 1"), "over the limit"),
        (&format!("append {long} 1"), "over the limit"),
        (&format!("delete --from {long}"), "over the limit"),
        ("retention inherit", "no keyspace named"),
    ] {
        s.run(&format!("--keyspace typo {line}")).fails(3, reason);
    }
    s.feed("shell", format!("use typo\nbegin\nlock {long}")).fails(3, "over the limit");
    s.ok(&format!("put a 2 --at {}", u64::MAX));
    s.run("--keyspace typo put a 1").fails(3, "run out of timestamps");
    assert_eq!(s.ok("keyspaces"), "default\n");
}

#[test]
fn a_command_that_writes_no_key_creates_no_keyspace() {
    let s = Sandbox::after("put a 1");
    s.ok("--keyspace typo delete --from z --to a");
    s.ok("--keyspace typo import -");
    s.feed("shell", "use gone\npin p\nbegin\ndelete --from z --to a\ncommit").ok();
    assert_eq!(s.ok("keyspaces") + &s.ok("scan --at p"), "default\na\t1\n");
}

#[test]
fn the_first_keyspace_comes_with_a_note_on_the_old_release() {
    Sandbox::after("put a 1").run("put a 1 --keyspace new").noting("0.1.0 can no longer open");
    assert!(!three_keyspaces().run("put a 1 --keyspace new").stderr.contains("0.1.0"));
}

#[test]
fn a_read_only_transaction_refuses_a_write_into_an_absent_keyspace_as_any_other() {
    let s = Sandbox::new();
    let script = "begin --read-only\nuse new\nput a 1\nlock a\nget a";
    let replies = s.feed("shell --json --keep-going", script).stdout;
    assert_eq!(replies.matches(r#""error":"read_only""#).count(), 2, "{replies}");
    assert_eq!(replies.matches(r#""error":"no_such_keyspace""#).count(), 1, "{replies}");
    assert_eq!(s.ok("keyspaces"), "default\n");
}
