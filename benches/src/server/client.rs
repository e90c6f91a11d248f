//! One connection to a member.

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::stream;
use prost::Message;
use tonic::Streaming;
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic_prost::ProstCodec;

use super::etcd::{
    Header, PutRequest, PutResponse, RangeRequest, RangeResponse, Request, RequestOp, Revision,
    StatusResponse, TxnRequest, TxnResponse, WatchRequest, WatchResponse,
};

#[derive(Clone)]
pub struct Client(Grpc<Channel>);

impl Client {
    /// It connects at its first call.
    pub fn new(url: &str) -> Result<Self> {
        Ok(Self(Grpc::new(Endpoint::from_shared(url.to_owned())?.connect_lazy())))
    }

    pub async fn call<Out: Message + Default + 'static>(
        &mut self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Result<Out> {
        self.0.ready().await?;
        let response =
            self.0.unary(tonic::Request::new(request), path.try_into()?, ProstCodec::default());
        Ok(response.await.context(path)?.into_inner())
    }

    pub async fn put(&mut self, key: Bytes, value: Bytes) -> Result<Revision> {
        let request = PutRequest { key, value, ..PutRequest::default() };
        revision(self.call::<PutResponse>("/etcdserverpb.KV/Put", request).await?.header)
    }

    /// Linearizable. An empty `range_end` asks for one key.
    pub async fn range(&mut self, key: Bytes, range_end: Bytes) -> Result<RangeResponse> {
        self.call(
            "/etcdserverpb.KV/Range",
            RangeRequest { key, range_end, ..RangeRequest::default() },
        )
        .await
    }

    pub async fn txn(&mut self, request: TxnRequest) -> Result<TxnResponse> {
        self.call("/etcdserverpb.KV/Txn", request).await
    }

    pub async fn status(&mut self) -> Result<StatusResponse> {
        self.call("/etcdserverpb.Maintenance/Status", ()).await
    }

    pub async fn watch(&mut self, requests: Vec<WatchRequest>) -> Result<Streaming<WatchResponse>> {
        self.0.ready().await?;
        let requests = futures_util::StreamExt::chain(stream::iter(requests), stream::pending());
        let path = "/etcdserverpb.Watch/Watch".try_into()?;
        Ok(self
            .0
            .streaming(tonic::Request::new(requests), path, ProstCodec::default())
            .await?
            .into_inner())
    }
}

pub fn revision(header: Option<Header>) -> Result<Revision> {
    Ok(header.context("a response has no header")?.revision)
}

/// A transaction that makes these puts.
pub fn puts(rows: impl IntoIterator<Item = (Bytes, Bytes)>) -> TxnRequest {
    let put = |(key, value)| Request::Put(PutRequest { key, value, ..PutRequest::default() });
    let success = rows.into_iter().map(|row| RequestOp { request: Some(put(row)) });
    TxnRequest { success: success.collect(), ..TxnRequest::default() }
}

/// Sixteen bytes, in the order of their numbers.
pub fn key(family: char, number: u64) -> Bytes {
    format!("{family}{number:015}").into()
}
