//! Numbered lines of text, in any encoding and with any line ends.
//!
//! Nothing is read ahead of the line asked for, so a program can hold a dialogue through a pipe.

use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::memory::RowBuffer;
use super::transcode::{HEAD_BYTES, Transcoder, sniff};
use super::{BUFFER_BYTES, Source, unreadable, western};
use crate::failure::{Failure, Result};

pub struct Line {
    pub number: u64,
    pub text: String,
    /// How the line before it ended.
    pub after: &'static str,
    /// Whether a byte-order mark was taken off its start.
    pub was_marked: bool,
}

impl Line {
    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }
}

pub struct Lines {
    name: PathBuf,
    reader: BufReader<Box<dyn Read>>,
    charset: Charset,
    hex: bool,
    number: u64,
    last_end: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Charset {
    /// By a mark or by the user.
    Declared(&'static Encoding),
    /// All has been ASCII so far.
    Undecided,
    Utf8,
    Windows1252,
}

impl Lines {
    /// A mark in the file outranks `encoding`. With `hex`, lines may be longer.
    pub fn new(source: Source, encoding: Option<&'static Encoding>, hex: bool) -> Result<Self> {
        let Source { name, mut reader, .. } = source;
        let mut head = Vec::new();
        while head.len() < HEAD_BYTES && head.last() != Some(&b'\n') {
            let read = reader.by_ref().take(1).read_to_end(&mut head);
            if read.map_err(|cause| unreadable(&name, &cause))? == 0 {
                break;
            }
        }
        let (marked, mark_len) = sniff(&head)?.unzip();
        let mut reader: Box<dyn Read> =
            Box::new(io::Cursor::new(head.split_off(mark_len.unwrap_or(0))).chain(reader));
        let encoding = marked.or(encoding);
        if let Some(encoding) = encoding.filter(|&encoding| encoding != UTF_8) {
            reader =
                Box::new(Transcoder::new(BufReader::with_capacity(BUFFER_BYTES, reader), encoding));
        }
        Ok(Self {
            name,
            reader: BufReader::with_capacity(BUFFER_BYTES, reader),
            charset: encoding.map_or(Charset::Undecided, Charset::Declared),
            hex,
            number: 0,
            last_end: "",
        })
    }

    /// What to tell the user, if the encoding had to be guessed.
    pub fn guess(&self) -> Option<&'static str> {
        (self.charset == Charset::Windows1252)
            .then_some("the file is not UTF-8 and was read as Windows-1252; --encoding names another code page")
    }

    pub fn next_line(&mut self) -> Result<Option<Line>> {
        let number = self.number + 1;
        let Some((bytes, after)) = self.read_bytes().map_err(|failure| failure.at_line(number))?
        else {
            return Ok(None);
        };
        self.number = number;
        let mut text = self.decode(bytes).map_err(|failure| failure.at_line(number))?;
        // Files that were joined end to end have their marks inside.
        let was_marked = text.starts_with('\u{feff}');
        if was_marked {
            text.remove(0);
        }
        Ok(Some(Line { number, text, after, was_marked }))
    }

    /// The next `count` bytes that are not white space, as far as they come soon. They stay unread.
    pub fn peek(&mut self, count: usize) -> Result<Vec<u8>> {
        let (mut read, mut found) = (Vec::new(), Vec::new());
        while found.len() < count
            && read.len() < BUFFER_BYTES
            && let Some(&byte) = self.chunk()?.first()
        {
            self.consume(1);
            read.push(byte);
            found.extend(Some(byte).filter(|byte| !byte.is_ascii_whitespace()));
        }
        self.put_back(read);
        Ok(found)
    }

    /// Takes back the line that was read last.
    pub fn unread(&mut self, line: Line) {
        let mut bytes = match self.charset {
            Charset::Windows1252 => WINDOWS_1252.encode(&line.text).0.into_owned(),
            _ => line.text.into_bytes(),
        };
        bytes.extend(std::mem::take(&mut self.last_end).bytes());
        self.number -= 1;
        self.put_back(bytes);
    }

    fn put_back(&mut self, bytes: Vec<u8>) {
        let rest = std::mem::replace(&mut self.reader, BufReader::new(Box::new(io::empty())));
        self.reader =
            BufReader::with_capacity(BUFFER_BYTES, Box::new(io::Cursor::new(bytes).chain(rest)));
    }

    /// The next line's number, and whether an LF there would belong to the CR before it.
    pub(super) fn next_line_start(&self) -> (u64, bool) {
        (self.number + 1, self.last_end == "\r")
    }

    /// Some of the bytes that come next, not yet decoded. It is empty at the end of the file.
    pub(super) fn chunk(&mut self) -> Result<&[u8]> {
        self.reader.fill_buf().map_err(|cause| unreadable(&self.name, &cause))
    }

    pub(super) fn consume(&mut self, length: usize) {
        self.reader.consume(length);
    }

    pub(super) fn row_buffer(&self, noun: &'static str) -> RowBuffer {
        RowBuffer::new(noun, self.hex)
    }

    fn read_bytes(&mut self) -> Result<Option<(Vec<u8>, &'static str)>> {
        let mut line = self.row_buffer("line");
        loop {
            let is_after_return = line.is_empty() && self.last_end == "\r";
            let chunk = self.chunk()?;
            if chunk.is_empty() {
                let line = line.finish()?;
                return Ok((!line.is_empty()).then_some((line, self.last_end)));
            }
            if is_after_return && chunk[0] == b'\n' {
                self.last_end = "\r\n";
                self.consume(1);
                continue;
            }
            let Some(end) = memchr::memchr2(b'\n', b'\r', chunk) else {
                let length = chunk.len();
                line.push(chunk)?;
                self.consume(length);
                continue;
            };
            line.push(&chunk[..end])?;
            let line_end = if chunk[end] == b'\r' { "\r" } else { "\n" };
            let after = std::mem::replace(&mut self.last_end, line_end);
            self.consume(end + 1);
            return Ok(Some((line.finish()?, after)));
        }
    }

    pub(super) fn decode(&mut self, bytes: Vec<u8>) -> Result<String> {
        const MIXED: &str = "the file mixes UTF-8 with another encoding";
        let problem = match (String::from_utf8(bytes), self.charset) {
            (Ok(text), Charset::Declared(_) | Charset::Utf8) => return Ok(text),
            (Ok(text), _) if text.is_ascii() => return Ok(text),
            (Ok(text), Charset::Undecided) => {
                self.charset = Charset::Utf8;
                return Ok(text);
            }
            (Ok(_), Charset::Windows1252) | (Err(_), Charset::Utf8) => MIXED.to_owned(),
            (Err(_), Charset::Declared(encoding)) => {
                format!("the text is not valid in the encoding {}", encoding.name())
            }
            (Err(invalid), _) => match western::decode(invalid.as_bytes()) {
                Some(text) => {
                    self.charset = Charset::Windows1252;
                    return Ok(text);
                }
                None => "the text is not UTF-8, and its encoding cannot be told".to_owned(),
            },
        };
        Err(Failure::bad_input(problem)
            .hint("save the file as UTF-8, or name its encoding, as in --encoding windows-1252 (or windows-1251, gbk, shift_jis)"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A pipe may deliver a byte at a time, splitting marks, characters and line ends.
    struct Trickle(std::vec::IntoIter<u8>);

    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            Ok(self.0.next().map(|byte| buffer[0] = byte).map_or(0, |()| 1))
        }
    }

    fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<String>> {
        let source = Source {
            name: "test".into(),
            size: None,
            reader: Box::new(Trickle(bytes.into().into_iter())),
        };
        let mut lines = Lines::new(source, None, false)?;
        std::iter::from_fn(|| lines.next_line().transpose()).map(|line| Ok(line?.text)).collect()
    }

    #[test]
    fn encodings_and_line_ends_read_the_same_in_any_pieces() {
        let text = "ab\r\n\r\né\rc\n\nd";
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(order).collect::<Vec<u8>>()
        };
        let marked = format!("\u{feff}{text}");
        let legacy = encoding_rs::WINDOWS_1252.encode(text).0.into_owned();
        for bytes in [
            text.into(),
            legacy,
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            marked.into(),
        ] {
            assert_eq!(read(bytes).unwrap(), ["ab", "", "é", "c", "", "d"]);
        }
    }

    #[test]
    fn undecodable_text_is_named_by_line() {
        for bytes in [
            &b"\xc3\xa9\ncaf\xe9\n"[..],
            b"caf\xe9\n\xc3\xa9\n",
            b"\xff\xfea\0\n\0\x00\xd8b\0",
            b"\xff\xfea\0\n\0b",
        ] {
            assert!(read(bytes).unwrap_err().message.starts_with("line 2: "), "{bytes:?}");
        }
    }
}
