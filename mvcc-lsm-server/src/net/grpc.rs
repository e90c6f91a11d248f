//! Serving a gRPC call that has a stream.

use std::future::ready;

use futures_util::future::Either;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, TryFutureExt};
use prost::Message;
use tonic::body::Body;
use tonic::server::Grpc;
use tonic::{Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

pub type Incoming = http::Request<hyper::body::Incoming>;
pub type Outgoing = http::Response<Body>;
pub type Responses<T> = BoxStream<'static, Result<T, Status>>;

pub async fn server_streaming<In, Out, F>(
    request: Incoming,
    most_bytes: usize,
    handle: impl FnOnce(In) -> F,
) -> Outgoing
where
    In: Message + Default + 'static,
    Out: Message + 'static,
    F: Future<Output = Result<Responses<Out>, Status>> + Send,
{
    grpc(most_bytes)
        .server_streaming(once(|request: Request<In>| handle(request.into_inner())), request)
        .await
}

pub async fn bidirectional<In, Out>(
    request: Incoming,
    most_bytes: usize,
    handle: impl FnOnce(Streaming<In>) -> Responses<Out> + Send,
) -> Outgoing
where
    In: Message + Default + 'static,
    Out: Message + 'static,
{
    grpc(most_bytes)
        .streaming(once(|request: Request<_>| ready(Ok(handle(request.into_inner())))), request)
        .await
}

fn grpc<In: Message + Default + 'static, Out: Message + 'static>(
    most_bytes: usize,
) -> Grpc<ProstCodec<Out, In>> {
    Grpc::new(ProstCodec::default()).max_decoding_message_size(most_bytes)
}

/// A service for one request.
fn once<In, Out, F>(
    handle: impl FnOnce(Request<In>) -> F,
) -> impl tower::Service<Request<In>, Response = Response<Out>, Error = Status, Future: Send>
where
    Out: Send,
    F: Future<Output = Result<Out, Status>> + Send,
{
    let mut handle = Some(handle);
    tower::service_fn(move |request| match handle.take() {
        Some(handle) => Either::Left(handle(request).map_ok(Response::new)),
        None => ready(Err(Status::internal("a call was served twice"))).right_future(),
    })
}
