//! Mending the `:authority` header of etcd's own clients.
//!
//! For some calls they send a whole URL there. Go's servers let that pass, and the `h2` crate resets the stream.
//! So it is replaced on its way in, by a name of the same length, which keeps the sizes in HPACK's table right. A
//! connection whose first request needs nothing is not looked at again.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use httlib_huffman::DecoderSpeed;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEADER_BYTES: usize = 9;
const HEADERS: u8 = 1;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
/// The largest frame that HTTP/2 allows by default.
const FRAME_BYTES: usize = 16 << 10;
/// The name's place in HPACK's static table.
const AUTHORITY: usize = 1;

pub struct Mended<S> {
    stream: S,
    unread: BytesMut,
    /// So many of the next bytes go through as they are, whether or not they have come yet.
    passing: u64,
    has_preface: bool,
    has_mended: bool,
}

impl<S> Mended<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, unread: BytesMut::new(), passing: 0, has_preface: false, has_mended: false }
    }

    /// How many bytes may pass next, once enough have come to tell.
    fn judge(&mut self) -> Option<u64> {
        const ALL: u64 = u64::MAX;
        if !self.has_preface {
            let so_far = &self.unread[..self.unread.len().min(PREFACE.len())];
            self.has_preface = so_far == PREFACE;
            return if PREFACE.starts_with(so_far) {
                self.has_preface.then_some(PREFACE.len() as u64)
            } else {
                Some(ALL)
            };
        }
        let header: [u8; FRAME_HEADER_BYTES] = *self.unread.first_chunk()?;
        let (length, kind, flags) = ((&header[..]).get_uint(3) as usize, header[3], header[4]);
        let end = FRAME_HEADER_BYTES + length;
        if kind != HEADERS || length > FRAME_BYTES {
            return Some(end as u64);
        }
        let fields = usize::from(flags & PADDED != 0) + if flags & PRIORITY != 0 { 5 } else { 0 };
        let Some(payload) = mend(self.unread.get(FRAME_HEADER_BYTES..end)?, fields) else {
            return Some(if self.has_mended { end as u64 } else { ALL });
        };
        let mut frame = BytesMut::new();
        frame.put_uint(payload.len() as u64, 3);
        [&header[3..], &payload, &self.unread[end..]]
            .into_iter()
            .for_each(|part| frame.put_slice(part));
        (self.unread, self.has_mended) = (frame, true);
        Some((FRAME_HEADER_BYTES + payload.len()) as u64)
    }
}

/// The payload of a frame whose header fields begin at `start`, if it spells out an authority that is none.
fn mend(payload: &[u8], start: usize) -> Option<Vec<u8>> {
    let mut rest = payload.get(start..)?;
    loop {
        let (prefix_bits, has_value) = match rest.first()? {
            0x80.. => (7, false),
            0x40.. => (6, true),
            0x20.. => (5, false),
            _ => (4, true),
        };
        let name = take_number(&mut rest, prefix_bits)?;
        if !has_value {
            continue;
        }
        if name == 0 {
            take_string(&mut rest)?;
        }
        let before = &payload[..payload.len() - rest.len()];
        let (is_packed, stored) = take_string(&mut rest)?;
        if name == AUTHORITY {
            let mut value = if is_packed { Vec::new() } else { stored.to_vec() };
            if is_packed {
                httlib_huffman::decode(stored, &mut value, DecoderSpeed::FourBits).ok()?;
            }
            // No name that etcd's clients send is too long for a length of one byte.
            let is_wrong = (1..0x7f).contains(&value.len())
                && http::uri::Authority::try_from(&value[..]).is_err();
            return is_wrong
                .then(|| [before, &[value.len() as u8], &vec![b'x'; value.len()], rest].concat());
        }
    }
}

fn take_number(bytes: &mut &[u8], prefix_bits: u8) -> Option<usize> {
    let most = (1 << prefix_bits) - 1;
    let mut number = usize::from(*bytes.split_off_first()?) & most;
    if number < most {
        return Some(number);
    }
    for shift in [0, 7, 14] {
        let byte = *bytes.split_off_first()?;
        number += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

/// With whether it is in Huffman's code.
fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<(bool, &'a [u8])> {
    let is_packed = *bytes.first()? >= 0x80;
    let length = take_number(bytes, 7)?;
    Some((is_packed, bytes.split_off(..length)?))
}

impl<S: AsyncRead + Unpin> AsyncRead for Mended<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        loop {
            if this.passing == 0 {
                this.passing = this.judge().unwrap_or(0);
            }
            let before = out.filled().len();
            if this.passing > 0 && !this.unread.is_empty() {
                let count = this
                    .unread
                    .len()
                    .min(out.remaining())
                    .min(this.passing.try_into().unwrap_or(usize::MAX));
                out.put_slice(&this.unread.split_to(count));
            } else if this.passing >= out.remaining() as u64 {
                ready!(Pin::new(&mut this.stream).poll_read(context, out))?;
            } else {
                let mut space = [0; 4096];
                let mut space = ReadBuf::new(&mut space);
                ready!(Pin::new(&mut this.stream).poll_read(context, &mut space))?;
                this.unread.put_slice(space.filled());
                if !space.filled().is_empty() {
                    continue;
                }
            }
            this.passing -= (out.filled().len() - before) as u64;
            return Poll::Ready(Ok(()));
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Mended<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    /// Gives its bytes in parts of random sizes.
    struct Trickle(Vec<u8>, fastrand::Rng);

    impl AsyncRead for Trickle {
        fn poll_read(
            mut self: Pin<&mut Self>,
            _: &mut Context<'_>,
            out: &mut ReadBuf<'_>,
        ) -> Poll<io::Result<()>> {
            let count = self.1.usize(1..40).min(self.0.len()).min(out.remaining());
            out.put_slice(self.0.drain(..count).as_slice());
            Poll::Ready(Ok(()))
        }
    }

    fn read(input: &[u8], seed: u64) -> Vec<u8> {
        let (mut stream, mut output) =
            (Mended::new(Trickle(input.to_vec(), fastrand::Rng::with_seed(seed))), Vec::new());
        loop {
            let mut space = vec![0; 1 + seed as usize % 50];
            let mut space = ReadBuf::new(&mut space);
            assert!(
                Pin::new(&mut stream)
                    .poll_read(&mut Context::from_waker(Waker::noop()), &mut space)
                    .is_ready()
            );
            if space.filled().is_empty() {
                return output;
            }
            output.extend(space.filled());
        }
    }

    fn connection(authority: &[u8]) -> Vec<u8> {
        let frame = |kind, payload: &[u8]| {
            [&[0, 0, payload.len() as u8, kind, 4, 0, 0, 0, 1], payload].concat()
        };
        let headers = frame(HEADERS, &[&[0x83, 0x44, 1, b'/', 0x41], authority, &[0x86]].concat());
        // The data looks like a header that needs mending.
        [PREFACE, &frame(4, &[]), &headers, &frame(0, b"\x41\x04a://"), &headers].concat()
    }

    #[test]
    fn a_url_is_replaced_and_nothing_else_however_the_bytes_come() {
        let mut packed = Vec::new();
        httlib_huffman::encode(b"http://a:1", &mut packed).unwrap();
        packed.insert(0, 0x80 | packed.len() as u8);
        for seed in 0..200 {
            for url in [&packed[..], b"\x0ahttp://a:1"] {
                assert_eq!(read(&connection(url), seed), connection(b"\x0axxxxxxxxxx"));
            }
            for sound in [&connection(b"\x03a:1")[..], b"GET /health HTTP/1.0\r\n\r\n"] {
                assert_eq!(read(sound, seed), sound);
            }
        }
    }

    #[test]
    fn damaged_frames_are_never_read_past_their_end() {
        let (sound, mut rng) = (connection(b"\x0ahttp://a:1"), fastrand::Rng::with_seed(1));
        for seed in 0..20_000 {
            let mut input = sound.clone();
            (0..3).for_each(|_| input[rng.usize(PREFACE.len()..sound.len())] = rng.u8(..));
            assert!(read(&input, seed).starts_with(PREFACE));
        }
    }
}
