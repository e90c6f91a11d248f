//! Answering another member's calls on one connection.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use super::Admission;
use super::frames::{self, Frame, GREETING, Socket};
use crate::limits;

const GREETING_TIME: Duration = Duration::from_secs(5);
const STRANGERS_TIME: Duration = Duration::from_secs(10);
const STRANGERS_CALLS: usize = 64;
/// For a client that was given the wrong port.
const NOT_HTTP: &[u8] = b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\r\n\
    This is the port for the other members of the cluster. Clients have a port of their own.\n";

/// The calls that are under way end with the connection. That ends soon, unless `answer` grants `admission`.
pub async fn serve_calls<In, Out, F>(
    mut socket: impl Socket,
    most_bytes: usize,
    admission: &Admission,
    answer: impl Fn(In) -> F,
) -> Result<()>
where
    In: Message + Default,
    Out: Message,
    F: Future<Output = Out> + Send + 'static,
{
    let mut greeting = [0; GREETING.len()];
    tokio::time::timeout(GREETING_TIME, socket.read_exact(&mut greeting)).await??;
    if greeting != *GREETING {
        socket.write_all(NOT_HTTP).await?;
        socket.shutdown().await?;
        // Closing with unread input would reset the connection, and lose the text.
        let (mut rest, mut nowhere) = (socket.take(64 << 10), tokio::io::sink());
        tokio::time::timeout(GREETING_TIME, tokio::io::copy(&mut rest, &mut nowhere)).await??;
        bail!("the caller is no member");
    }
    let ((answers, outbox), mut calls) = (frames::outbox(), JoinSet::new());
    let take = move |number, call: Bytes| {
        while calls.try_join_next().is_some() {}
        let most = if admission.is_granted() { limits::PEER_CALLS } else { STRANGERS_CALLS };
        ensure!(calls.len() < most, "too many calls are under way");
        let (answer, answers) = (answer(In::decode(call)?), answers.clone());
        calls.spawn(async move {
            let frame = Frame::new(number, &answer.await);
            // It fails only when the connection has ended.
            _ = answers.send(frame).await;
        });
        Ok(())
    };
    let is_stranger = async {
        tokio::time::sleep(STRANGERS_TIME).await;
        !admission.is_granted()
    };
    tokio::select! {
        ended = frames::exchange(socket, outbox, most_bytes, take) => ended,
        true = is_stranger => bail!("the caller has not shown that it is a member"),
    }
}
