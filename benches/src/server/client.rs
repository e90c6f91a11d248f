//! One connection to a member.
//!
//! It speaks gRPC straight over HTTP/2. The client shares the cores with the servers, so all that it spends
//! would make them look more alike.

use anyhow::{Context, Result, ensure};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, HeaderValue, Uri};
use prost::Message;
use tokio::net::TcpStream;

use super::etcd::{
    Header, PutRequest, PutResponse, RangeRequest, RangeResponse, Request, RequestOp, Revision,
    StatusResponse, TxnRequest, TxnResponse, WatchRequest,
};

/// A byte that says whether a message is compressed, and its length.
const PREFIX_BYTES: usize = 5;
const WINDOW_BYTES: u32 = 4 << 20;

pub struct Client {
    url: Uri,
    connection: Option<SendRequest<Bytes>>,
}

/// The responses of one call.
pub struct Responses {
    body: RecvStream,
    unread: BytesMut,
    _requests: SendStream<Bytes>,
}

impl Responses {
    pub async fn next<Out: Message + Default>(&mut self) -> Result<Option<Out>> {
        loop {
            let length =
                self.unread.get(1..PREFIX_BYTES).map(|mut length| length.get_u32() as usize);
            if let Some(end) =
                length.map(|it| PREFIX_BYTES + it).filter(|&end| end <= self.unread.len())
            {
                return Ok(Some(Out::decode(
                    self.unread.split_to(end).freeze().slice(PREFIX_BYTES..),
                )?));
            }
            let Some(data) = self.body.data().await.transpose()? else {
                return check_status(&self.body.trailers().await?.context("a call has no status")?)
                    .map(|()| None);
            };
            self.body.flow_control().release_capacity(data.len())?;
            self.unread.extend_from_slice(&data);
        }
    }
}

fn check_status(headers: &HeaderMap) -> Result<()> {
    ensure!(
        headers.get("grpc-status").is_none_or(|code| code == "0"),
        "{:?}",
        headers.get("grpc-message")
    );
    Ok(())
}

impl Client {
    /// It connects at its first call.
    pub fn new(url: &str) -> Result<Self> {
        Ok(Self { url: url.parse()?, connection: None })
    }

    async fn start(
        &mut self,
        path: &'static str,
        requests: &[impl Message],
        is_last: bool,
    ) -> Result<Responses> {
        let authority = self.url.authority().context("a URL has no host")?;
        let connection = match self.connection.clone() {
            Some(connection) => connection,
            None => self.connection.insert(connect(authority.as_str()).await?).clone(),
        };
        let uri = Uri::builder()
            .scheme("http")
            .authority(authority.clone())
            .path_and_query(path)
            .build()?;
        let head = http::Request::post(uri)
            .header("content-type", HeaderValue::from_static("application/grpc"));
        let head = head.header("te", HeaderValue::from_static("trailers")).body(())?;
        let mut bytes =
            Vec::with_capacity(requests.iter().map(|it| PREFIX_BYTES + it.encoded_len()).sum());
        for request in requests {
            bytes.put_u8(0);
            bytes.put_u32(request.encoded_len().try_into()?);
            request.encode(&mut bytes)?;
        }
        let (response, mut stream) = connection.ready().await?.send_request(head, false)?;
        stream.send_data(bytes.into(), is_last)?;
        let (head, body) = response.await?.into_parts();
        check_status(&head.headers)?;
        Ok(Responses { body, unread: BytesMut::new(), _requests: stream })
    }

    pub async fn call<Out: Message + Default>(
        &mut self,
        path: &'static str,
        request: impl Message,
    ) -> Result<Out> {
        let mut responses = self.start(path, &[request], true).await.context(path)?;
        let response = responses.next().await?.context("a call has no response")?;
        ensure!(responses.next::<()>().await?.is_none(), "a call has two responses");
        Ok(response)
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

    pub async fn watch(&mut self, requests: Vec<WatchRequest>) -> Result<Responses> {
        self.start("/etcdserverpb.Watch/Watch", &requests, false).await
    }
}

async fn connect(address: &str) -> Result<SendRequest<Bytes>> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let mut settings = h2::client::Builder::new();
    settings.initial_window_size(WINDOW_BYTES).initial_connection_window_size(WINDOW_BYTES);
    let (requests, connection) = settings.handshake(stream).await?;
    // A failure reaches the calls that are under way.
    tokio::spawn(connection);
    Ok(requests)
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
