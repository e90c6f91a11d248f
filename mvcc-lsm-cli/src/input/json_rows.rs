//! The objects of a JSON array, or of a series of pretty-printed objects, one at a time.
//!
//! This only finds where each object ends, and leaves the parsing to `serde_json`. Given the stream
//! itself, that would gather a string of any length before a limit could refuse it.

use serde::de::IgnoredAny;

use super::lines::Lines;
use crate::failure::{Failure, Result};
use crate::text::{grouped, quoted};
use crate::{interrupt, json_text};

const BYTE_ORDER_MARK: [u8; 3] = [0xef, 0xbb, 0xbf];
const CUT_SHORT: &str = "the file seems to be cut short; download or copy it again";
const SHAPE: &str = "rows are JSON objects, in one array or one after another, such as [{\"key\":\"a\",\"value\":\"x\"}]";

pub struct JsonRows<'a> {
    lines: &'a mut Lines,
    position: Position,
    expected: Expected,
    /// That of the last row.
    place: Place,
}

/// Where a row starts.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub line: u64,
    row: u64,
    shares_its_line: bool,
}

impl Place {
    /// Names the row in a failure. A whole array may be one line, so that alone may not do.
    pub fn locate(self, mut failure: Failure) -> Failure {
        if self.shares_its_line {
            failure.message = format!("row {}: {}", grouped(self.row), failure.message);
        }
        failure.at_line(self.line)
    }
}

#[derive(Clone, Copy)]
enum Expected {
    ObjectOrArray,
    /// After an object that is in no array.
    Object,
    /// After an array. Files that were joined end to end have several.
    Array,
    FirstElement,
    Element,
    Comma,
}

impl<'a> JsonRows<'a> {
    /// Reads all that is left of `lines`.
    pub fn new(lines: &'a mut Lines) -> Self {
        let (line, is_after_return) = lines.next_line_start();
        let position = Position { line, column: 0, is_after_return };
        Self { lines, position, expected: Expected::ObjectOrArray, place: Place::default() }
    }

    /// The next object, as valid JSON with no white space between its tokens.
    pub fn next_row(&mut self) -> Result<Option<(Place, String)>> {
        let found = self.find_object().map_err(|failure| failure.at_line(self.position.line))?;
        if !found {
            return Ok(None);
        }
        let line = self.position.line;
        let place =
            Place { line, row: self.place.row + 1, shares_its_line: line == self.place.line };
        self.place = place;
        let text = self.read_object().map_err(|failure| place.locate(failure))?;
        Ok(Some((place, text)))
    }

    /// Moves to the brace that opens the next row, if there is one.
    fn find_object(&mut self) -> Result<bool> {
        use Expected::{Array, Comma, Element, FirstElement, Object, ObjectOrArray};
        loop {
            let byte = self.skip_white_space()?;
            self.expected = match (self.expected, byte) {
                (ObjectOrArray | Object | Array, None) => return Ok(false),
                (_, None) => {
                    return Err(Failure::bad_input("the array is never closed").hint(CUT_SHORT));
                }
                (ObjectOrArray | Object, Some(b'{')) => Object,
                (FirstElement | Element, Some(b'{')) => Comma,
                (ObjectOrArray | Array, Some(b'[')) => FirstElement,
                (FirstElement | Comma, Some(b']')) => Array,
                (Comma, Some(b',')) => Element,
                (ObjectOrArray | Object | Array, Some(0xef)) => {
                    self.skip_byte_order_mark()?;
                    continue;
                }
                _ => return Err(self.unexpected()?),
            };
            if byte == Some(b'{') {
                return Ok(true);
            }
            self.advance(1)?;
        }
    }

    fn skip_white_space(&mut self) -> Result<Option<u8>> {
        loop {
            let chunk = self.lines.chunk()?;
            match chunk.iter().take_while(|&&byte| is_white_space(byte)).count() {
                0 => return Ok(chunk.first().copied()),
                length => self.advance(length)?,
            }
        }
    }

    fn skip_byte_order_mark(&mut self) -> Result {
        for byte in BYTE_ORDER_MARK {
            if self.lines.chunk()?.first() != Some(&byte) {
                return Err(self.unexpected()?);
            }
            self.advance(1)?;
        }
        Ok(())
    }

    fn advance(&mut self, length: usize) -> Result {
        self.position.pass(&self.lines.chunk()?[..length]);
        self.lines.consume(length);
        interrupt::check()
    }

    fn unexpected(&mut self) -> Result<Failure> {
        let rest = self.lines.chunk()?.split(|byte| b"\r\n".contains(byte)).next();
        let (found, column) = (quoted(rest.unwrap_or_default()), self.position.column + 1);
        let wanted = match self.expected {
            Expected::Comma => "a comma or the end of the array",
            Expected::Array => "the end of the file after the array",
            _ => "a JSON object",
        };
        let message = format!("expected {wanted} at column {column}, but found {found}");
        Ok(Failure::bad_input(message).hint(SHAPE))
    }

    fn read_object(&mut self) -> Result<String> {
        let start = self.position;
        let (mut row, mut scanner) = (self.lines.row_buffer("row"), Scanner::default());
        let is_closed = loop {
            let chunk = self.lines.chunk()?;
            let end = if chunk.is_empty() { Some((0, false)) } else { scanner.find_end(chunk) };
            let length = end.map_or(chunk.len(), |(length, _)| length);
            row.push(&chunk[..length])?;
            self.advance(length)?;
            if let Some((_, is_closed)) = end {
                break is_closed;
            }
        };
        let bytes = row.finish()?;
        if !is_closed {
            // It may stop within a character.
            check_syntax(&String::from_utf8_lossy(&bytes), start)?;
        }
        let mut text = self.lines.decode(bytes)?;
        check_syntax(&text, start)?;
        json_text::compact(&mut text);
        Ok(text)
    }
}

/// Fails unless `json`, which lies at `start` in the file, is one valid value.
fn check_syntax(json: &str, start: Position) -> Result {
    let Err(error) = serde_json::from_str::<IgnoredAny>(json) else { return Ok(()) };
    if error.is_eof() {
        return Err(Failure::bad_input("invalid JSON: the row stops before its closing brace")
            .hint("mend the row; if it is the last, the file may be cut short"));
    }
    // The parser counts from the row's start, and takes only LF for the end of a line.
    let above = json.split_inclusive('\n').take(error.line().saturating_sub(1));
    let offset = above.map(str::len).sum::<usize>() + error.column();
    let mut at = start;
    at.pass(&json.as_bytes()[..offset.saturating_sub(1).min(json.len())]);
    let line = if at.line == start.line { String::new() } else { format!("line {}, ", at.line) };
    let error = error.to_string();
    let reason = error.split(" at line ").next().unwrap_or_default();
    let message = format!("invalid JSON: {reason} at {line}column {}", at.column + 1);
    Err(Failure::bad_input(message).hint(SHAPE))
}

fn is_white_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

#[derive(Clone, Copy)]
struct Position {
    line: u64,
    /// How many bytes of the line come before it.
    column: u64,
    /// Whether a CR has just ended a line, so that an LF would not end another.
    is_after_return: bool,
}

impl Position {
    fn pass(&mut self, mut bytes: &[u8]) {
        while let Some(end) = memchr::memchr2(b'\r', b'\n', bytes) {
            self.line += u64::from(!(self.is_after_return && end == 0 && bytes[0] == b'\n'));
            (self.column, self.is_after_return) = (0, bytes[end] == b'\r');
            bytes = &bytes[end + 1..];
        }
        self.column += bytes.len() as u64;
        self.is_after_return &= bytes.is_empty();
    }
}

/// Follows the strings and brackets of one object.
#[derive(Default)]
struct Scanner {
    depth: u64,
    in_string: bool,
    is_escaped: bool,
    /// The last byte outside strings that was not white space.
    last: u8,
}

impl Scanner {
    /// If the object stops in `chunk`: after how many bytes, and whether it is closed there. It also
    /// stops where a lost quote or brace shows, since the rest of the file would pass for this row.
    fn find_end(&mut self, chunk: &[u8]) -> Option<(usize, bool)> {
        for (index, &byte) in chunk.iter().enumerate() {
            if self.in_string {
                if byte == b'\r' || byte == b'\n' {
                    return Some((index + 1, false));
                }
                self.in_string = byte != b'"' || self.is_escaped;
                self.is_escaped = byte == b'\\' && !self.is_escaped;
            } else if !is_white_space(byte) {
                if !self.may_come_next(byte) {
                    return Some((index + 1, false));
                }
                match byte {
                    b'"' => self.in_string = true,
                    b'{' | b'[' => self.depth += 1,
                    b'}' | b']' if self.depth == 1 => return Some((index + 1, true)),
                    b'}' | b']' => self.depth -= 1,
                    _ => {}
                }
                self.last = byte;
            }
        }
        None
    }

    fn may_come_next(&self, byte: u8) -> bool {
        match byte {
            b'{' | b'[' if self.depth == 0 => true,
            b'{' | b'[' => self.last == b':' || self.depth > 1 && b"[,".contains(&self.last),
            b'"' => b"{[,:".contains(&self.last),
            b',' | b':' | b'}' | b']' => true,
            _ => !b"\"}]".contains(&self.last),
        }
    }
}
