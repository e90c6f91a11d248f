//! Founding a cluster on a snapshot, on a backup, or on an embedded database.

use std::fs;
use std::path::Path;
use std::time::Duration;

use mini_mvcc_lsm::{Db, Options, Retention, WriteBatch};
use tempfile::TempDir;
use tonic::Code;

use crate::client::{everything, put};
use crate::etcd::*;
use crate::process::{Member, three};

fn from(path: &Path) -> Member {
    Member::new("restored").with(&["--from", path.to_str().unwrap()])
}

fn embedded(fill: impl FnOnce(&Db) -> mini_mvcc_lsm::Result<u64>) -> TempDir {
    let folder = TempDir::new().unwrap();
    fill(&Options::new().retention(Retention::Forever).open(folder.path()).unwrap()).unwrap();
    folder
}

#[tokio::test]
async fn a_snapshot_or_a_backup_founds_a_cluster_with_the_same_past() {
    let source = Member::new("a").started().await;
    let (client, [file, backup]) =
        (source.client(), ["snapshot", "backup"].map(|name| source.folder.path().join(name)));
    for value in ["1", "2", "3"] {
        client.put(put("k", value)).await.unwrap();
    }
    client.compact(3).await;
    client.grant(7, 1000).await;
    let bytes = client.snapshot().await;
    fs::write(&file, &bytes).unwrap();

    let restored = three(&["--from", file.to_str().unwrap()]).await;
    let copy = restored[2].client();
    assert_eq!((copy.rows(3).await, copy.hash(4).await), ("k=2".into(), client.hash(4).await));
    assert_eq!(
        copy.range(RangeRequest { revision: 2, ..everything() }).await.unwrap_err().code(),
        Code::OutOfRange
    );
    assert_eq!(copy.put(PutRequest { lease: 7, ..put("leased", "") }).await.unwrap(), 5);

    Options::new()
        .read_only(true)
        .open(source.data_dir().join("data"))
        .unwrap()
        .checkpoint(&backup)
        .unwrap();
    let mut member = from(&backup).started().await;
    assert_eq!(member.client().watch(3).await.events_up_to(4).await, ["3+k", "4+k"]);
    member.stop().await;
    assert!(member.refusal().await.contains("has data already"));
    Db::open(&backup).unwrap().put("k", "stray").unwrap();
    assert!(from(&backup).refusal().await.contains("backup is at timestamp 5"));

    let (middle, mut member) = (bytes.len() / 2, from(&file));
    let flipped = [&bytes[..middle], &[!bytes[middle]], &bytes[middle + 1..]].concat();
    for bad in [&flipped[..], &bytes[..middle], &bytes[..bytes.len() - 1], &[0; 4096], &[]] {
        fs::write(&file, bad).unwrap();
        assert!(member.refusal().await.contains("snapshot"));
    }
    fs::write(&file, &bytes).unwrap();
    assert_eq!(member.started().await.client().rows(0).await, "k=3");
}

#[tokio::test]
async fn an_embedded_history_is_replayed_at_its_timestamps() {
    let folder = embedded(|db| {
        db.ingest([("a", "1"), ("b", "1"), ("c", "1")])?;
        db.put("a", "2")?;
        let mut batch = WriteBatch::new();
        batch.delete_range("b"..).delete_range("a".."c").put("b", "2").delete("never");
        db.write_at(batch, 10)?;
        db.write_at(WriteBatch::new(), 20)
    });
    let member = from(folder.path()).started().await;
    let client = member.client();
    assert_eq!(
        client.watch(1).await.events_up_to(10).await,
        ["1+a", "1+b", "1+c", "2+a", "10-a", "10+b", "10-c"]
    );
    assert_eq!(
        [client.rows(1).await, client.rows(9).await, client.rows(0).await],
        ["a=1 b=1 c=1", "a=2 b=1 c=1", "b=2"]
    );
    assert_eq!(client.put(put("d", "")).await.unwrap(), 21);

    Db::open(folder.path()).unwrap().gc_before(2).unwrap();
    let member = from(folder.path()).started().await;
    let at =
        async |revision| member.client().range(RangeRequest { revision, ..everything() }).await;
    assert!(
        at(2).await.unwrap().kvs.iter().map(|kv| (kv.create_revision, kv.version)).eq([(2, 1); 3])
    );
    assert_eq!(at(1).await.unwrap_err().code(), Code::OutOfRange);
}

#[tokio::test]
async fn a_commit_of_any_size_is_replayed() {
    let folder =
        embedded(|db| db.ingest((1..=20_000u32).map(|n| (n.to_be_bytes(), [n as u8; 1000]))));
    let member = from(folder.path()).started().await;
    assert_eq!(
        member
            .client()
            .range(RangeRequest { count_only: true, ..everything() })
            .await
            .unwrap()
            .count,
        20_000
    );
    assert_eq!(member.client().watch(1).await.events_up_to(1).await.len(), 20_000);
}

#[tokio::test]
async fn what_the_protocol_cannot_carry_is_refused_by_name() {
    let cases = [
        (embedded(|db| db.put("", "1")), "an empty key"),
        (
            embedded(|db| db.put_expiring("token", "1", Duration::from_secs(1000))),
            r#"a deadline (the key "token""#,
        ),
        (embedded(|db| db.keyspace("orders")?.put("a", "1")), r#"the keyspace "orders""#),
        (
            embedded(|db| db.write_at(WriteBatch::new(), 1 << 63)),
            "the timestamp 9223372036854775808",
        ),
    ];
    for (folder, text) in cases {
        let refusal = from(folder.path()).refusal().await;
        assert!(refusal.contains(text), "{refusal}");
    }
}

#[tokio::test]
async fn a_members_directory_founds_a_cluster_with_the_writes_that_only_its_log_has() {
    let mut source = Member::new("a").started().await;
    let (data, earlier) = (source.data_dir().join("data"), source.folder.path().join("earlier"));
    source.client().put(put("a", "1")).await.unwrap();
    Options::new().read_only(true).open(&data).unwrap().checkpoint(&earlier).unwrap();
    tokio::time::sleep(Duration::from_millis(500)).await;
    source.client().put(put("b", "2")).await.unwrap();
    source.kill();
    // As a power cut may leave it.
    fs::remove_dir_all(&data).and_then(|()| fs::rename(&earlier, &data)).unwrap();
    for path in [source.data_dir(), data] {
        assert_eq!(from(&path).started().await.client().rows(0).await, "a=1 b=2");
    }
    assert_eq!(source.started().await.client().rows(0).await, "a=1 b=2");
}
