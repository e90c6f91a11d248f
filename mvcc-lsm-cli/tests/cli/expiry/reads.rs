//! Which time a read goes by, and how it shows deadlines.

use serde_json::json;

use super::{FAR, HEADER, day, lines, put, three_lifetimes};

#[test]
fn the_present_and_clock_times_go_by_that_time_and_timestamps_and_pins_by_their_commit() {
    let s = three_lifetimes();
    s.ok("pin held");
    for (at, is_there) in [
        ("", false),
        ("--at now", false),
        ("--at '1s ago'", false),
        ("--at 2020-01-10T00:00:00Z", false),
        ("--at 2020-01-09T23:59:59.999Z", true),
        ("--at 3", true),
        ("--at 99", true),
        ("--at held", true),
    ] {
        for command in ["scan", "scan --keys-only", "export", "export --all-keyspaces"] {
            assert_eq!(
                s.ok(&format!("{command} {at}")).contains("brief"),
                is_there,
                "{command} {at}"
            );
        }
        assert_eq!(s.run(&format!("get brief {at}")).status, Some(i32::from(!is_there)), "{at}");
    }
    assert_eq!(s.ok("scan --at 3000-01-01T00:00:00Z"), "plain\tp\n");
    assert_eq!(s.feed("shell", "begin\nscan --count").ok(), "2\n");
}

#[test]
fn each_side_of_a_diff_goes_by_its_own_time() {
    let s = three_lifetimes();
    let row = format!("\tbrief\tb\texpires {}\n", day(10));
    assert_eq!(s.ok("diff 3"), format!("-{row}"));
    assert_eq!(s.ok("diff now 3 --all-keyspaces"), format!("default\t+{row}"));
    assert_eq!(s.ok(&format!("diff {} {}", day(9), day(11))), format!("-{row}"));
    assert_eq!(s.ok("diff 3 3") + &s.ok(&format!("diff {}", day(11))), "");
}

#[test]
fn json_has_the_deadline_only_where_there_is_one() {
    let s = three_lifetimes();
    let long = json!({ "key": "long", "value": "l", "expires": FAR });
    assert_eq!(s.json("scan --reverse"), [json!({ "key": "plain", "value": "p" }), long.clone()]);
    assert_eq!(s.json("get long"), [long]);
    for line in ["history long", "changes --since 2"] {
        assert_eq!(s.ok(&format!("--json {line}")), lines(&[put(3, "long", "l", Some(FAR))]));
    }
    let replies = [&format!(r#"{{"ok":"l","expires":"{FAR}"}}"#), r#"{"ok":"p"}"#];
    assert_eq!(s.feed("shell --json", "get long\nget plain").ok(), lines(&replies));
}

#[test]
fn the_text_of_the_past_ends_with_the_deadline_and_that_of_a_state_has_none() {
    let s = three_lifetimes();
    assert_eq!(s.ok("scan") + &s.ok("get long"), "long\tl\nplain\tp\nl\n");
    assert_eq!(s.ok("history long"), format!("3\t{}\tput\tl\texpires {FAR}\n", day(3)));
    assert_eq!(s.ok("changes --since 2"), format!("3\t{}\tput\tlong\tl\texpires {FAR}\n", day(3)));
    assert_eq!(s.ok("history plain"), format!("1\t{}\tput\tp\n", day(1)));
}

#[test]
fn a_diff_lists_a_key_whose_deadline_alone_has_changed() {
    let s = three_lifetimes();
    let rows = [HEADER, &put(4, "brief", "b", Some(FAR)), &put(4, "long", "l", None)];
    s.feed("import -", lines(&rows)).ok();
    let brief = format!("~\tbrief\tb\tb\texpires {} -> {FAR}", day(10));
    assert_eq!(s.ok("diff 3 4"), lines(&[brief, format!("~\tlong\tl\tl\texpires {FAR} -> never")]));
    let expected = [
        json!({ "key": "brief", "old": "b", "new": "b", "old_expires": day(10), "new_expires": FAR }),
        json!({ "key": "long", "old": "l", "new": "l", "old_expires": FAR }),
    ];
    assert_eq!(s.json("diff 3 4"), expected);
}

#[test]
fn a_dry_run_lists_just_what_the_revert_writes() {
    let s = three_lifetimes();
    assert_eq!(
        s.run("revert --at 2 --dry-run").noting("1 key"),
        format!("-\tlong\tl\texpires {FAR}\n")
    );
    s.ok("revert --at 2");
    assert_eq!(s.json("changes --since 3").len(), 1);
}
