//! What is said about a keyspace that was, or cannot be, dropped.

use super::three_keyspaces;
use crate::harness::Sandbox;

/// `tmp` is dropped at timestamp 3, after a pin that holds no row of it.
fn recreated() -> Sandbox {
    Sandbox::after(
        "put a 1\npin early\nput t 1 --keyspace tmp\ndrop-keyspace tmp\nput t 2 --keyspace tmp",
    )
}

#[test]
fn a_read_from_before_a_drop_names_the_drop_and_not_the_retention() {
    let s = recreated();
    for line in [
        "get t --at 2 --keyspace tmp",
        "get t --at 2020-01-01T00:00:00Z --keyspace tmp",
        "diff 2 --keyspace tmp",
        "changes --since 0 --keyspace tmp",
        "revert --at early --all-keyspaces",
        "export --at early --all-keyspaces",
    ] {
        let ran = s.run(line);
        assert!(
            !ran.stderr.contains("retention") && ran.stderr.contains("--keyspace"),
            "{line}: {}",
            ran.stderr
        );
        ran.fails(3, "\"tmp\" was dropped at timestamp 3 and created again");
    }
    assert!(s.feed("shell --json", "get t --at 2 --keyspace tmp").stdout.contains("too_old"));
}

#[test]
fn where_collection_hides_the_drop_the_hint_gives_both_causes() {
    let s = recreated();
    s.ok("gc --before now --keyspace default");
    s.run("get t --at 2 --keyspace tmp").fails(3, "dropped and created again at timestamp 3");
}

#[test]
fn a_pinned_drop_names_the_pin_to_remove() {
    let s = Sandbox::after("put k v --keyspace 'my cache'\npin nightly");
    let ran = s.run("drop-keyspace 'my cache'");
    assert!(ran.stderr.contains("--keyspace 'my cache'`"), "{}", ran.stderr);
    ran.fails(3, "refused until `mvcc-lsm unpin nightly`");
}

#[test]
fn a_drop_of_an_unknown_name_or_of_two_names_drops_nothing() {
    let s = three_keyspaces();
    s.run("drop-keyspace order").fails(3, "hint: nothing was dropped");
    s.run("--keyspace stock drop-keyspace orders").fails(2, "another keyspace");
    assert_eq!(s.feed("shell", "use stock\ndrop-keyspace orders").ok(), "4\n");
}

#[test]
fn a_transaction_learns_that_a_keyspace_was_dropped_under_it() {
    let s = three_keyspaces();
    let script = "t: begin\ndrop-keyspace orders\nuse orders\nlater: begin\n\
                  t: get k\nt: scan\nt: export\nt: put k 1\nlater: get k\nget k";
    let replies = s.feed("shell --json --keep-going", script).stdout;
    let errors: Vec<_> =
        replies.lines().skip(4).map(|reply| reply.split('"').nth(3).unwrap()).collect();
    assert_eq!(errors, [["keyspace_dropped"; 4].as_slice(), &["no_such_keyspace"; 2]].concat());
    assert_eq!(s.ok("keyspaces"), "default\nstock\n");
}
