//! A client that sends just the messages that it is given.

use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use prost::Message;
use tokio::sync::mpsc;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic::{Status, Streaming};
use tonic_prost::ProstCodec;

use crate::etcd::*;

#[derive(Clone)]
pub struct Client(Grpc<Channel>);

pub fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}

pub fn put(key: &str, value: &str) -> PutRequest {
    PutRequest { key: bytes(key), value: bytes(value), ..PutRequest::default() }
}

pub fn everything() -> RangeRequest {
    RangeRequest { key: bytes("\0"), range_end: bytes("\0"), ..RangeRequest::default() }
}

pub fn watch_all(start_revision: Revision) -> WatchRequest {
    let RangeRequest { key, range_end, .. } = everything();
    let create = WatchCreate { key, range_end, start_revision, ..WatchCreate::default() };
    WatchRequest { action: Some(WatchAction::Create(create)) }
}

pub fn txn(requests: impl IntoIterator<Item = Request>) -> TxnRequest {
    let success = requests.into_iter().map(|request| RequestOp { request: Some(request) });
    TxnRequest { success: success.collect(), ..TxnRequest::default() }
}

impl Client {
    pub fn new(url: &str) -> Self {
        let channel = Endpoint::from_shared(url.to_owned()).unwrap().connect_lazy();
        Self(Grpc::new(channel).max_decoding_message_size(usize::MAX))
    }

    async fn ready(&self) -> Result<Grpc<Channel>, Status> {
        let mut grpc = self.0.clone();
        grpc.ready().await.map(|()| grpc).map_err(|error| Status::unavailable(error.to_string()))
    }

    pub async fn call<Out: Message + Default + 'static>(
        &self,
        method: &str,
        request: impl Message + 'static,
    ) -> Result<Out, Status> {
        let package = if method.starts_with("Lock/") { "v3lockpb" } else { "etcdserverpb" };
        let path = format!("/{package}.{method}").parse().unwrap();
        Ok(self
            .ready()
            .await?
            .unary(tonic::Request::new(request), path, ProstCodec::default())
            .await?
            .into_inner())
    }

    /// `first` is sent at once, since etcd begins no response before it has a request.
    pub async fn stream<In, Out>(&self, method: &str, first: In) -> Duplex<In, Out>
    where
        In: Message + 'static,
        Out: Message + Default + 'static,
    {
        self.try_stream(method, first).await.unwrap()
    }

    pub async fn try_stream<In, Out>(
        &self,
        method: &str,
        first: In,
    ) -> Result<Duplex<In, Out>, Status>
    where
        In: Message + 'static,
        Out: Message + Default + 'static,
    {
        let (path, (requests, mut unsent)) =
            (format!("/etcdserverpb.{method}").parse().unwrap(), mpsc::unbounded_channel());
        requests.send(first).unwrap();
        let request =
            tonic::Request::new(stream::poll_fn(move |context| unsent.poll_recv(context)));
        let responses = self.ready().await?.streaming(request, path, ProstCodec::default()).await;
        Ok(Duplex { requests, responses: responses?.into_inner() })
    }

    /// Returns its revision.
    pub async fn put(&self, request: PutRequest) -> Result<Revision, Status> {
        Ok(self.call::<PutResponse>("KV/Put", request).await?.header.unwrap().revision)
    }

    pub async fn range(&self, request: RangeRequest) -> Result<RangeResponse, Status> {
        self.call("KV/Range", request).await
    }

    /// As `a=1 b=2`.
    pub async fn rows(&self, revision: Revision) -> String {
        let kvs = self.range(RangeRequest { revision, ..everything() }).await.unwrap().kvs;
        Vec::from_iter(
            kvs.iter().map(|kv| format!("{}={}", kv.key.escape_ascii(), kv.value.escape_ascii())),
        )
        .join(" ")
    }

    pub async fn delete_all(&self) -> DeleteResponse {
        let RangeRequest { key, range_end, .. } = everything();
        self.call("KV/DeleteRange", DeleteRequest { key, range_end, prev_kv: false }).await.unwrap()
    }

    pub async fn compact(&self, revision: Revision) {
        self.call::<Done>("KV/Compact", CompactionRequest { revision }).await.unwrap();
    }

    pub async fn grant(&self, id: LeaseId, ttl: i64) {
        self.call::<LeaseResponse>("Lease/LeaseGrant", GrantRequest { id, ttl }).await.unwrap();
    }

    pub async fn status(&self) -> StatusResponse {
        self.call("Maintenance/Status", ()).await.unwrap()
    }

    pub async fn id(&self) -> MemberId {
        self.status().await.header.unwrap().member_id
    }

    pub async fn hash(&self, revision: Revision) -> u32 {
        self.range(RangeRequest { count_only: true, ..everything() }).await.unwrap();
        self.call::<HashResponse>("Maintenance/HashKV", HashRequest { revision })
            .await
            .unwrap()
            .hash
    }

    pub async fn snapshot(&self) -> Vec<u8> {
        let (path, mut bytes) = ("/etcdserverpb.Maintenance/Snapshot".parse().unwrap(), Vec::new());
        let codec = ProstCodec::<(), SnapshotResponse>::default();
        let mut blobs = self
            .ready()
            .await
            .unwrap()
            .server_streaming(tonic::Request::new(()), path, codec)
            .await
            .unwrap()
            .into_inner();
        while let Some(response) = blobs.message().await.unwrap() {
            bytes.extend(response.blob);
        }
        bytes
    }

    /// A watcher of all keys, once it has been created.
    pub async fn watch(&self, start_revision: Revision) -> Watch {
        let mut watch: Watch = self.stream("Watch/Watch", watch_all(start_revision)).await;
        assert!(watch.next().await.created);
        watch
    }
}

pub struct Duplex<In, Out> {
    pub requests: mpsc::UnboundedSender<In>,
    pub responses: Streaming<Out>,
}

pub type Watch = Duplex<WatchRequest, WatchResponse>;

impl<In, Out> Duplex<In, Out> {
    pub async fn next(&mut self) -> Out {
        let response =
            tokio::time::timeout(Duration::from_secs(60), self.responses.message()).await;
        response.expect("no response came").unwrap().expect("the stream has ended")
    }
}

impl Watch {
    pub fn send(&self, action: WatchAction) {
        self.requests.send(WatchRequest { action: Some(action) }).unwrap();
    }

    /// As `2+a 3-a`, up to the response that has an event of `last`.
    pub async fn events_up_to(&mut self, last: Revision) -> Vec<String> {
        let (mut events, mut reached) = (Vec::new(), 0);
        while reached < last {
            let response = self.next().await;
            assert!(!response.canceled, "{response:?}");
            for event in response.events {
                let (sign, kv) =
                    (if event.kind() == EventKind::Put { '+' } else { '-' }, event.kv.unwrap());
                events.push(format!("{}{sign}{}", kv.mod_revision, kv.key.escape_ascii()));
                reached = kv.mod_revision;
            }
        }
        events
    }
}
