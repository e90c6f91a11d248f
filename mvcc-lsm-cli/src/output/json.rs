//! JSON that carries any bytes and cannot drive a terminal.

use std::borrow::Cow;
use std::io;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

/// Writes an object field by field, without copying its keys and values.
pub struct Object<'a> {
    buffer: &'a mut Vec<u8>,
    hex: bool,
    empty: bool,
}

impl<'a> Object<'a> {
    pub fn new(buffer: &'a mut Vec<u8>, hex: bool) -> Self {
        buffer.push(b'{');
        Self { buffer, hex, empty: true }
    }

    pub fn field(self, name: &str, value: impl Serialize) -> Self {
        if !self.empty {
            self.buffer.push(b',');
        }
        write(self.buffer, name);
        self.buffer.push(b':');
        write(self.buffer, value);
        Self { empty: false, ..self }
    }

    pub fn bytes(self, name: &str, bytes: Option<&[u8]>) -> Self {
        let (name, text) = bytes_field(name, bytes, self.hex);
        self.field(&name, text)
    }

    pub fn end(self) {
        self.buffer.push(b'}');
    }
}

/// The name and text of a field that holds bytes. Those that are not UTF-8 go in `NAME_base64`.
pub fn bytes_field<'a>(
    name: &'a str,
    bytes: Option<&'a [u8]>,
    hex: bool,
) -> (Cow<'a, str>, Option<Cow<'a, str>>) {
    match bytes.map(|bytes| (bytes, str::from_utf8(bytes))) {
        None => (name.into(), None),
        Some((bytes, _)) if hex => (name.into(), Some(hex::encode(bytes).into())),
        Some((_, Ok(text))) => (name.into(), Some(text.into())),
        Some((bytes, Err(_))) => {
            (format!("{name}_base64").into(), Some(BASE64_STANDARD.encode(bytes).into()))
        }
    }
}

pub fn write(buffer: &mut Vec<u8>, value: impl Serialize) {
    // Strings, numbers and JSON values always serialize, and writing to memory cannot fail.
    let written = value.serialize(&mut Serializer::with_formatter(buffer, EscapeControls));
    debug_assert!(written.is_ok());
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
