//! A command that starts with SIGINT ignored, as `cmd &` in a script does, leaves it ignored.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Child;

use mini_mvcc_lsm::Options;
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Ran, Sandbox};

fn spawn_ignoring(s: &Sandbox, line: &str) -> Child {
    s.command_after("trap '' INT", line).spawn().unwrap()
}

fn interrupt(child: &Child) {
    kill_process(Pid::from_child(child), Signal::INT).unwrap();
}

/// Interrupts it again and again, so that no stage of its work is spared.
fn pester(mut child: Child) -> Ran {
    while child.try_wait().unwrap().is_none() {
        interrupt(&child);
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    child.wait_with_output().unwrap().into()
}

#[test]
fn an_import_runs_to_its_end() {
    let s = Sandbox::new();
    let row = |ts| format!("{{\"ts\":{ts},\"key\":\"k\",\"value\":{ts}}}\n");
    s.write("rows", (1..=20_000).map(row).collect::<String>());
    let mut import = spawn_ignoring(&s, "import rows");
    while Options::new().read_only(true).open(s.db()).is_err()
        && import.try_wait().unwrap().is_none()
    {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(pester(import).ok(), "20000\n");
}

#[test]
fn a_script_runs_to_its_end() {
    let s = Sandbox::new();
    let mut shell = spawn_ignoring(&s, "shell");
    let mut replies = BufReader::new(shell.stdout.take().unwrap()).lines();
    for ts in ["1", "2", "3"] {
        writeln!(shell.stdin.as_mut().unwrap(), "put k v").unwrap();
        assert_eq!(replies.next().unwrap().unwrap(), ts);
        interrupt(&shell);
    }
    assert!(shell.wait().unwrap().success());
}

#[test]
fn the_demo_and_the_benchmark_run_to_their_ends() {
    for line in ["demo", "bench --rows 100"] {
        let s = Sandbox::new();
        let mut child = spawn_ignoring(&s, line);
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        assert_eq!(pester(child).status, Some(0), "{line}");
    }
}

#[test]
fn a_feed_goes_on() {
    let s = Sandbox::after("put k 1");
    let mut follower = spawn_ignoring(&s, "changes --since 0 --follow");
    let mut rows = BufReader::new(follower.stdout.take().unwrap()).lines();
    assert!(rows.next().unwrap().unwrap().ends_with("k\t1"));
    interrupt(&follower);
    s.ok("put k 2");
    assert!(rows.next().unwrap().unwrap().ends_with("k\t2"));
    drop(rows);
    assert!(follower.wait().unwrap().success());
}
