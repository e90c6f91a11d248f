//! Turning a stream in a marked or named encoding into UTF-8.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_16BE, UTF_16LE};

use crate::failure::{Failure, Result};

/// How many bytes [`sniff`] wants.
pub const HEAD_BYTES: usize = 4;

/// The encoding that the first bytes of a file give away, and the length of its byte-order mark.
pub fn sniff(head: &[u8]) -> Result<Option<(&'static Encoding, usize)>> {
    let (what, hint) = match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => ("UTF-32", "save it as UTF-8"),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            ("a workbook or an archive", "save it as CSV, or unpack it")
        }
        // gzip, Zstandard, xz and bzip2. An import has unpacked one layer of gzip by now.
        [0x1f, 0x8b, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0xfd, b'7', b'z', b'X', ..]
        | [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
            ("compressed", "unpack it, or pipe it in and name the file -")
        }
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => return Ok(Some((UTF_16LE, 0))),
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => return Ok(Some((UTF_16BE, 0))),
        _ => return Ok(Encoding::for_bom(head)),
    };
    Err(Failure::bad_input(format!("the file is {what}")).hint(hint))
}

/// Reads as UTF-8. Malformed input becomes the byte 0xFF, so that the line it is in can be named.
pub struct Transcoder<R> {
    source: R,
    decoder: Decoder,
    ended: bool,
}

impl<R> Transcoder<R> {
    pub fn new(source: R, encoding: &'static Encoding) -> Self {
        Self { source, decoder: encoding.new_decoder_without_bom_handling(), ended: false }
    }
}

impl<R: BufRead> Read for Transcoder<R> {
    /// `buffer` must have room for a character and a marker, as that of a `BufReader` has.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let room = buffer.len().saturating_sub(1);
        while !self.ended {
            let input = self.source.fill_buf()?;
            let last = input.is_empty();
            let (result, read, mut written) =
                self.decoder.decode_to_utf8_without_replacement(input, &mut buffer[..room], last);
            self.source.consume(read);
            self.ended = last && result == DecoderResult::InputEmpty;
            if let DecoderResult::Malformed(..) = result {
                buffer[written] = 0xff;
                written += 1;
            }
            if written > 0 {
                return Ok(written);
            }
        }
        Ok(0)
    }
}
