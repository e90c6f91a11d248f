//! Commits that are dated in the future.

use std::time::{Duration, SystemTime};

use mini_mvcc_lsm::{Options, Retention, WriteBatch};
use serde_json::json;

use crate::harness::Sandbox;

#[test]
fn commits_dated_in_the_future_are_named_until_they_are_redated() {
    let s = Sandbox::new();
    let (db, mut ahead) =
        (Options::new().retention(Retention::Forever).open(s.db()).unwrap(), WriteBatch::new());
    db.put("a", "1").unwrap();
    ahead.put("a", "2").time(SystemTime::now() + Duration::from_secs(365 * 86_400));
    db.write(ahead).and_then(|_| db.close()).unwrap();
    assert_eq!(s.run("put a 3").noting("mvcc-lsm redate"), "3\n");
    assert_eq!(s.run("get a --at '0s ago'").noting("in the future"), "1\n");
    assert!(s.ok("stats").contains("in the future"));
    assert!(s.json("stats")[0]["future_dated_seconds"].as_u64() > Some(86_400));

    assert_eq!(s.json("redate"), [json!({ "first_ts": 2, "last_ts": 3 })]);
    let read = s.run("get a --at '0s ago'");
    assert_eq!((read.stdout.as_str(), read.stderr.as_str()), ("3\n", ""));
    assert!(s.json("stats")[0]["future_dated_seconds"].is_null());
    assert_eq!(s.ok("redate"), "no commit is dated in the future\n");
}
