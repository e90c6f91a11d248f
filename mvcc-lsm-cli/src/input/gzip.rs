//! Reading gzip: any number of members, with any zero padding, checked to the end.

use std::io::{self, BufRead, BufReader, Read};
use std::{error, fmt};

use flate2::GzHeader;
use flate2::bufread::GzDecoder;

use super::BUFFER_BYTES;

const MAGIC: [u8; 2] = [0x1f, 0x8b];
/// How the extra field starts in each member that bgzip writes.
const BGZIP_FIELD: &[u8] = b"BC\x02\0";

/// What is wrong with the compressed data. It travels inside an [`io::Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    CutShort,
    NoLastBlock,
    Corrupt,
    TrailingBytes,
}

impl Damage {
    pub fn hint(self) -> &'static str {
        match self {
            Self::CutShort | Self::Corrupt => "download or copy the file again",
            Self::NoLastBlock | Self::TrailingBytes => {
                "download or copy the file again; if you know that it is whole, unpack it with `gzip -dc`"
            }
        }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::CutShort => "the gzip data is cut short",
            Self::NoLastBlock => "the gzip data is cut short: it lacks bgzip's empty last block",
            Self::Corrupt => "the gzip data is damaged",
            Self::TrailingBytes => "the gzip data is followed by bytes that are not gzip",
        })
    }
}

impl error::Error for Damage {}

/// What `reader` holds: unpacked if it starts as gzip does, and otherwise as it is.
pub fn unpacked(mut reader: Box<dyn Read>) -> io::Result<Box<dyn Read>> {
    let mut head = Vec::new();
    reader.by_ref().take(MAGIC.len() as u64).read_to_end(&mut head)?;
    let is_gzip = head == MAGIC;
    let reader = io::Cursor::new(head).chain(reader);
    if !is_gzip {
        return Ok(Box::new(reader));
    }
    let member = GzDecoder::new(BufReader::with_capacity(BUFFER_BYTES, reader));
    Ok(Box::new(Members { member: Some(member), is_empty: true }))
}

/// The library's own reader of several members refuses padding, and does not know bgzip's end.
struct Members<R> {
    /// `None` after the last.
    member: Option<GzDecoder<R>>,
    /// Whether that member has given nothing so far.
    is_empty: bool,
}

impl<R: BufRead> Read for Members<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.member {
            let read = member.read(buffer).map_err(as_damage)?;
            if read > 0 || buffer.is_empty() {
                self.is_empty &= read == 0;
                return Ok(read);
            }
            let extra = member.header().and_then(GzHeader::extra);
            let needs_more = !self.is_empty && extra.is_some_and(|it| it.starts_with(BGZIP_FIELD));
            self.member = match first_after_padding(member.get_mut())? {
                None if needs_more => return Err(io::Error::other(Damage::NoLastBlock)),
                None => None,
                Some(byte) if byte == MAGIC[0] => {
                    self.member.take().map(|member| GzDecoder::new(member.into_inner()))
                }
                Some(_) => return Err(io::Error::other(Damage::TrailingBytes)),
            };
            self.is_empty = true;
        }
        Ok(0)
    }
}

/// Passes over zeros, and gives the byte after them without consuming it.
fn first_after_padding(reader: &mut impl BufRead) -> io::Result<Option<u8>> {
    loop {
        let chunk = reader.fill_buf()?;
        let zeros = chunk.iter().take_while(|&&byte| byte == 0).count();
        if zeros == 0 {
            return Ok(chunk.first().copied());
        }
        reader.consume(zeros);
    }
}

/// Tells the decoder's complaints from failures of the file beneath it.
fn as_damage(error: io::Error) -> io::Error {
    match error.kind() {
        _ if error.raw_os_error().is_some() => error,
        io::ErrorKind::UnexpectedEof => io::Error::other(Damage::CutShort),
        _ => io::Error::other(Damage::Corrupt),
    }
}
