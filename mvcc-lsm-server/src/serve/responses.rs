//! A stream of responses that a task sends.

use futures_util::{StreamExt, stream};
use prost::Message;
use tokio::sync::mpsc;
use tonic::Status;

use crate::net::Responses;

/// Small responses go out together up to this size.
const BATCH_BYTES: usize = 32 << 10;

/// The task runs at most one batch ahead of the client, and ends with the stream.
pub(super) fn responses_of<T, F>(task: impl FnOnce(Sender<T>) -> F) -> Responses<T>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (batches, mut receiver) = mpsc::channel(1);
    let task = task(Sender { batches: batches.clone(), batch: Vec::new(), bytes: 0 });
    tokio::spawn(async move {
        let outcome = tokio::select! {
            outcome = task => outcome,
            () = batches.closed() => return,
        };
        if let Err(status) = outcome {
            _ = batches.send(vec![Err(status)]).await;
        }
    });
    stream::poll_fn(move |context| receiver.poll_recv(context)).flat_map(stream::iter).boxed()
}

pub(super) struct Sender<T> {
    batches: mpsc::Sender<Vec<Result<T, Status>>>,
    batch: Vec<Result<T, Status>>,
    bytes: usize,
}

impl<T: Message> Sender<T> {
    /// Sends it after all that has been added.
    pub(super) async fn send(&mut self, response: T) -> Result<(), Status> {
        self.add(response).await?;
        self.flush().await
    }

    /// It may be held back until the next [`flush`](Self::flush).
    pub(super) async fn add(&mut self, response: T) -> Result<(), Status> {
        self.bytes += response.encoded_len();
        self.batch.push(Ok(response));
        if self.bytes >= BATCH_BYTES { self.flush().await } else { Ok(()) }
    }

    pub(super) async fn flush(&mut self) -> Result<(), Status> {
        if self.batch.is_empty() {
            return Ok(());
        }
        self.bytes = 0;
        let sent = self.batches.send(std::mem::take(&mut self.batch)).await;
        sent.map_err(|_| Status::cancelled("the client has gone"))
    }
}
