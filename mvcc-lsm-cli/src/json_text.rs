//! JSON as text. Nothing here turns a number into a float, so no digit is ever lost.

use std::borrow::Cow;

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
