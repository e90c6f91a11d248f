//! Many processes, short lives, pipes and signals.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::ExitStatusExt;

use mini_mvcc_lsm::{Db, Durability, Options, Retention, WriteBatch};
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Ran, Sandbox, noise};

/// A writer that flushes and compacts all the time.
fn restless_writer(s: &Sandbox) -> Db {
    Options::new()
        .memtable_bytes(16 << 10)
        .durability(Durability::Buffered)
        .retention(Retention::Forever)
        .open(s.db())
        .unwrap()
}

#[test]
fn parallel_writers_all_succeed_from_the_first_creation_on() {
    let s = Sandbox::new();
    let writers: Vec<_> = (0..16).map(|writer| s.spawn(&format!("put k{writer} v"))).collect();
    let printed =
        writers.into_iter().map(|writer| Ran::from(writer.wait_with_output().unwrap()).ok());
    assert_eq!(
        printed.map(|ts| ts.trim().parse().unwrap()).collect::<BTreeSet<u64>>(),
        (1..=16).collect()
    );
    assert_eq!(s.ok("scan --count"), "16\n");
}

#[test]
fn a_writer_that_waits_in_vain_names_the_holder() {
    let s = Sandbox::new();
    let _holder = Db::open(s.db()).unwrap();
    s.run("put a 1").fails(3, &format!("locked by process {}", std::process::id()));
}

#[test]
fn reading_commands_see_whole_commits_beside_a_live_writer() {
    let s = Sandbox::new();
    let db = restless_writer(&s);
    let commit = |n: u64| {
        let mut batch = WriteBatch::new();
        batch
            .put("a", n.to_string())
            .put("b", n.to_string())
            .put(format!("pad/{}", n % 50), noise(n, 500));
        db.write(batch).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(1));
    };
    commit(0);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            for round in 0..5 {
                for place in [String::new(), format!("--db copy{round}")] {
                    let rows = s.json(&format!("{place} scan --to c"));
                    assert_eq!((rows.len(), &rows[0]["value"]), (2, &rows[1]["value"]));
                    if place.is_empty() {
                        s.ok(&format!("backup copy{round}"));
                    }
                }
                for line in [
                    "get a",
                    "history a",
                    "changes --since 0 --to b",
                    "diff 1",
                    "export",
                    "pins",
                    "stats",
                    "verify",
                ] {
                    s.ok(line);
                }
            }
        });
        (1..).take_while(|_| !reader.is_finished()).for_each(commit);
    });
}

#[test]
fn follow_prints_each_commit_once_and_ends_when_its_reader_does() {
    let s = Sandbox::new();
    let db = restless_writer(&s);
    db.put("k", "first").unwrap();
    let mut follower = s.spawn("changes --since 0 --follow");
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    let mut next_ts =
        || lines.next().unwrap().unwrap().split('\t').next().unwrap().parse::<u64>().unwrap();
    assert_eq!(next_ts(), 1);
    for round in 0..5 {
        let written: Vec<_> = (0..60).map(|_| db.put("k", noise(round, 500)).unwrap()).collect();
        db.compact().unwrap();
        assert_eq!(written.iter().map(|_| next_ts()).collect::<Vec<_>>(), written);
    }
    drop(lines);
    assert_eq!(Ran::from(follower.wait_with_output().unwrap()).stderr, "");
}

#[test]
fn many_short_runs_leave_few_files_and_a_short_log() {
    let s = Sandbox::new();
    for run in 0..300 {
        s.ok(&format!("put k{} {}", run * 7 % 300, noise(run, 20_000)));
    }
    let (files, stats) = (s.list("mvcc-lsm.db"), &s.json("stats")[0]);
    assert!(files.len() <= 12, "{files:?}");
    assert!(stats["wal_bytes"].as_u64().unwrap() < 256 << 10, "{stats}");
    assert_eq!(s.ok("scan --count"), "300\n");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let s = Sandbox::new();
    s.feed("put a --file -", noise(1, 1 << 20)).ok();
    for line in ["get a", "scan", "export --history"] {
        let mut child = s.spawn(line);
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let ran = Ran::from(child.wait_with_output().unwrap());
        assert_eq!((ran.status, ran.stderr.as_str()), (Some(0), ""), "{line}");
    }
}

#[test]
fn an_interrupted_import_says_what_it_kept_and_can_be_taken_up_again() {
    const COMMITS: u64 = 150_000;
    let s = Sandbox::new();
    s.write(
        "rows",
        (1..=COMMITS)
            .map(|ts| format!("{{\"ts\":{ts},\"key\":\"k\",\"value\":{ts}}}\n"))
            .collect::<String>(),
    );
    let mut import = s.spawn_interruptible("import rows");
    let has_begun =
        || Options::new().read_only(true).open(s.db()).is_ok_and(|db| db.latest_ts() > 0);
    while !has_begun() && import.try_wait().unwrap().is_none() {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    kill_process(Pid::from_child(&import), Signal::INT).unwrap();
    let output = import.wait_with_output().unwrap();
    assert_eq!(output.status.signal(), Some(Signal::INT.as_raw()));

    let (stderr, kept) = (Ran::from(output).stderr, s.ok("get k").trim().to_owned());
    assert!(
        stderr.contains(&format!("up to timestamp {kept}\n"))
            && stderr.contains(&format!("--skip {kept}\n")),
        "{stderr}"
    );
    assert_eq!(s.ok(&format!("import rows --skip {kept}")), format!("{COMMITS}\n"));
    assert_eq!(s.json("stats")[0]["versions"], COMMITS);
}

#[test]
fn ctrl_c_during_a_statement_stops_the_script_after_it() {
    let s = Sandbox::new();
    s.write("script", format!("put a {}\nget a\nput b 1\n", noise(1, 1 << 20)));
    let mut shell = s.spawn_interruptible("shell script --keep-going");
    // The value overfills the pipe, so `get` lasts until it is read.
    shell.stdout.as_mut().unwrap().read_exact(&mut [0; 10]).unwrap();
    kill_process(Pid::from_child(&shell), Signal::INT).unwrap();
    let output = shell.wait_with_output().unwrap();
    assert_eq!(output.status.signal(), Some(Signal::INT.as_raw()));
    assert!(Ran::from(output).stderr.contains("including line 2"));
    assert_eq!(s.ok("scan --keys-only"), "a\n");
}

#[test]
fn follow_prints_nothing_at_or_below_a_moment_that_is_yet_to_come() {
    let hour = std::time::Duration::from_secs(3600);
    let now = std::time::SystemTime::now();
    let third = jiff::Timestamp::try_from(now + 3 * hour).unwrap();
    for since in ["3".to_owned(), third.to_string()] {
        let s = Sandbox::after("put k 1");
        let mut follower = s.spawn(&format!("changes --since {since} --follow"));
        let mut note = String::new();
        BufReader::new(follower.stderr.as_mut().unwrap()).read_line(&mut note).unwrap();
        assert!(note.contains("waiting"), "{note}");
        let db = Db::open(s.db()).unwrap();
        for hours in 2..=4 {
            let mut batch = WriteBatch::new();
            batch.put("k", "v").time(now + hours * hour);
            db.write(batch).unwrap();
        }
        let first =
            BufReader::new(follower.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        assert!(first.starts_with("4\t"), "{since}: {first}");
        assert!(follower.wait().unwrap().success());
    }
}

#[test]
fn stats_give_no_figures_for_what_only_the_writer_knows() {
    let s = Sandbox::new();
    let own = s.feed("shell --json", "put a 1\nbegin\nstats").ok();
    let own: serde_json::Value = serde_json::from_str(own.lines().last().unwrap()).unwrap();
    let db = Db::open(s.db()).unwrap();
    let _open = db.begin();
    let beside = &s.json("stats")[0];
    for name in
        ["open_transactions", "oldest_reader", "commits", "conflicts", "lock_waits", "deadlocks"]
    {
        assert!(beside.get(name).unwrap().is_null() && !own["ok"][name].is_null(), "{name}");
    }
}
