//! Accepting connections, with or without TLS.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use super::{Socket, TlsFiles, Url};
use crate::limits;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// Whether a connection has shown that it may use its port. Until then it gives way to newer ones.
#[derive(Clone, Default)]
pub struct Admission(Arc<AtomicBool>);

impl Admission {
    pub fn grant(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_granted(&self) -> bool {
        self.0.load(Relaxed)
    }
}

pub struct Listener {
    /// With the port that was chosen, if it was given as 0.
    pub url: Url,
    socket: TcpListener,
    tls: Option<Arc<ServerConfig>>,
}

impl Listener {
    /// Beyond loopback it takes TLS with client certificates, or else `is_insecure`.
    pub async fn bind(url: &Url, tls: Option<&TlsFiles>, is_insecure: bool) -> Result<Self> {
        let tls = match tls {
            None if url.uses_tls => bail!("{url} needs a certificate and a key"),
            tls => tls.filter(|_| url.uses_tls),
        };
        let cannot = || format!("cannot listen on {url}");
        let addresses: Vec<_> =
            tokio::net::lookup_host((&*url.host, url.port)).await.with_context(cannot)?.collect();
        ensure!(
            is_insecure
                || tls.is_some_and(|tls| tls.authority.is_some())
                || addresses.iter().all(|it| it.ip().is_loopback()),
            "{url} would let anyone on the network read and change the data\n\
             hint: use https with a trusted authority for clients' certificates, or pass --insecure"
        );
        let tls = tls.map(TlsFiles::server).transpose()?;
        let socket = TcpListener::bind(&addresses[..]).await.with_context(cannot)?;
        Ok(Self { url: Url { port: socket.local_addr()?.port(), ..url.clone() }, socket, tls })
    }

    /// Its connections end when the future is dropped. Once `most` are admitted, a further one is closed at once.
    pub async fn serve<F>(
        self,
        most: usize,
        serve: impl FnOnce(Box<dyn Socket>, Admission) -> F + Clone + Send + 'static,
    ) where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let (mut connections, mut was_full) = (JoinSet::new(), false);
        let mut newcomers = VecDeque::<(Admission, AbortHandle)>::new();
        loop {
            let accepted = self.socket.accept().await;
            while connections.try_join_next().is_some() {}
            newcomers.retain(|(admission, task)| !admission.is_granted() && !task.is_finished());
            if let Some((_, oldest)) = newcomers.pop_front_if(|_| connections.len() >= most) {
                oldest.abort();
                connections.join_next().await;
            }
            let is_full = connections.len() >= most;
            if !std::mem::replace(&mut was_full, is_full) && is_full {
                tracing::warn!(url = %self.url, "refusing connections beyond {most}; see `ulimit -n`");
            }
            match accepted {
                Ok(_) if is_full => {}
                Ok((stream, from)) => {
                    let (serve, admission) = (serve.clone(), Admission::default());
                    let own = admission.clone();
                    let served =
                        serve_connection(stream, self.tls.clone(), |socket| serve(socket, own));
                    let task = connections.spawn(async move {
                        if let Err(error) = served.await {
                            tracing::debug!(%from, "a connection has ended: {error:#}");
                        }
                    });
                    newcomers.push_back((admission, task));
                }
                Err(error) => {
                    // Most likely the process is out of descriptors, which passes as connections end.
                    tracing::warn!(%error, url = %self.url, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

/// How many clients each of so many addresses can take. It first raises the limit on descriptors as far as it may.
pub fn most_clients(addresses: usize) -> usize {
    const LEAST: u64 = 32;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = if raised.is_ok() { maximum } else { current }.unwrap_or(u64::MAX);
    let left = limit.saturating_sub(limits::SPARE_DESCRIPTORS + limits::PEER_CONNECTIONS as u64);
    usize::try_from(left.max(LEAST)).unwrap_or(usize::MAX) / addresses.max(1)
}

async fn serve_connection<F: Future<Output = Result<()>>>(
    stream: TcpStream,
    tls: Option<Arc<ServerConfig>>,
    serve: impl FnOnce(Box<dyn Socket>) -> F,
) -> Result<()> {
    stream.set_nodelay(true)?;
    let Some(tls) = tls else { return serve(Box::new(stream)).await };
    let from = stream.peer_addr()?;
    let stream =
        tokio::time::timeout(HANDSHAKE_TIME, TlsAcceptor::from(tls).accept(stream)).await?;
    let stream =
        stream.inspect_err(|error| tracing::warn!(%from, %error, "refused a TLS connection"))?;
    serve(Box::new(stream)).await
}
