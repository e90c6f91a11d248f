//! `verify`, `salvage` and `backup`.

use std::path::PathBuf;

use serde_json::Value;

use crate::harness::{Sandbox, noise};

/// A database of 300 rows whose table has a flipped bit in the middle.
fn damaged() -> (Sandbox, PathBuf) {
    let rows: String =
        (0..300).map(|row| format!("put k{row:03} {}\n", noise(row, 1000))).collect();
    let s = Sandbox::after(&format!("begin\n{rows}commit\ncompact"));
    assert!(s.ok("verify").starts_with("ok: "));
    let files = s.list("mvcc-lsm.db").into_iter().map(|name| s.db().join(name));
    let table = files.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = std::fs::read(&table).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(&table, bytes).unwrap();
    (s, table)
}

#[test]
fn verify_names_the_damaged_file_and_salvage_accounts_for_every_key() {
    let (s, table) = damaged();
    let verified = s.run("verify");
    assert_eq!(verified.status, Some(3));
    assert!(
        verified.stdout.contains(table.file_name().unwrap().to_str().unwrap()),
        "{}",
        verified.stdout
    );
    s.run("scan --count").fails(3, "salvage");

    let before = std::fs::read(&table).unwrap();
    let report = &s.json("salvage rescued")[0];
    assert_eq!(std::fs::read(&table).unwrap(), before);
    let (rescued, losses) =
        (s.ok("--db rescued scan --keys-only"), report["losses"].as_array().unwrap());
    assert!((250..300).contains(&rescued.lines().count()));
    for key in (0..300).map(|row| format!("k{row:03}")) {
        let covers = |loss: &Value| {
            loss["from"].as_str() <= Some(&key) && loss["to"].as_str().is_none_or(|to| *key < *to)
        };
        assert!(rescued.contains(&key) || losses.iter().any(covers), "{key}: {report}");
    }
}

#[test]
fn a_json_list_that_fails_halfway_is_one_error_line() {
    let ran = damaged().0.feed("shell --json", "scan");
    assert_eq!(serde_json::from_str::<Value>(&ran.stdout).unwrap()["error"], "corruption");
}

#[test]
fn a_backup_has_the_history_and_pins_and_never_overwrites() {
    let s = Sandbox::after("put a 1\npin first\nflush\nput a 2");
    assert_eq!(s.ok("backup copy"), "2\n");
    s.ok("put a 3");
    s.run("backup copy").fails(3, "not empty");
    assert_eq!(s.ok("--db copy diff first"), "~\ta\t1\t2\n");
}

#[test]
fn salvage_tells_an_open_ended_loss_and_one_that_took_no_write() {
    let s = Sandbox::after("put a 1\nflush");
    let mut reports = Vec::new();
    for name in
        s.list("mvcc-lsm.db").iter().filter(|name| name.ends_with(".sst") || *name == "MANIFEST")
    {
        let file = s.db().join(name);
        let sound = std::fs::read(&file).unwrap();
        let mut bytes = sound.clone();
        // A table starts with its magic number, which holds no data.
        bytes[if name == "MANIFEST" { sound.len() / 2 } else { 0 }] ^= 1;
        std::fs::write(&file, bytes).unwrap();
        let loss = s.json(&format!("salvage json-{name}"))[0]["losses"][0].clone();
        assert!(s.ok(&format!("salvage text-{name}")).contains(loss["message"].as_str().unwrap()));
        assert_eq!(loss["last_ts"].is_null(), name == "MANIFEST", "{loss}");
        std::fs::write(&file, sound).unwrap();
        reports.push(loss);
    }
    let mut took_no_write = reports.iter().filter(|loss| loss["last_ts"].is_u64()).peekable();
    assert!(took_no_write.peek().is_some());
    for loss in took_no_write {
        assert!(loss["message"].as_str().unwrap().contains("no write is missing"), "{loss}");
        assert!(loss["from"] == "" && loss["to"] == "", "{loss}");
    }
}

#[test]
fn salvage_mentions_messages_whenever_the_copy_has_lost_them() {
    let s = Sandbox::after("put a 1 -m why\nflush");
    assert_eq!(s.run("salvage sound").stderr, "");
    let mut losses = 0;
    for name in
        s.list("mvcc-lsm.db").iter().filter(|name| name.ends_with(".sst") || *name == "MANIFEST")
    {
        let file = s.db().join(name);
        let sound = std::fs::read(&file).unwrap();
        let mut flipped = sound.clone();
        flipped[12] ^= 1;
        for (copy, bytes) in [("flipped", Some(flipped)), ("removed", None)] {
            std::fs::remove_file(&file).unwrap();
            bytes.into_iter().for_each(|bytes| std::fs::write(&file, bytes).unwrap());
            let ran = s.run(&format!("salvage {copy}-{name}"));
            let log = s.run(&format!("--db {copy}-{name} log")).stdout;
            if !log.is_empty() && !log.contains("why") {
                losses += 1;
                ran.noting("messages");
            }
            std::fs::write(&file, &sound).unwrap();
        }
    }
    assert_eq!(losses, 4);
}
