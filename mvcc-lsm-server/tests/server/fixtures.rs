//! A data directory and a snapshot that a release wrote must open, whole, in every later one.
//!
//! They are never regenerated. A new format adds its own: `NEW_FIXTURES=FOLDER cargo test --test server fixtures`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use crate::client::{Client, bytes, everything, put, txn};
use crate::etcd::*;
use crate::process::Member;

const LAST: Revision = 60;
/// The history is compacted up to here, once the story has come twice as far.
const COMPACTED: Revision = 12;
/// The second is granted after the last write, so that only the Raft log has it.
const LEASES: [LeaseId; 2] = [7, 8];
const TTL: i64 = 1_000_000;

fn writes(revision: Revision) -> Vec<Request> {
    let key = |n: i64| format!("key/{}", n % 7);
    let value = revision.to_string().repeat(if revision % 10 == 3 { 3000 } else { 1 });
    let lease = if revision % 4 == 0 { LEASES[0] } else { 0 };
    let first = Request::Put(PutRequest { lease, ..put(&key(revision), &value) });
    let delete =
        DeleteRequest { key: bytes("key/"), range_end: bytes(&key(revision)), prev_kv: false };
    match revision % 5 {
        0 => vec![first, Request::Delete(delete)],
        1 => vec![first, Request::Put(put(&key(revision + 5), ""))],
        _ => vec![first],
    }
}

/// The keys at `last`, and the events from the compacted revision up to there.
fn expected(last: Revision) -> (Vec<KeyValue>, Vec<String>) {
    let (mut keys, mut events) = (BTreeMap::<Bytes, KeyValue>::new(), Vec::new());
    for revision in 2..=last {
        let mut note = |sign, key: &Bytes| {
            events.extend(
                (revision >= COMPACTED).then(|| format!("{revision}{sign}{}", key.escape_ascii())),
            )
        };
        for write in writes(revision) {
            match write {
                Request::Put(PutRequest { key, value, lease, .. }) => {
                    note('+', &key);
                    let new = KeyValue {
                        key: key.clone(),
                        create_revision: revision,
                        ..KeyValue::default()
                    };
                    let kv = keys.entry(key).or_insert(new);
                    (kv.value, kv.lease, kv.mod_revision, kv.version) =
                        (value, lease, revision, kv.version + 1);
                }
                Request::Delete(DeleteRequest { key, range_end, .. }) => {
                    keys.extract_if(key..range_end, |_, _| true)
                        .for_each(|(key, _)| note('-', &key));
                }
                _ => unreachable!(),
            }
        }
    }
    (keys.into_values().collect(), events)
}

async fn check(client: Client) {
    let at = async |revision| client.range(RangeRequest { revision, ..everything() }).await;
    assert!(at(COMPACTED - 1).await.unwrap_err().message().ends_with("has been compacted"));
    for revision in COMPACTED..=LAST {
        assert_eq!(at(revision).await.unwrap().kvs, expected(revision).0, "at {revision}");
    }
    let (mut keys, events) = expected(LAST);
    assert_eq!(client.watch(COMPACTED).await.events_up_to(LAST).await, events);
    let leases: LeasesResponse = client.call("Lease/LeaseLeases", ()).await.unwrap();
    assert_eq!(leases.leases, LEASES.map(|id| LeaseRef { id }));

    let revoked: Done = client.call("Lease/LeaseRevoke", LeaseRef { id: LEASES[0] }).await.unwrap();
    keys.retain(|kv| kv.lease == 0);
    assert_eq!((revoked.header.unwrap().revision, at(0).await.unwrap().kvs), (LAST + 1, keys));
}

/// It leaves tables from one clean stop, and logs as a killed process does.
async fn write(folder: &Path) {
    let mut member = Member::new("a").started().await;
    member.client().grant(LEASES[0], TTL).await;
    for revision in 2..=LAST {
        let client = member.client();
        client.call::<TxnResponse>("KV/Txn", txn(writes(revision))).await.unwrap();
        if revision == 2 * COMPACTED {
            client.compact(COMPACTED).await;
            member.stop().await;
            for name in ["data", "log"] {
                let db = mini_mvcc_lsm::Db::open(member.data_dir().join(name)).unwrap();
                db.flush().and_then(|()| db.close()).unwrap();
            }
            member = member.started().await;
        }
    }
    member.client().grant(LEASES[1], TTL).await;
    let snapshot = member.client().snapshot().await;
    member.kill();
    fs::create_dir(folder).unwrap();
    fs::write(folder.join("snapshot"), snapshot).unwrap();
    copy(&member.data_dir(), &folder.join("member"));
}

pub fn copy(from: &Path, to: &Path) {
    for name in ["data", "log"] {
        fs::create_dir_all(to.join(name)).unwrap();
        for file in fs::read_dir(from.join(name)).unwrap().map(|entry| entry.unwrap().file_name()) {
            if file != "LOCK" {
                fs::copy(from.join(name).join(&file), to.join(name).join(&file)).unwrap();
            }
        }
    }
}

async fn check_folder(folder: &Path) {
    let member = Member::new("a");
    copy(&folder.join("member"), &member.data_dir());
    let restored = Member::new("b").with(&["--from", folder.join("snapshot").to_str().unwrap()]);
    for member in [member, restored] {
        let member = member.started().await;
        check(member.client()).await;
    }
}

#[tokio::test]
async fn format_2_reads_the_same_at_every_revision() {
    check_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-2")).await;
}

#[tokio::test]
async fn so_does_what_this_version_writes() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = std::env::var_os("NEW_FIXTURES").map_or(scratch.path().join("new"), PathBuf::from);
    write(&folder).await;
    check_folder(&folder).await;
}
