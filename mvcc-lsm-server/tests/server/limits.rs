//! Requests that are malformed or too large, and clients that do not keep up.

use std::net::TcpStream;

use bytes::Bytes;
use prost::Message;
use tonic::Code;

use crate::client::{bytes, everything, put, txn};
use crate::etcd::*;
use crate::one_member::{load, noise};
use crate::process::{Member, eventually};

#[tokio::test]
async fn a_request_over_a_limit_is_refused_and_harms_nothing() {
    let member = Member::new("a").started().await;
    let client = member.client();
    let sized = |bytes| PutRequest { value: vec![0; bytes].into(), ..put("k", "") };
    let nested = |depth| {
        (0..depth).fold(txn([]), |inner, _| txn([Request::Txn(inner.encode_to_vec().into())]))
    };
    let wide = |count| txn((0..count).map(|_| Request::Range(everything())));

    let puts = [
        (sized(1_600_000), Code::InvalidArgument, "etcdserver: request is too large"),
        (sized(3_000_000), Code::ResourceExhausted, "too large"),
        (put(&"k".repeat(70_000), ""), Code::InvalidArgument, "a key has 70000 bytes"),
    ];
    for (request, code, text) in puts {
        let refusal = client.put(request).await.unwrap_err();
        assert!(refusal.code() == code && refusal.message().contains(text), "{refusal}");
    }
    for request in [
        nested(129),
        nested(5000),
        wide(129),
        txn((0..64).map(|_| Request::Txn(wide(64).encode_to_vec().into()))),
    ] {
        let refusal = client.call::<TxnResponse>("KV/Txn", request).await.unwrap_err();
        assert_eq!(refusal.message(), "etcdserver: too many operations in txn request");
    }
    let malformed = txn([Request::Txn(Bytes::from_static(&[0xff; 3]))]);
    assert_eq!(client.call::<Done>("KV/Txn", malformed).await.unwrap_err().code(), Code::Internal);
    assert_eq!(client.call::<Done>("KV/Put", 7u64).await.unwrap_err().code(), Code::Internal);
    assert_eq!(
        client.call::<Done>("Auth/UserList", ()).await.unwrap_err().code(),
        Code::Unimplemented
    );

    for request in [nested(128), wide(128)] {
        client.call::<TxnResponse>("KV/Txn", request).await.unwrap();
    }
    assert_eq!(client.put(sized(1_500_000)).await.unwrap(), 2);
}

#[tokio::test]
async fn a_response_over_the_limit_is_refused_and_its_transaction_writes_nothing() {
    let member = Member::new("a").started().await;
    let client = member.client();
    let last = load(&client, 70, || vec![0; 1_000_000]).await;
    assert_eq!(client.range(everything()).await.unwrap_err().code(), Code::ResourceExhausted);
    let request = txn([Request::Put(put("a", "")), Request::Range(everything())]);
    assert_eq!(
        client.call::<TxnResponse>("KV/Txn", request).await.unwrap_err().code(),
        Code::ResourceExhausted
    );

    let keep = |n| Request::Put(PutRequest { ignore_value: true, ..put(&format!("k{n:05}"), "") });
    assert_eq!(
        client.call::<TxnResponse>("KV/Txn", txn((0..70).map(keep))).await.unwrap_err().code(),
        Code::ResourceExhausted
    );

    let newest = RangeRequest {
        limit: 1,
        sort_order: SortOrder::Descend.into(),
        sort_target: SortTarget::Mod.into(),
        ..everything()
    };
    let response = client.range(newest).await.unwrap();
    assert_eq!(
        (response.header.unwrap().revision, response.count, &response.kvs[0].key),
        (last, 70, &bytes("k00069"))
    );
}

#[tokio::test]
async fn a_watcher_that_does_not_read_delays_no_one_and_later_catches_up() {
    let member = Member::new("a").started().await;
    let (mut asleep, client) = (member.client().watch(0).await, member.client());
    let last = load(&client, 600, || noise(50_000)).await;
    let awake = client.watch(1).await.events_up_to(last).await;
    assert_eq!((awake.len(), asleep.events_up_to(last).await), (600, awake));
    assert_eq!(client.put(put("live", "")).await.unwrap(), last + 1);
    assert_eq!(asleep.events_up_to(last + 1).await, [format!("{}+live", last + 1)]);
}

#[tokio::test]
async fn idle_connections_never_take_the_descriptors_that_the_data_needs() {
    let mut member = Member::new("a").with(&["--snapshot-count", "5"]);
    member.ulimit = Some("-n 128");
    let member = member.started().await;
    let client = member.client();
    client.put(put("before", "")).await.unwrap();
    let connect = |_| TcpStream::connect(member.client_url.trim_start_matches("http://")).unwrap();
    let idle: Vec<_> = (0..150).map(connect).collect();
    idle.iter().for_each(|stream| stream.set_nonblocking(true).unwrap());
    let closed = || idle.iter().filter(|stream| matches!(stream.peek(&mut [0]), Ok(0))).count();
    eventually("the refusals", async || (closed() > 100).then_some(())).await;
    let last = load(&client, 100, || noise(50_000)).await;
    assert!(!client.snapshot().await.is_empty());
    drop(idle);
    member.healthy().await;
    assert_eq!(member.client().put(put("after", "")).await.unwrap(), last + 1);
}

#[tokio::test]
async fn it_listens_beyond_loopback_only_if_told_to() {
    let mut member = Member::new("a");
    member.client_url = member.client_url.replace("127.0.0.1", "0.0.0.0");
    assert!(member.refusal().await.contains("--insecure"));
    assert!(!member.data_dir().exists());
}
