//! JSON that carries any bytes and cannot drive a terminal.

use std::borrow::Cow;
use std::time::SystemTime;
use std::{fmt, io};

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

use crate::json_text;
use crate::text::{Sink, hex_pieces, time_text};

/// Writes an object field by field, without copying its keys and values.
pub struct Object<'a, S> {
    sink: &'a mut S,
    hex: bool,
    empty: bool,
}

impl<'a, S: Sink> Object<'a, S> {
    pub fn new(sink: &'a mut S, hex: bool) -> Self {
        sink.append(b"{");
        Self { sink, hex, empty: true }
    }

    pub fn field(mut self, name: &str, value: impl Serialize) -> Self {
        self.begin_field(name);
        write(self.sink, value);
        self
    }

    pub fn bytes(self, name: &str, bytes: Option<&[u8]>) -> Self {
        let (name, text) = bytes_field(name, bytes, self.hex);
        self.field(&name, text)
    }

    /// A field whose value is valid JSON already, or else null.
    pub fn json(mut self, name: &str, json: Option<&str>) -> Self {
        self.begin_field(name);
        // On one line, it has control characters only in its strings.
        let json = json_text::compacted(json.unwrap_or("null"));
        let written = EscapeControls.write_string_fragment(&mut Writer(self.sink), &json);
        debug_assert!(written.is_ok());
        self
    }

    /// A field that is left out where there is no time.
    pub fn time(self, name: &str, time: Option<SystemTime>) -> Self {
        match time.and_then(time_text) {
            Some(text) => self.field(name, text),
            None => self,
        }
    }

    /// A field whose value is an object with one field.
    pub fn nested(mut self, name: &str, inner_name: &str, value: impl Serialize) -> Self {
        self.begin_field(name);
        Object::new(self.sink, self.hex).field(inner_name, value).end();
        self
    }

    pub fn end(self) {
        self.sink.append(b"}");
    }

    fn begin_field(&mut self, name: &str) {
        if !std::mem::take(&mut self.empty) {
            self.sink.append(b",");
        }
        write(self.sink, name);
        self.sink.append(b":");
    }
}

/// Bytes as a JSON string, which is spelled out only while it is written.
pub enum Encoded<'a> {
    Text(&'a str),
    Hex(&'a [u8]),
    Base64(&'a [u8]),
}

impl Serialize for Encoded<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Text(text) => serializer.serialize_str(text),
            Self::Hex(bytes) => serializer.collect_str(&Hex(bytes)),
            Self::Base64(bytes) => {
                serializer.collect_str(&Base64Display::new(bytes, &BASE64_STANDARD))
            }
        }
    }
}

struct Hex<'a>(&'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        hex_pieces(self.0).try_for_each(|piece| f.write_str(&piece))
    }
}

/// The name and text of a field that holds bytes. Those that are not UTF-8 go in `NAME_base64`.
pub fn bytes_field<'a>(
    name: &'a str,
    bytes: Option<&'a [u8]>,
    hex: bool,
) -> (Cow<'a, str>, Option<Encoded<'a>>) {
    match bytes.map(|bytes| (bytes, str::from_utf8(bytes))) {
        None => (name.into(), None),
        Some((bytes, _)) if hex => (name.into(), Some(Encoded::Hex(bytes))),
        Some((_, Ok(text))) => (name.into(), Some(Encoded::Text(text))),
        Some((bytes, Err(_))) => (format!("{name}_base64").into(), Some(Encoded::Base64(bytes))),
    }
}

pub fn write(sink: &mut impl Sink, value: impl Serialize) {
    // Strings, numbers and JSON values always serialize, and a sink keeps its failures to itself.
    let written = value.serialize(&mut Serializer::with_formatter(Writer(sink), EscapeControls));
    debug_assert!(written.is_ok());
}

struct Writer<'a, S>(&'a mut S);

impl<S: Sink> io::Write for Writer<'_, S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.append(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Also escapes DEL and the C1 controls, which JSON would let through.
struct EscapeControls;

impl Formatter for EscapeControls {
    fn write_string_fragment<W: ?Sized + io::Write>(
        &mut self,
        writer: &mut W,
        fragment: &str,
    ) -> io::Result<()> {
        if memchr::memchr2(0x7f, 0xc2, fragment.as_bytes()).is_none() {
            return writer.write_all(fragment.as_bytes());
        }
        fragment.chars().try_for_each(|c| match c.is_control() {
            true => write!(writer, "\\u{:04x}", u32::from(c)),
            false => write!(writer, "{c}"),
        })
    }
}
