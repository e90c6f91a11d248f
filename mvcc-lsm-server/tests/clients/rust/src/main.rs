//! Checks a new server of one member with the `etcd-client` crate. The argument is its URL.

use std::time::{Duration, Instant};

use etcd_client::{
    Client, Compare, CompareOp, DeleteOptions, Error, EventType, GetOptions, KeyValue,
    LeaseTimeToLiveOptions, LockOptions, ProclaimOptions, PutOptions, ResignOptions,
    ResponseHeader, SortOrder, SortTarget, Txn, TxnOp, TxnOpResponse, WatchOptions, WatchResponse,
    WatchStream,
};

type Result<T = ()> = std::result::Result<T, Error>;

const PATIENCE: Duration = Duration::from_secs(120);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let endpoint = std::env::args().nth(1).expect("the URL of a server as the argument");
    let checks = async {
        let client = &mut Client::connect([&endpoint], None).await?;
        ranges_take_a_prefix_a_limit_and_a_revision(client).await?;
        a_delete_gives_what_it_removed(client).await?;
        a_transaction_takes_one_branch(client).await?;
        a_watch_goes_from_the_past_into_the_present(client).await?;
        a_cancelled_watch_leaves_the_others_of_its_stream(client).await?;
        compacted_revisions_are_refused(client).await?;
        a_revoked_lease_takes_its_keys(client).await?;
        a_lease_lasts_only_while_it_is_kept_alive(client).await?;
        a_lock_has_one_holder_at_a_time(client).await?;
        an_observer_sees_each_leader_and_value(client).await?;
        the_only_member_leads(client, &endpoint).await
    };
    tokio::time::timeout(PATIENCE, checks).await.expect("the checks to end in time")
}

async fn ranges_take_a_prefix_a_limit_and_a_revision(client: &mut Client) -> Result {
    let first = put(client, "range/a", "1").await?;
    for key in ["range/b", "range/c", "range0"] {
        put(client, key, "2").await?;
    }
    let replaced = client.put("range/a", "3", Some(PutOptions::new().with_prev_key())).await?;
    assert_eq!(replaced.prev_key().map(pair).unwrap(), "range/a=1");

    let found = client.get("range/a", None).await?;
    let kv = &found.kvs()[0];
    assert_eq!((kv.create_revision(), kv.mod_revision(), kv.version()), (first, first + 4, 2));

    let prefix = || GetOptions::new().with_prefix();
    let page = client.get("range/", Some(prefix().with_limit(2))).await?;
    assert_eq!(pairs(page.kvs()), ["range/a=3", "range/b=2"]);
    assert_eq!((page.count(), page.more()), (3, true));

    let past = client.get("range/", Some(prefix().with_revision(first + 1))).await?;
    assert_eq!(pairs(past.kvs()), ["range/a=1", "range/b=2"]);

    let newest_first = prefix().with_sort(SortTarget::Mod, SortOrder::Descend).with_keys_only();
    let keys = client.get("range/", Some(newest_first)).await?;
    assert_eq!(pairs(keys.kvs()), ["range/a=", "range/c=", "range/b="]);
    Ok(())
}

async fn a_delete_gives_what_it_removed(client: &mut Client) -> Result {
    put(client, "delete/a", "1").await?;
    let last = put(client, "delete/b", "2").await?;
    let options = DeleteOptions::new().with_prefix().with_prev_key();
    let removed = client.delete("delete/", Some(options.clone())).await?;
    assert_eq!(pairs(removed.prev_kvs()), ["delete/a=1", "delete/b=2"]);
    assert_eq!((removed.deleted(), revision(removed.header())), (2, last + 1));

    let again = client.delete("delete/", Some(options)).await?;
    assert_eq!((again.deleted(), revision(again.header())), (0, last + 1));
    Ok(())
}

async fn a_transaction_takes_one_branch(client: &mut Client) -> Result {
    for (value, is_first) in [("first", true), ("second", false)] {
        let put_if_absent = Txn::new()
            .when([Compare::create_revision("txn", CompareOp::Equal, 0)])
            .and_then([TxnOp::put("txn", value, None), TxnOp::get("txn", None)])
            .or_else([TxnOp::get("txn", None)]);
        let answer = client.txn(put_if_absent).await?;
        assert_eq!(answer.succeeded(), is_first);
        let Some(TxnOpResponse::Get(found)) = answer.op_responses().pop() else {
            panic!("no range at the end of {answer:?}");
        };
        assert_eq!(pairs(found.kvs()), ["txn=first"]);
    }
    Ok(())
}

async fn a_watch_goes_from_the_past_into_the_present(client: &mut Client) -> Result {
    put(client, "past/a", "1").await?;
    let start = put(client, "past/a", "2").await?;
    client.delete("past/a", None).await?;

    let options = WatchOptions::new().with_prefix().with_prev_key().with_start_revision(start);
    let mut stream = client.watch("past/", Some(options)).await?;
    assert!(next(&mut stream).await?.created());
    put(client, "past/b", "3").await?;
    assert_eq!(
        events(&mut stream, 3).await?,
        ["put past/a=2 over past/a=1", "delete past/a= over past/a=2", "put past/b=3"]
    );
    Ok(())
}

async fn a_cancelled_watch_leaves_the_others_of_its_stream(client: &mut Client) -> Result {
    let mut stream = client.watch("live/a", None).await?;
    let first = next(&mut stream).await?.watch_id();
    stream.watch("live/b", None).await?;
    assert!(next(&mut stream).await?.created());
    put(client, "live/a", "1").await?;
    assert_eq!(events(&mut stream, 1).await?, ["put live/a=1"]);

    stream.cancel(first).await?;
    let end = next(&mut stream).await?;
    assert_eq!((end.canceled(), end.watch_id()), (true, first));
    put(client, "live/a", "2").await?;
    let last = put(client, "live/b", "3").await?;
    assert_eq!(events(&mut stream, 1).await?, ["put live/b=3"]);

    stream.request_progress().await?;
    assert_eq!(revision(next(&mut stream).await?.header()), last);
    Ok(())
}

async fn compacted_revisions_are_refused(client: &mut Client) -> Result {
    let old = put(client, "compact", "1").await?;
    let floor = put(client, "compact", "2").await?;
    client.compact(floor, None).await?;

    let at = |revision| Some(GetOptions::new().with_revision(revision));
    let compacted = "OutOfRange: etcdserver: mvcc: required revision has been compacted";
    let future = "OutOfRange: etcdserver: mvcc: required revision is a future revision";
    assert_eq!(pairs(client.get("compact", at(floor)).await?.kvs()), ["compact=2"]);
    assert_eq!(refusal(client.get("compact", at(old)).await), compacted);
    assert_eq!(refusal(client.compact(floor, None).await), compacted);
    assert_eq!(refusal(client.get("compact", at(floor + 1)).await), future);

    let options = WatchOptions::new().with_start_revision(old);
    let mut stream = client.watch("compact", Some(options)).await?;
    assert!(next(&mut stream).await?.created());
    let end = next(&mut stream).await?;
    assert_eq!((end.canceled(), end.compact_revision()), (true, floor));
    Ok(())
}

async fn a_revoked_lease_takes_its_keys(client: &mut Client) -> Result {
    let id = client.lease_grant(600, None).await?.id();
    client.put("revoked", "1", Some(PutOptions::new().with_lease(id))).await?;
    assert_eq!(client.get("revoked", None).await?.kvs()[0].lease(), id);
    assert!(client.leases().await?.leases().iter().any(|lease| lease.id() == id));

    let with_keys = LeaseTimeToLiveOptions::new().with_keys();
    let life = client.lease_time_to_live(id, Some(with_keys)).await?;
    assert_eq!(life.keys(), [b"revoked"]);
    assert_eq!(life.granted_ttl(), 600);
    assert!((480..=600).contains(&life.ttl()), "{life:?}");

    client.lease_revoke(id).await?;
    assert_eq!(client.get("revoked", None).await?.count(), 0);
    assert_eq!(client.lease_time_to_live(id, None).await?.ttl(), -1);
    assert_eq!(
        refusal(client.lease_revoke(id).await),
        "NotFound: etcdserver: requested lease not found"
    );
    assert!(matches!(client.lease_keep_alive(id).await, Err(Error::LeaseKeepAliveError(_))));
    Ok(())
}

async fn a_lease_lasts_only_while_it_is_kept_alive(client: &mut Client) -> Result {
    const TTL: i64 = 4;
    let lifetime = Duration::from_secs(TTL.unsigned_abs());
    let mut stream = client.watch("expiring", None).await?;
    assert!(next(&mut stream).await?.created());
    let id = client.lease_grant(TTL, None).await?.id();
    client.put("expiring", "1", Some(PutOptions::new().with_lease(id))).await?;

    let (mut keeper, mut answers) = client.lease_keep_alive(id).await?;
    let mut renewed = Instant::now();
    for _ in 0..10 {
        tokio::time::sleep(lifetime / 8).await;
        renewed = Instant::now();
        keeper.keep_alive().await?;
        assert_eq!(answers.message().await?.map(|answer| answer.ttl()), Some(TTL));
    }
    assert_eq!(events(&mut stream, 2).await?, ["put expiring=1", "delete expiring="]);
    assert!(renewed.elapsed() >= lifetime, "the lease ended early");
    Ok(())
}

async fn a_lock_has_one_holder_at_a_time(client: &mut Client) -> Result {
    let mut leases = Vec::new();
    for _ in 0..3 {
        leases.push(client.lease_grant(600, None).await?.id());
    }
    let lock = |nth: usize| {
        let (mut client, options) = (client.clone(), LockOptions::new().with_lease(leases[nth]));
        tokio::spawn(async move { client.lock("lock", Some(options)).await })
    };
    let held = lock(0).await.unwrap()?;
    assert_eq!(held.key(), format!("lock/{:x}", leases[0]).as_bytes());
    let quitter = lock(1);
    wait_for_keys(client, "lock/", 2).await?;
    let waiter = lock(2);
    wait_for_keys(client, "lock/", 3).await?;
    quitter.abort();
    wait_for_keys(client, "lock/", 2).await?;
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert!(!waiter.is_finished());

    client.unlock(held.key()).await?;
    assert_eq!(waiter.await.unwrap()?.key(), format!("lock/{:x}", leases[2]).as_bytes());
    client.lease_revoke(leases[2]).await?;
    client.lock("lock", None).await.map(drop)
}

async fn an_observer_sees_each_leader_and_value(client: &mut Client) -> Result {
    let leases =
        [client.lease_grant(600, None).await?.id(), client.lease_grant(600, None).await?.id()];
    assert!(client.leader("post").await.unwrap_err().to_string().contains("election: no leader"));
    let first = client.campaign("post", "a", leases[0]).await?.take_leader().unwrap();
    let mut observer = client.observe("post").await?;
    let mut next =
        async || observer.message().await.map(|it| it.unwrap().kv().unwrap().value().to_vec());
    assert_eq!(next().await?, b"a");
    let mut rival = client.clone();
    let rival = tokio::spawn(async move { rival.campaign("post", "d", leases[1]).await });
    wait_for_keys(client, "post/", 2).await?;

    let as_first = || Some(ProclaimOptions::new().with_leader(first.clone()));
    for value in ["b", "c"] {
        client.proclaim(value, as_first()).await?;
    }
    assert_eq!(client.leader("post").await?.kv().unwrap().value(), b"c");
    assert!(!rival.is_finished());
    client.resign(Some(ResignOptions::new().with_leader(first.clone()))).await?;
    assert_eq!(rival.await.unwrap()?.leader().unwrap().lease(), leases[1]);
    assert_eq!([next().await?, next().await?, next().await?], [b"b", b"c", b"d"]);
    let refusal = client.proclaim("e", as_first()).await.unwrap_err();
    assert!(refusal.to_string().contains("election: not leader"));
    Ok(())
}

async fn wait_for_keys(client: &Client, prefix: &str, count: i64) -> Result {
    while client.kv_client().get(prefix, Some(GetOptions::new().with_prefix())).await?.count()
        != count
    {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

async fn the_only_member_leads(client: &mut Client, endpoint: &str) -> Result {
    let list = client.member_list().await?;
    let [member] = list.members() else { panic!("not one member in {list:?}") };
    assert_eq!(member.client_urls(), [endpoint]);
    let status = client.status().await?;
    assert_eq!(status.leader(), member.id());
    assert_eq!(status.header().unwrap().member_id(), member.id());
    assert!(status.version().starts_with("3."), "{status:?}");
    assert!(status.db_size() > 0 && status.raft_index() > 0, "{status:?}");
    Ok(())
}

/// Gives the revision of the write.
async fn put(client: &mut Client, key: &str, value: &str) -> Result<i64> {
    Ok(revision(client.put(key, value, None).await?.header()))
}

async fn next(stream: &mut WatchStream) -> Result<WatchResponse> {
    Ok(stream.message().await?.expect("the stream to stay open"))
}

/// The next `count` events, however the server groups them.
async fn events(stream: &mut WatchStream, count: usize) -> Result<Vec<String>> {
    let mut seen = Vec::new();
    while seen.len() < count {
        for event in next(stream).await?.events() {
            let kind = if event.event_type() == EventType::Put { "put" } else { "delete" };
            let previous = event.prev_kv().map(|kv| format!(" over {}", pair(kv)));
            let current = pair(event.kv().unwrap());
            seen.push(format!("{kind} {current}{}", previous.unwrap_or_default()));
        }
    }
    Ok(seen)
}

fn revision(header: Option<&ResponseHeader>) -> i64 {
    header.unwrap().revision()
}

fn pair(kv: &KeyValue) -> String {
    format!("{}={}", kv.key_str().unwrap(), kv.value_str().unwrap())
}

fn pairs(kvs: &[KeyValue]) -> Vec<String> {
    kvs.iter().map(pair).collect()
}

#[track_caller]
fn refusal(answer: Result<impl std::fmt::Debug>) -> String {
    match answer {
        Err(Error::GRpcStatus(status)) => format!("{:?}: {}", status.code(), status.message()),
        other => panic!("not a refusal: {other:?}"),
    }
}
