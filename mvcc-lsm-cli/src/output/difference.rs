//! How a key differs between two states, whole or in one field.

use std::borrow::Cow;
use std::time::SystemTime;

use anstyle::{AnsiColor, Style};
use mini_mvcc_lsm::Difference;

use super::json::Object;
use crate::json_text;
use crate::text::{Sink, escape, hex_pieces, time_text};

/// In the text of a row, in the place of a field that one side lacks.
const ABSENT: &str = "(absent)";

pub struct KeyDiff<'a> {
    pub key: &'a [u8],
    pub old: Option<&'a [u8]>,
    pub new: Option<&'a [u8]>,
    pub old_expires: Option<SystemTime>,
    pub new_expires: Option<SystemTime>,
}

impl<'a> From<&'a Difference> for KeyDiff<'a> {
    fn from(difference: &'a Difference) -> Self {
        Self {
            key: &difference.key,
            old: difference.old.as_deref(),
            new: difference.new.as_deref(),
            old_expires: difference.old_expires_at,
            new_expires: difference.new_expires_at,
        }
    }
}

impl KeyDiff<'_> {
    pub(super) fn deadlines_text(&self) -> Option<String> {
        let (old, new) = (self.old_expires, self.new_expires);
        if old == new || self.old.is_none() || self.new.is_none() {
            return time_text(old.or(new)?);
        }
        let [old, new] =
            [old, new].map(|side| side.and_then(time_text).unwrap_or_else(|| "never".to_owned()));
        Some(format!("{old} -> {new}"))
    }

    pub(super) fn add_deadlines<'o, S: Sink>(&self, object: Object<'o, S>) -> Object<'o, S> {
        object.time("old_expires", self.old_expires).time("new_expires", self.new_expires)
    }
}

/// One field of a key whose two values are JSON objects.
pub struct FieldDiff<'a> {
    pub row: &'a KeyDiff<'a>,
    pub name: &'a str,
    /// As JSON.
    pub old: Option<&'a str>,
    pub new: Option<&'a str>,
}

impl FieldDiff<'_> {
    pub(super) fn write_text(&self, sink: &mut impl Sink, hex: bool, colour: bool) {
        let style = |of: AnsiColor| if colour { of.on_default() } else { Style::new() };
        let yellow = style(AnsiColor::Yellow);
        sink.append(format!("{yellow}~\t").as_bytes());
        if hex {
            hex_pieces(self.row.key).for_each(|piece| sink.append(piece.as_bytes()));
        } else {
            escape(sink, self.row.key, &[]);
        }
        sink.append(format!("{yellow:#}").as_bytes());
        let [old, new] = self.sides();
        for (text, style) in [
            (self.name, Style::new()),
            (&old, style(AnsiColor::Red)),
            (&new, style(AnsiColor::Green)),
        ] {
            sink.append(format!("\t{style}").as_bytes());
            escape(sink, text.as_bytes(), &[]);
            sink.append(format!("{style:#}").as_bytes());
        }
        if let Some(deadlines) = self.row.deadlines_text() {
            sink.append(format!("\texpires {deadlines}").as_bytes());
        }
    }

    /// Strings go without their quotes, unless both sides would then read the same, as 1 and "1" do.
    fn sides(&self) -> [Cow<'_, str>; 2] {
        let spell = |how: fn(&str) -> Cow<'_, str>| {
            [self.old, self.new].map(|side| side.map_or(ABSENT.into(), how))
        };
        let plain = spell(json_text::plain);
        if plain[0] == plain[1] { spell(json_text::compacted) } else { plain }
    }

    pub(super) fn add_fields<'o, S: Sink>(&self, object: Object<'o, S>) -> Object<'o, S> {
        let object = object.bytes("key", Some(self.row.key)).field("field", self.name);
        let object = object.json("old", self.old).json("new", self.new);
        self.row.add_deadlines(match (self.old, self.new) {
            // Both sides read null.
            (None, Some("null")) => object.field("absent", "old"),
            (Some("null"), None) => object.field("absent", "new"),
            _ => object,
        })
    }
}
