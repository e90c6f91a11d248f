//! Calling another member.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use http::uri::PathAndQuery;
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use prost::Message;
use rustls::ClientConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio_rustls::TlsConnector;
use tonic::Status;
use tonic::body::Body;
use tonic_prost::ProstCodec;

use super::Url;

const CONNECT_TIME: Duration = Duration::from_secs(1);
/// A connection that has stopped answering is given up after twice this.
const PING_INTERVAL: Duration = Duration::from_secs(2);

/// One connection, made when it is first needed and again after it has broken.
pub struct Client {
    /// They are tried in order.
    urls: Vec<Url>,
    tls: Option<Arc<ClientConfig>>,
    connection: Mutex<Option<(http::Uri, SendRequest<Body>)>>,
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{0:#}")]
    NotSent(anyhow::Error),
    /// The call may have had its effect.
    #[error("{}", .0.message())]
    Failed(Status),
}

impl Client {
    pub fn new(urls: Vec<Url>, tls: Option<Arc<ClientConfig>>) -> Self {
        Self { urls, tls, connection: Mutex::default() }
    }

    pub async fn call<In, Out>(&self, path: &'static str, request: In) -> Result<Out, CallError>
    where
        In: Message + 'static,
        Out: Message + Default + 'static,
    {
        let connected =
            tokio::time::timeout(CONNECT_TIME * self.urls.len() as u32, self.connected()).await;
        let (origin, mut sender) =
            connected.context("cannot connect in time").flatten().map_err(CallError::NotSent)?;
        let service = tower::service_fn(move |request| sender.send_request(request));
        let mut grpc =
            tonic::client::Grpc::with_origin(service, origin).max_decoding_message_size(usize::MAX);
        let response = grpc.unary(
            tonic::Request::new(request),
            PathAndQuery::from_static(path),
            ProstCodec::default(),
        );
        response.await.map(tonic::Response::into_inner).map_err(CallError::Failed)
    }

    async fn connected(&self) -> Result<(http::Uri, SendRequest<Body>)> {
        let mut connection = self.connection.lock().await;
        if let Some(open) = connection.as_ref().filter(|(_, sender)| !sender.is_closed()) {
            return Ok(open.clone());
        }
        let mut failure = anyhow!("the member has no address");
        for url in &self.urls {
            match tokio::time::timeout(CONNECT_TIME, self.connect(url))
                .await
                .context("no answer")
                .flatten()
            {
                Ok(sender) => {
                    return Ok(connection.insert((url.to_string().parse()?, sender)).clone());
                }
                Err(error) => failure = error.context(format!("cannot connect to {url}")),
            }
        }
        Err(failure)
    }

    async fn connect(&self, url: &Url) -> Result<SendRequest<Body>> {
        let stream = TcpStream::connect((&*url.host, url.port)).await?;
        stream.set_nodelay(true)?;
        if !url.uses_tls {
            return handshake(stream).await;
        }
        let tls = self.tls.clone().context("this member has no certificate for its peers")?;
        handshake(TlsConnector::from(tls).connect(url.host.clone().try_into()?, stream).await?)
            .await
    }
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<SendRequest<Body>> {
    let (sender, connection) = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_INTERVAL)
        .handshake(TokioIo::new(stream))
        .await?;
    // A failure reaches the calls that are under way.
    tokio::spawn(connection);
    Ok(sender)
}
