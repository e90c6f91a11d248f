//! Values that lie in value files.

use std::path::{Path, PathBuf};

use crate::harness::{Sandbox, noise};

/// A small value and 50 large ones, and the file of those.
fn with_a_value_file() -> (Sandbox, PathBuf) {
    let rows: String = (0..50).map(|n| format!("put k{n:02} {}\n", noise(n, 5000))).collect();
    let s = Sandbox::after(&format!("begin\nput small 1\n{rows}commit\nflush"));
    let name = s.list("mvcc-lsm.db").into_iter().find(|name| name.ends_with(".val")).unwrap();
    let file = s.db().join(name);
    (s, file)
}

fn spoil(file: &Path) {
    let mut bytes = std::fs::read(file).unwrap();
    bytes[1000..].fill(0);
    std::fs::write(file, bytes).unwrap();
}

#[test]
fn stats_shows_value_files_where_there_are_any() {
    let (s, _) = with_a_value_file();
    assert!(s.json("stats")[0]["value_file_bytes"].as_u64() >= Some(250_000));
    assert!(s.ok("stats").contains("value files"));
    assert!(!Sandbox::after("put a 1").ok("stats").contains("value files"));
}

#[test]
fn keys_and_counts_need_no_large_value_and_a_damaged_one_says_what_still_works() {
    let (s, file) = with_a_value_file();
    spoil(&file);
    assert_eq!(s.ok("scan --count") + &s.ok("get small"), "51\n1\n");
    assert_eq!(s.ok("scan --keys-only --reverse").lines().count(), 51);
    assert_eq!(s.feed("shell", "begin\nscan --count").ok(), "51\n");
    s.run("get k07").fails(3, "only large values in that file");
    std::fs::remove_file(file).unwrap();
    s.run("get k07").fails(3, "only large values in that file");
}

#[test]
fn salvage_names_a_few_lost_values_in_text_and_all_in_json() {
    let (s, file) = with_a_value_file();
    spoil(&file);
    let text = s.ok("salvage text");
    assert!(
        text.contains("the key \"k00\"") && text.contains("and 40 more large values"),
        "{text}"
    );
    assert_eq!(text.lines().count(), 22);
    assert_eq!(s.json("salvage json")[0]["losses"].as_array().unwrap().len(), 50);
}

#[test]
fn a_value_that_is_printed_in_pieces_comes_out_whole_in_every_notation() {
    let mut random = fastrand::Rng::with_seed(1);
    let binary: Vec<u8> = (0..(1 << 20) + 7).map(|_| random.u8(..)).collect();
    for value in [binary, "é\"\n\u{9b}名".repeat(150_000).into_bytes()] {
        let s = Sandbox::new();
        s.feed("put k --file -", &value).ok();
        assert!(s.ok("get 6b --hex") == hex::encode(&value) + "\n");
        for flags in ["", "--hex"] {
            let copy = Sandbox::new();
            copy.feed(&format!("import - {flags}"), s.ok(&format!("export {flags}"))).ok();
            assert!(copy.run("get k --raw").bytes == value, "{flags}");
        }
        let reply: serde_json::Value =
            serde_json::from_str(&s.feed("shell --json", "scan").ok()).unwrap();
        assert!(reply["ok"][0] == s.json("get k")[0]);
    }
}
