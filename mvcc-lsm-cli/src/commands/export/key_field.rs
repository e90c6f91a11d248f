//! Finding the field that holds the key, so that a table needs no column for it.
//!
//! Leaving the key out must lose nothing. So what stands before the field is the same in every key,
//! and the user either has typed it or is told.

use mini_mvcc_lsm::KeyRange;

use crate::json_text::{self, Fields};

pub struct KeyFields<'a> {
    range: &'a KeyRange,
    first_key: Vec<u8>,
    /// The fields that have ended every key so far, each with the length of what stands before it.
    candidates: Option<Vec<(String, usize)>>,
}

pub struct KeyField<'a> {
    pub name: &'a str,
    /// What stands before it in every key, unless that is nothing or the range spells it out.
    pub untold_prefix: Option<&'a [u8]>,
}

impl<'a> KeyFields<'a> {
    pub fn new(range: &'a KeyRange) -> Self {
        Self { range, first_key: Vec::new(), candidates: None }
    }

    pub fn add_row(&mut self, key: &[u8], fields: &Fields<'_>) {
        let prefix = |name: &str| prefix_before(fields.get(name)?, key);
        if let Some(candidates) = &mut self.candidates {
            return candidates
                .retain(|(name, length)| prefix(name) == Some(&self.first_key[..*length]));
        }
        let candidates = fields.keys().filter_map(|name| {
            let prefix = prefix(name)?;
            (is_spelled_out(prefix, self.range) || ends_in_a_separator(prefix))
                .then(|| (name.to_string(), prefix.len()))
        });
        (self.candidates, self.first_key) = (Some(candidates.collect()), key.to_vec());
    }

    /// Of several, the one that holds the most of the key.
    pub fn best(&self) -> Option<KeyField<'_>> {
        let (name, length) = self.candidates.as_ref()?.iter().min_by_key(|(_, length)| *length)?;
        let prefix = &self.first_key[..*length];
        Some(KeyField {
            name,
            untold_prefix: (!is_spelled_out(prefix, self.range)).then_some(prefix),
        })
    }
}

/// What stands in `key` before the cell for the value `json`. An empty cell, as for a null, holds no key.
fn prefix_before<'k>(json: &str, key: &'k [u8]) -> Option<&'k [u8]> {
    let cell = json_text::plain(json);
    key.strip_suffix(cell.as_bytes()).filter(|_| json != "null" && !cell.is_empty())
}

/// Whether no key can lie in `range` without starting with `prefix`.
fn is_spelled_out(prefix: &[u8], range: &KeyRange) -> bool {
    range.start().starts_with(prefix)
        && KeyRange::prefix(prefix)
            .end()
            .is_none_or(|limit| range.end().is_some_and(|end| end <= limit))
}

/// Whether `prefix` is like `user/`, and so not the first letters or digits of a longer name.
fn ends_in_a_separator(prefix: &[u8]) -> bool {
    str::from_utf8(prefix).is_ok_and(|text| text.ends_with(|c: char| !c.is_alphanumeric()))
}
