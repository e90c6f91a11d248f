//! Bytes, times and amounts as text.

use std::time::{Duration, SystemTime};

/// The keyspace that every database has, and that a command means unless it names another.
pub const DEFAULT_KEYSPACE: &str = "default";

/// The note for a message that was given in vain.
pub const UNLOGGED_MESSAGE: &str = "no key was written, so `log` will not show the message";

/// Where text is written to. One that can fail keeps the failure for later.
pub trait Sink {
    fn append(&mut self, bytes: &[u8]);
}

impl Sink for Vec<u8> {
    fn append(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Appends `bytes` with backslashes, control characters and what is not UTF-8 escaped, except for
/// the characters in `spared`.
pub fn escape(sink: &mut impl Sink, bytes: &[u8], spared: &[char]) {
    if bytes.iter().fold(true, |plain, byte| plain & matches!(byte, b' '..=b'[' | b']'..=b'~')) {
        return sink.append(bytes);
    }
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let mut encoded = [0; 4];
            let encoded = c.encode_utf8(&mut encoded).as_bytes();
            match c {
                _ if spared.contains(&c) => sink.append(encoded),
                '\\' => sink.append(b"\\\\"),
                '\t' => sink.append(b"\\t"),
                '\n' => sink.append(b"\\n"),
                _ if c.is_control() => escape_by_number(sink, encoded),
                _ => sink.append(encoded),
            }
        }
        escape_by_number(sink, chunk.invalid());
    }
}

fn escape_by_number(sink: &mut impl Sink, bytes: &[u8]) {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    for byte in bytes {
        sink.append(&[b'\\', b'x', digit(byte >> 4), digit(byte & 15)]);
    }
}

/// `bytes` in hexadecimal, a piece at a time, so that a large value is never held in that form.
pub fn hex_pieces(bytes: &[u8]) -> impl Iterator<Item = String> {
    bytes.chunks(32 << 10).map(hex::encode)
}

pub fn escaped(bytes: &[u8], spared: &[char]) -> String {
    let mut buffer = Vec::new();
    escape(&mut buffer, bytes, spared);
    String::from_utf8_lossy(&buffer).into_owned()
}

/// Text that may quote a path, made safe to print.
pub fn one_line(text: impl ToString) -> String {
    escaped(text.to_string().as_bytes(), &['\\'])
}

/// A user's key or text for use in a message: escaped, in quotes, and cut short if long.
pub fn quoted(bytes: impl AsRef<[u8]>) -> String {
    const MOST: usize = 80;
    let bytes = bytes.as_ref();
    let is_continuation = |index: &usize| bytes.get(*index).is_some_and(|byte| byte & 0xc0 == 0x80);
    let end =
        (MOST..MOST + 3).find(|index| !is_continuation(index)).unwrap_or(MOST + 3).min(bytes.len());
    format!("\"{}{}\"", escaped(&bytes[..end], &[]), if end < bytes.len() { "…" } else { "" })
}

/// A name as one word of a command that a hint suggests.
pub fn shell_word(name: &str) -> String {
    let name = one_line(name);
    // Only a NUL cannot be quoted, and that has just been escaped.
    shlex::try_quote(&name).map_or_else(|_| name.clone(), Into::into)
}

/// A flag with its value, for such a command. A value that starts with a hyphen needs the `=`.
pub fn shell_flag(flag: &str, value: &str) -> String {
    format!("--{flag}{}{}", if value.starts_with('-') { '=' } else { ' ' }, shell_word(value))
}

/// `name`, or if that is taken the first of `name (2)`, `name (3)` and so on that is not.
pub fn unused_name(name: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut names =
        std::iter::once(name.to_owned()).chain((2u64..).map(|n| format!("{name} ({n})")));
    names.find(|name| !is_taken(name)).unwrap_or_default()
}

/// What a column with no name is called. Positions count from 0, and these names from 1.
pub fn name_by_position(position: usize) -> String {
    format!("column {}", position + 1)
}

/// The number in such a name, also after [`unused_name`] has added to it.
pub fn number_in_name(name: &str) -> Option<usize> {
    let rest = name.strip_prefix("column ")?;
    rest.split_once(" (").map_or(rest, |(number, _)| number).parse().ok()
}

/// Names for use in a message: the first few in quotes, and the number of the rest.
pub fn quoted_names(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    const MOST: usize = 20;
    let mut names = names.into_iter();
    let first = names.by_ref().take(MOST).map(quoted).collect::<Vec<_>>().join(", ");
    match names.count() {
        0 => first,
        rest => format!("{first} and {} more", grouped(rest as u64)),
    }
}

/// Words to follow a key or a state in a message. The default keyspace goes without saying.
pub fn in_keyspace(name: &str) -> String {
    if name == DEFAULT_KEYSPACE { String::new() } else { format!(" in keyspace {}", quoted(name)) }
}

/// In UTC and to the millisecond, so it names the same commit when given back as `WHEN`. `None` past
/// the year 9999.
pub fn time_text(time: SystemTime) -> Option<String> {
    jiff::Timestamp::try_from(time).ok().map(|time| format!("{time:.3}"))
}

/// Such as `1d12h`, which reads back as the same duration.
pub fn duration_text(duration: Duration) -> String {
    let mut left = duration.as_millis();
    let mut text = String::new();
    for (unit, millis) in
        [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)]
    {
        if left >= millis {
            text += &format!("{}{unit}", left / millis);
            left %= millis;
        }
    }
    if text.is_empty() { "0s".to_owned() } else { text }
}

pub fn size_text(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// With commas between the thousands.
pub fn grouped(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// Such as `1 row` or `2,000 rows`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(number), if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_and_controls_do_not() {
        assert_eq!(escaped("café 名 \"x\"".as_bytes(), &[]), "café 名 \"x\"");
        assert_eq!(
            escaped(b"a\\b\t\n\r\x1b\x7f\xc2\x9b\xff", &[]),
            r"a\\b\t\n\x0d\x1b\x7f\xc2\x9b\xff"
        );
    }

    #[test]
    fn a_long_list_of_names_ends_with_the_number_left_out() {
        assert_eq!(quoted_names(["a", "b\n"]), r#""a", "b\n""#);
        assert!(quoted_names(["a"; 23]).ends_with(r#""a", "a" and 3 more"#));
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(quoted("名".repeat(100)), format!("\"{}…\"", "名".repeat(27)));
    }
}
