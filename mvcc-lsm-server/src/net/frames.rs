//! The protocol of the peer port.
//!
//! The caller sends [`GREETING`]. From then on both ends send frames: a length of 4 bytes, a number of 8, and that
//! many bytes of a message. An answer has the number of its call, and answers come in any order. A write costs
//! several calls between members, and these frames take a fraction of the time of HTTP/2's.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use bytes::{Buf, BufMut, Bytes};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

pub const GREETING: &[u8; 16] = b"mvcc-lsm peer 1\n";
const HEADER_BYTES: usize = 12;
/// Each end sends an empty frame of this number at every beat, so that silence means a broken connection.
const BEAT: u64 = 0;
const BEAT_INTERVAL: Duration = Duration::from_secs(1);
const MOST_SILENT_BEATS: u32 = 5;
const BUFFER_BYTES: usize = 32 << 10;

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Socket for S {}

pub struct Frame(Vec<u8>);

impl Frame {
    /// `number` must not be 0.
    pub fn new(number: u64, message: &impl Message) -> Self {
        let length = message.encoded_len();
        let mut bytes = Vec::with_capacity(HEADER_BYTES + length);
        // No message comes near 4 GiB, and the other end would refuse one that did.
        bytes.put_u32(length.try_into().unwrap_or(u32::MAX));
        bytes.put_u64(number);
        message.encode_raw(&mut bytes);
        Self(bytes)
    }
}

pub fn outbox() -> (mpsc::Sender<Frame>, mpsc::Receiver<Frame>) {
    mpsc::channel(256)
}

/// Sends what comes from `outbox`, and gives each message that arrives to `take`. It ends once `outbox` has no
/// sender, and fails when the connection does.
pub async fn exchange(
    socket: impl Socket,
    mut outbox: mpsc::Receiver<Frame>,
    most_bytes: usize,
    mut take: impl FnMut(u64, Bytes) -> Result<()>,
) -> Result<()> {
    let ((reader, writer), silent_beats) = (tokio::io::split(socket), AtomicU32::new(0));
    let mut reader = BufReader::with_capacity(BUFFER_BYTES, reader);
    let mut writer = BufWriter::with_capacity(BUFFER_BYTES, writer);
    let receive = async {
        loop {
            let mut header = [0; HEADER_BYTES];
            reader.read_exact(&mut header).await?;
            silent_beats.store(0, Relaxed);
            let (length, number) = ((&header[..]).get_u32() as usize, (&header[4..]).get_u64());
            ensure!(
                length <= most_bytes,
                "a message is too long; is the other end a member's peer port?"
            );
            let mut message = Vec::with_capacity(length);
            while let left @ 1.. = length - message.len() {
                ensure!(
                    reader.read_buf(&mut (&mut message).limit(left)).await? > 0,
                    "a message is cut short"
                );
                silent_beats.store(0, Relaxed);
            }
            if number != BEAT {
                take(number, message.into())?;
            }
        }
    };
    let send = async {
        let (mut frames, mut beats) = (Vec::new(), beats());
        loop {
            tokio::select! {
                count = outbox.recv_many(&mut frames, 256) => if count == 0 { return Ok(()) },
                _ = beats.tick() => frames.push(Frame::new(BEAT, &())),
            }
            for Frame(bytes) in frames.drain(..) {
                writer.write_all(&bytes).await?;
            }
            writer.flush().await?;
        }
    };
    let notice_silence = async {
        let mut beats = beats();
        while silent_beats.fetch_add(1, Relaxed) < MOST_SILENT_BEATS {
            beats.tick().await;
        }
        bail!("the other end has gone silent")
    };
    tokio::select! {
        ended = receive => ended,
        ended = send => ended,
        ended = notice_silence => ended,
    }
}

/// A pause of this process counts as one beat.
fn beats() -> tokio::time::Interval {
    let mut beats =
        tokio::time::interval_at(tokio::time::Instant::now() + BEAT_INTERVAL, BEAT_INTERVAL);
    beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    beats
}
