//! Calling another member.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use rustls::ClientConfig;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio_rustls::TlsConnector;

use super::Url;
use super::frames::{self, Frame, GREETING, Socket};
use crate::limits;

/// For one address, and also for how long a call waits.
const CONNECT_TIME: Duration = Duration::from_secs(3);

/// One connection, made when it is first needed and again after it has broken.
pub struct Client {
    route: Arc<tokio::sync::Mutex<Route>>,
    calls_made: AtomicU64,
}

struct Route {
    /// They are tried in order, and one that fails goes to the back.
    urls: Vec<Url>,
    tls: Option<Arc<ClientConfig>>,
    connection: Option<Connection>,
}

#[derive(Clone)]
struct Connection {
    outbox: mpsc::Sender<Frame>,
    waiting: Arc<Mutex<Waiting>>,
}

/// The calls that wait for their answer, by number. Or why the connection has ended.
type Waiting = Result<HashMap<u64, oneshot::Sender<Bytes>>, String>;

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("{0:#}")]
    NotSent(anyhow::Error),
    /// The call may have had its effect.
    #[error("{0}")]
    Failed(String),
}

impl Client {
    pub fn new(urls: Vec<Url>, tls: Option<Arc<ClientConfig>>) -> Self {
        let route = Route { urls, tls, connection: None };
        Self { route: Arc::new(route.into()), calls_made: AtomicU64::new(0) }
    }

    pub async fn call<Out: Message + Default>(
        &self,
        request: impl Message,
    ) -> Result<Out, CallError> {
        let number = self.calls_made.fetch_add(1, Ordering::Relaxed) + 1;
        let (frame, (sender, answer)) = (Frame::new(number, &request), oneshot::channel());
        drop(request);
        let connected = tokio::time::timeout(CONNECT_TIME, self.connected()).await;
        let Connection { outbox, waiting } =
            connected.context("cannot connect in time").flatten().map_err(CallError::NotSent)?;
        let cause = || {
            waiting.lock().as_ref().err().map_or("the connection has ended".into(), String::clone)
        };
        let not_sent = || CallError::NotSent(anyhow::Error::msg(cause()));
        let room = outbox.reserve().await.map_err(|_| not_sent())?;
        // The entry of a call that is given up stays until its answer comes, or the connection ends.
        let is_open = waiting.lock().as_mut().map(|calls| calls.insert(number, sender)).is_ok();
        if !is_open {
            return Err(not_sent());
        }
        room.send(frame);
        let answer = answer.await.map_err(|_| CallError::Failed(cause()))?;
        Out::decode(answer).map_err(|error| CallError::Failed(error.to_string()))
    }

    async fn connected(&self) -> Result<Connection> {
        let mut route = self.route.clone().lock_owned().await;
        match route.connection.as_ref().filter(|it| !it.outbox.is_closed()) {
            Some(open) => Ok(open.clone()),
            // Raft gives a call less time than connecting may take, so this goes on without its caller.
            None => tokio::spawn(async move { route.connect_anew().await }).await?,
        }
    }
}

impl Route {
    async fn connect_anew(&mut self) -> Result<Connection> {
        let mut failure = anyhow!("the member has no address");
        for url in self.urls.clone() {
            match tokio::time::timeout(CONNECT_TIME, self.connect(&url))
                .await
                .context("no answer")
                .flatten()
            {
                Ok(open) => return Ok(self.connection.insert(open).clone()),
                Err(error) => failure = error.context(format!("cannot connect to {url}")),
            }
            self.urls.rotate_left(1);
        }
        Err(failure)
    }

    async fn connect(&self, url: &Url) -> Result<Connection> {
        let stream = TcpStream::connect((&*url.host, url.port)).await?;
        stream.set_nodelay(true)?;
        if !url.uses_tls {
            return Connection::open(stream, url).await;
        }
        let tls = self.tls.clone().context("this member has no certificate for its peers")?;
        Connection::open(
            TlsConnector::from(tls).connect(url.host.clone().try_into()?, stream).await?,
            url,
        )
        .await
    }
}

impl Connection {
    /// It is closed with its last clone.
    async fn open(mut socket: impl Socket, url: &Url) -> Result<Self> {
        socket.write_all(GREETING).await?;
        let (outbox, to_send) = frames::outbox();
        let connection = Self { outbox, waiting: Arc::new(Mutex::new(Ok(HashMap::new()))) };
        let (waiting, url) = (connection.waiting.clone(), url.clone());
        tokio::spawn(async move {
            let take = |number, answer| {
                let caller = waiting.lock().as_mut().ok().and_then(|calls| calls.remove(&number));
                // The caller may have given up.
                _ = caller.context("an answer fits no call")?.send(answer);
                Ok(())
            };
            if let Err(error) =
                frames::exchange(socket, to_send, limits::PEER_ANSWER_BYTES, take).await
            {
                *waiting.lock() = Err(format!("the connection to {url} has ended: {error:#}"));
            }
        });
        Ok(connection)
    }
}
