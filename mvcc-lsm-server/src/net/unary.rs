//! Serving a gRPC call of one request and one response.
//!
//! Nearly all calls are of this kind. tonic would give each two buffers of 8 KiB, which a stored request then
//! keeps alive.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, BufMut, Bytes};
use http::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use http_body_util::BodyExt;
use hyper::body::Frame;
use prost::Message;
use tonic::Status;
use tonic::body::Body;

use super::{Incoming, Outgoing, Unsent};
use crate::error::Refusal;

/// A byte that says whether the message is compressed, and its length.
const PREFIX_BYTES: usize = 5;

/// A message of more than `most_bytes` is refused before it is read.
pub async fn unary<In, Out, F>(
    request: Incoming,
    most_bytes: usize,
    unsent: &Unsent,
    handle: impl FnOnce(In) -> F,
) -> Outgoing
where
    In: Message + Default,
    Out: Message,
    F: Future<Output = Result<Out, Status>>,
{
    let request = match read(request.into_body(), most_bytes).await {
        Ok(request) => request,
        Err(status) => return status.into_http(),
    };
    handle(request).await.map_or_else(Status::into_http, |response| respond(&response, unsent))
}

async fn read<In: Message + Default>(
    mut body: hyper::body::Incoming,
    most_bytes: usize,
) -> Result<In, Status> {
    let (mut bytes, mut end) = (Vec::new(), usize::MAX);
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| Status::cancelled(error.to_string()))?;
        bytes.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
        if let Some(mut prefix) = bytes.get(..PREFIX_BYTES) {
            let (is_compressed, length) = (prefix.get_u8() != 0, prefix.get_u32() as usize);
            if is_compressed {
                return Err(Status::unimplemented("this server takes no compressed requests"));
            }
            if length > most_bytes {
                let text = format!(
                    "the request is too large: it has {length} bytes, and the limit is {most_bytes}"
                );
                return Err(Status::resource_exhausted(text));
            }
            end = PREFIX_BYTES + length;
        }
        if bytes.len() > end {
            break;
        }
    }
    if bytes.len() != end {
        return Err(Status::internal("the request is malformed: it is not one whole message"));
    }
    bytes.shrink_to_fit();
    Ok(In::decode(Bytes::from(bytes).slice(PREFIX_BYTES..)).map_err(Refusal::malformed)?)
}

fn respond(message: &impl Message, unsent: &Unsent) -> Outgoing {
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + length);
    bytes.put_u8(0);
    // The limit on responses is far lower.
    bytes.put_u32(length.try_into().unwrap_or(u32::MAX));
    message.encode_raw(&mut bytes);
    let mut response =
        Outgoing::new(Body::new(Success { message: Some(unsent.count(bytes)), has_ended: false }));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}

/// A message, and then the status that says that all is well.
struct Success {
    message: Option<Bytes>,
    has_ended: bool,
}

impl hyper::body::Body for Success {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = self.message.take().map(Frame::data).or_else(|| {
            let status = (HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"));
            (!std::mem::replace(&mut self.has_ended, true))
                .then(|| Frame::trailers(HeaderMap::from_iter([status])))
        });
        Poll::Ready(frame.map(Ok))
    }
}
