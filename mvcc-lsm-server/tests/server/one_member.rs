//! One member, across restarts.

use std::time::{Duration, Instant};

use mini_mvcc_lsm::Options;
use tonic::Code;

use crate::client::{Client, Duplex, bytes, everything, put, txn};
use crate::etcd::*;
use crate::process::{Member, eventually};

/// Returns the last revision.
pub async fn load(client: &Client, keys: usize, value: impl Fn() -> Vec<u8>) -> Revision {
    let (all, mut last) = (Vec::from_iter(0..keys), 0);
    for part in all.chunks((1 << 20) / (value().len() + 8192)) {
        let puts = part.iter().map(|n| {
            Request::Put(PutRequest { value: value().into(), ..put(&format!("k{n:05}"), "") })
        });
        last =
            client.call::<TxnResponse>("KV/Txn", txn(puts)).await.unwrap().header.unwrap().revision;
    }
    last
}

pub fn noise(bytes: usize) -> Vec<u8> {
    let mut noise = vec![0; bytes];
    fastrand::fill(&mut noise);
    noise
}

#[tokio::test]
async fn a_replayed_entry_is_judged_by_the_leases_of_its_own_index() {
    for flags in [&[][..], &["--snapshot-count", "1"]] {
        let mut member = Member::new("a").with(flags).started().await;
        let client = member.client();
        assert_eq!(client.put(put("before", "1")).await.unwrap(), 2);
        let leased = PutRequest { lease: 7, ..put("leased", "1") };
        assert_eq!(client.put(leased.clone()).await.unwrap_err().code(), Code::NotFound);
        client.grant(7, 1000).await;
        client.compact(2).await;
        tokio::time::sleep(Duration::from_millis(500)).await;
        for _ in 0..2 {
            member.kill();
            member = member.started().await;
        }
        let client = member.client();
        assert_eq!(client.rows(0).await, "before=1");
        assert_eq!(
            client.range(RangeRequest { revision: 1, ..everything() }).await.unwrap_err().code(),
            Code::OutOfRange
        );
        assert_eq!(client.put(leased).await.unwrap(), 3);
    }
}

#[tokio::test]
async fn a_lease_lasts_while_it_is_renewed_and_then_takes_its_keys_along() {
    let member = Member::new("a").started().await;
    let client = member.client();
    client.grant(7, 3).await;
    let mut renewals: Duplex<_, LeaseResponse> =
        client.stream("Lease/LeaseKeepAlive", LeaseRef { id: 8 }).await;
    assert_eq!(renewals.next().await.ttl, 0);
    for key in ["b", "a"] {
        client.put(PutRequest { lease: 7, ..put(key, "") }).await.unwrap();
    }
    let (mut watch, mut renewed) = (client.watch(0).await, Instant::now());
    for _ in 0..8 {
        tokio::time::sleep(Duration::from_millis(500)).await;
        renewed = Instant::now();
        renewals.requests.send(LeaseRef { id: 7 }).unwrap();
        assert_eq!(renewals.next().await.ttl, 3);
    }
    assert_eq!(watch.events_up_to(4).await, ["4-a", "4-b"]);
    assert!(renewed.elapsed() >= Duration::from_secs(3));
}

#[tokio::test]
async fn a_large_delete_gives_an_event_for_each_key_even_at_the_compacted_revision() {
    let member = Member::new("a").started().await;
    let client = member.client();
    let deleted_at = load(&client, 3000, Vec::new).await + 1;
    let mut live = client.watch(0).await;
    assert_eq!(client.delete_all().await.deleted, 3000);
    let expected = Vec::from_iter((0..3000).map(|n| format!("{deleted_at}-k{n:05}")));
    assert_eq!(live.events_up_to(deleted_at).await, expected);

    client.compact(deleted_at).await;
    client.put(put("after", "")).await.unwrap();
    let floor =
        || Options::new().read_only(true).open(member.data_dir().join("data")).unwrap().oldest_ts();
    eventually("the engine's floor", async || (floor() == deleted_at as u64).then_some(())).await;
    assert_eq!(client.watch(deleted_at).await.events_up_to(deleted_at).await[..3000], expected);
    assert_eq!(client.watch(deleted_at - 1).await.next().await.compact_revision, deleted_at);
}

#[tokio::test]
async fn progress_never_overtakes_a_watcher_that_is_catching_up() {
    let member = Member::new("a").started().await;
    let client = member.client();
    let last = load(&client, 200, || noise(50_000)).await;
    let mut watch = client.watch(1).await;
    watch.send(WatchAction::Progress(()));
    assert_eq!(watch.events_up_to(last).await.len(), 200);
    let progress = watch.next().await;
    assert_eq!((progress.watch_id, progress.header.unwrap().revision), (-1, last));
    watch.send(WatchAction::Cancel(WatchCancel { watch_id: 0 }));
    assert!(watch.next().await.canceled);
}

#[tokio::test]
async fn space_returns_after_a_delete_and_a_compaction() {
    let member = Member::new("a").started().await;
    let client = member.client();
    load(&client, 400, || noise(100_000)).await;
    assert!(client.status().await.db_size > 40_000_000);
    client.compact(client.delete_all().await.header.unwrap().revision).await;
    eventually("free space", async || (client.status().await.db_size < 4_000_000).then_some(()))
        .await;
}

#[tokio::test]
async fn the_library_reads_a_running_members_past_at_its_revisions() {
    let member = Member::new("a").started().await;
    let client = member.client();
    let (first, second) =
        (client.put(put("k", "1")).await.unwrap(), client.put(put("k", "2")).await.unwrap());
    let db = Options::new().read_only(true).open(member.data_dir().join("data")).unwrap();
    assert_eq!(
        [first, second].map(|revision| db.get_at("k", revision as u64).unwrap()),
        [Some(bytes("1")), Some(bytes("2"))]
    );
}

#[tokio::test]
async fn old_history_is_compacted_without_being_asked() {
    let member = Member::new("a").with(&["--auto-compaction-retention", "1s"]).started().await;
    let client = member.client();
    for value in ["1", "2"] {
        client.put(put("k", value)).await.unwrap();
    }
    let refusal = eventually("a compaction", async || {
        client.range(RangeRequest { revision: 2, ..everything() }).await.err()
    })
    .await;
    assert_eq!((refusal.code(), &*client.rows(3).await), (Code::OutOfRange, "k=2"));
}

#[tokio::test]
async fn a_data_directory_refuses_another_name_cluster_or_writer() {
    let mut member = Member::new("a").started().await;
    member.stop().await;
    member.name = "b".into();
    assert!(member.refusal().await.contains(r#"belongs to the member "a""#));
    (member.name, member.flags) = ("a".into(), vec!["--initial-cluster-token=other".into()]);
    assert!(member.refusal().await.contains("belongs to the cluster"));
    member.flags.clear();
    assert!(
        ["", "data", "log"].iter().all(|it| member.data_dir().join(it).join("SERVER").exists())
    );

    Options::new().open(member.data_dir().join("data")).unwrap().put("stray", "").unwrap();
    assert!(member.refusal().await.contains("something else has written to it"));
    std::fs::remove_dir_all(member.data_dir().join("log")).unwrap();
    assert!(member.refusal().await.contains("has no log beside it"));
    assert!(member.data_dir().join("data/MANIFEST").exists());
}

#[tokio::test]
async fn a_member_that_cannot_write_says_so_and_acknowledges_nothing() {
    let member = Member::new("a").started().await;
    let client = member.client();
    client.put(put("kept", "1")).await.unwrap();
    std::fs::remove_dir_all(member.data_dir().join("log")).unwrap();
    for _ in 0..3 {
        assert_eq!(client.put(put("lost", "1")).await.unwrap_err().code(), Code::Unavailable);
    }
    assert!(member.page("/health").contains("503"), "{}", member.page("/health"));
    assert_eq!(client.status().await.leader, 0);
    assert_eq!(
        client.range(RangeRequest { serializable: true, ..everything() }).await.unwrap().count,
        1
    );
}

#[tokio::test]
async fn a_snapshot_that_cannot_be_made_is_refused_for_good() {
    let member = Member::new("a").started().await;
    std::fs::write(member.data_dir().join("tmp"), "in the way").unwrap();
    let refused = member.client().call::<SnapshotResponse>("Maintenance/Snapshot", ()).await;
    assert_eq!(refused.err().unwrap().code(), Code::FailedPrecondition);
}

#[tokio::test]
async fn a_member_whose_files_cannot_grow_loses_nothing_that_it_acknowledged() {
    let mut member = Member::new("a");
    member.ulimit = Some("-f 4096");
    let mut member = member.started().await;
    let (client, mut acknowledged) = (member.client(), Vec::new());
    let refusal = loop {
        let value = noise(3000).into();
        let request = PutRequest { value, ..put(&format!("{:05}", acknowledged.len()), "") };
        match client.put(request.clone()).await {
            Ok(_) => acknowledged.push(request.value),
            Err(refusal) => break refusal,
        }
    };
    assert!(refusal.code() == Code::Unavailable && acknowledged.len() > 100, "{refusal}");
    assert!(client.put(put("refused", "")).await.is_err());
    let health = member.page("/health");
    assert!(health.contains("503") && health.contains("too large"), "{health}");

    member.kill();
    member.ulimit = None;
    let member = member.started().await;
    let kvs = member.client().range(everything()).await.unwrap().kvs;
    assert!(kvs.iter().map(|kv| &kv.value).take(acknowledged.len()).eq(&acknowledged));
    assert!(kvs.iter().all(|kv| kv.key != "refused"));
}
