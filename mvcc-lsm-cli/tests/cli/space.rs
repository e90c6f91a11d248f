//! Space comes back as history ages out, though no process lives to see it happen.

use std::time::Duration;

use crate::harness::{Sandbox, noise};

const RETENTION: Duration = Duration::from_secs(2);

fn disk_bytes(s: &Sandbox) -> u64 {
    let size = |name: &String| s.db().join(name).metadata().unwrap().len();
    s.list("mvcc-lsm.db").iter().map(size).sum()
}

/// A database of 6 MB on which `change` has run, and has then become older than the retention.
fn aged(change: impl FnOnce(&Sandbox)) -> Sandbox {
    let s = Sandbox::after(&format!("retention {}s", RETENTION.as_secs()));
    let rows: String = (0..600).map(|row| format!("big/{row},{}\n", noise(row, 10_000))).collect();
    s.feed("import -", format!("key,value\n{rows}")).ok();
    assert!(disk_bytes(&s) > 4 << 20);
    change(&s);
    std::thread::sleep(RETENTION);
    s
}

#[test]
fn plain_writes_free_what_a_range_delete_hid_once_it_has_aged_out() {
    let s = aged(|s| drop(s.ok("delete --prefix big/")));
    for key in 0..5 {
        s.ok(&format!("put k{key} v"));
    }
    assert!(disk_bytes(&s) < 100 << 10, "{}", disk_bytes(&s));
    assert_eq!(s.ok("scan --count"), "5\n");
}

#[test]
fn a_run_that_flushes_frees_what_has_aged_out() {
    std::thread::scope(|scope| {
        for (line, input) in [("flush", String::new()), ("put a --file -", noise(1, 200_000))] {
            scope.spawn(move || {
                let s = aged(|s| drop(s.feed("import - --replace", "key,value\nk,v").ok()));
                s.feed(line, input).ok();
                assert!(disk_bytes(&s) < 400 << 10, "{line}: {}", disk_bytes(&s));
            });
        }
    });
}
