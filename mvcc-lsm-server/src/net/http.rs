//! Serving HTTP/1 and HTTP/2 on one connection.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use futures_util::FutureExt;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;

use super::authority::Mended;
use super::frames::Socket;
use super::{Incoming, Outgoing};

/// A connection whose other end has vanished is closed after twice this.
const PING_INTERVAL: Duration = Duration::from_secs(20);
const STREAMS_PER_CONNECTION: u32 = 1 << 14;

pub async fn serve_http<F>(
    stream: impl Socket,
    handle: impl Fn(Incoming) -> F + Send + 'static,
) -> Result<()>
where
    F: Future<Output = Outgoing> + Send + 'static,
{
    let mut http = auto::Builder::new(TokioExecutor::new());
    http.http1().timer(TokioTimer::new());
    http.http2()
        .timer(TokioTimer::new())
        .auto_date_header(false)
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_INTERVAL)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .initial_stream_window_size(2 << 20)
        .initial_connection_window_size(8 << 20);
    let service = service_fn(move |request| handle(request).map(Ok::<_, Infallible>));
    http.serve_connection(TokioIo::new(Mended::new(stream)), service)
        .await
        .map_err(anyhow::Error::from_boxed)
}
