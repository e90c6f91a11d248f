//! JSON as text. Nothing here turns a number into a float, so no digit is ever lost.

use std::borrow::Cow;
use std::fmt;

use indexmap::IndexMap;
use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

/// The most fields of an object, or cells of a row. That is far more than a spreadsheet has, and
/// each takes a few bytes in a file but dozens in memory.
pub const MOST_FIELDS: usize = 100_000;
/// Below this depth values are compared as text, which bounds the stack and the time.
const DEEPEST: usize = 32;

/// The names of an object's fields in their order, each with its value as JSON.
pub type Fields<'a> = IndexMap<Cow<'a, str>, &'a str>;

/// The fields of `value`, if it is a JSON object that has each name once, and not too many.
pub fn object(value: &[u8]) -> Option<Fields<'_>> {
    value.trim_ascii_start().starts_with(b"{").then_some(())?;
    let mut parser = serde_json::Deserializer::from_str(str::from_utf8(value).ok()?);
    let fields = parser.deserialize_map(FieldsVisitor).ok()?;
    parser.end().ok().map(|()| fields)
}

struct FieldsVisitor;

impl<'a> Visitor<'a> for FieldsVisitor {
    type Value = Fields<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut entries: A) -> Result<Fields<'a>, A::Error> {
        let mut fields = Fields::new();
        while let Some((name, value)) = entries.next_entry::<&RawValue, &RawValue>()? {
            let name = string(name.get()).filter(|_| fields.len() < MOST_FIELDS);
            if name.is_none_or(|name| fields.insert(name, value.get()).is_some()) {
                return Err(A::Error::custom("the fields cannot be columns"));
            }
        }
        Ok(fields)
    }
}

/// Whether two valid values are the same but for the order of fields, white space and escapes.
/// Numbers are the same only if they are spelled alike.
pub fn is_same(a: &str, b: &str) -> bool {
    is_same_within(DEEPEST, a, b)
}

/// The same for two objects that have been parsed.
pub fn has_same_fields(a: &Fields<'_>, b: &Fields<'_>) -> bool {
    has_same_fields_within(DEEPEST, a, b)
}

fn has_same_fields_within(depth: usize, a: &Fields<'_>, b: &Fields<'_>) -> bool {
    a.len() == b.len()
        && a.iter().all(|(name, a)| b.get(name).is_some_and(|b| is_same_within(depth, a, b)))
}

fn is_same_within(depth: usize, a: &str, b: &str) -> bool {
    if a == b {
        return true;
    }
    if let Some((a, b)) = string(a).zip(string(b)) {
        return a == b;
    }
    if let Some(depth) = depth.checked_sub(1) {
        if let Some((a, b)) = object(a.as_bytes()).zip(object(b.as_bytes())) {
            return has_same_fields_within(depth, &a, &b);
        }
        if a.starts_with('[') && b.starts_with('[') {
            let (mut a, mut b) = (elements(a), elements(b));
            return a.all(|a| b.next().is_some_and(|b| is_same_within(depth, a, b)))
                && b.next().is_none();
        }
    }
    compacted(a) == compacted(b)
}

/// Those of a valid array, without a list of them in memory.
fn elements(array: &str) -> impl Iterator<Item = &str> {
    let mut rest = array;
    std::iter::from_fn(move || {
        rest = rest.trim_ascii_start().strip_prefix(['[', ','])?;
        let mut values = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>();
        let element = values.next()?.ok()?;
        rest = &rest[values.byte_offset()..];
        Some(element.get())
    })
}

/// Whether two stored values are one object with its fields in two orders. Moving fields does not
/// change the length, which spares most pairs the parsing.
pub fn differ_only_in_order(a: &[u8], b: &[u8]) -> bool {
    let is_reordered = |(a, b): (Fields<'_>, Fields<'_>)| a == b && !a.keys().eq(b.keys());
    a.len() == b.len() && object(a).zip(object(b)).is_some_and(is_reordered)
}

/// A valid value as people read it: a string without its quotes, and anything else as JSON.
pub fn plain(json: &str) -> Cow<'_, str> {
    string(json).unwrap_or_else(|| compacted(json))
}

/// A valid value on one line.
pub fn compacted(json: &str) -> Cow<'_, str> {
    let mut json = Cow::Borrowed(json);
    if json.starts_with(['{', '[']) {
        compact(json.to_mut());
    }
    json
}

/// Removes the white space between the tokens of valid JSON.
pub fn compact(json: &mut String) {
    let (mut in_string, mut is_escaped) = (false, false);
    json.retain(|c| {
        in_string ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        in_string || !c.is_ascii_whitespace()
    });
}

/// The text of a JSON string, which is copied only if it has escapes. `None` for any other value,
/// and for a string with half of a UTF-16 surrogate pair.
pub fn string(json: &str) -> Option<Cow<'_, str>> {
    let inner = json.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') {
        serde_json::from_str(json).ok().map(Cow::Owned)
    } else {
        Some(inner.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_white_space_and_escapes_are_no_difference() {
        for (a, b, same) in [
            (
                r#"{"a":1,"b":[{"c":"é","d":2},3]}"#,
                r#"{ "b":[ {"d":2,"c":"\u00e9"} , 3 ],"a":1}"#,
                true,
            ),
            ("[]", "[ ]", true),
            ("[1,2]", "[2,1]", false),
            ("[1,2]", "[1]", false),
            ("[]", "[[]]", false),
            (r#"{"a":null}"#, "{}", false),
            (r#"{"a":1,"a":2}"#, r#"{"a":2}"#, false),
            (r#""1""#, "1", false),
            (r#""a b""#, r#""ab""#, false),
            ("12345678901234567890123", "12345678901234567890124", false),
        ] {
            assert_eq!((is_same(a, b), is_same(b, a)), (same, same), "{a} {b}");
        }
    }

    #[test]
    fn any_depth_is_compared() {
        let nested = |inner| format!("{}{inner}{}", "[".repeat(50_000), "]".repeat(50_000));
        assert!(is_same(&nested("1"), &nested(" 1")) && !is_same(&nested("1"), &nested("2")));
    }
}
