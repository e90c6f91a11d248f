//! Noticing that a prefix with no separator at its end, such as `price`, takes in `price2/1` too.

use crate::text::quoted;

/// Characters that end the name of a table, and are rare within the key of a row.
const SEPARATORS: &[u8] = b"/:|#";

pub struct Neighbours {
    /// `None` if the prefix is empty or ends in a separator.
    prefix: Option<Vec<u8>>,
    rows: u64,
    rows_with_a_stem: u64,
    /// That of the file's first row, and whether any other row has another.
    first_stem: Option<Vec<u8>>,
    stems_vary: bool,
    /// The first deleted keys with a stem. Their stems differ, so at most one is the file's.
    deleted: Vec<Vec<u8>>,
}

impl Neighbours {
    pub fn new(prefix: &[u8]) -> Self {
        let is_open =
            prefix.last().is_some_and(|last| last.is_ascii_alphanumeric() || !last.is_ascii());
        Self {
            prefix: is_open.then(|| prefix.to_vec()),
            rows: 0,
            rows_with_a_stem: 0,
            first_stem: None,
            stems_vary: false,
            deleted: Vec::new(),
        }
    }

    /// Takes a key of the file.
    pub fn add_row(&mut self, key: &[u8]) {
        let Some(stem) = self.stem(key) else { return };
        self.rows += 1;
        self.rows_with_a_stem += u64::from(!stem.is_empty());
        self.stems_vary |= self.first_stem.get_or_insert_with(|| stem.to_vec()) != stem;
    }

    /// Takes a stored key that is deleted because the file lacks it.
    pub fn add_unlisted(&mut self, key: &[u8]) {
        if self.deleted.len() < 2
            && let Some(stem) = self.stem(key).filter(|stem| !stem.is_empty())
            && self.deleted.iter().all(|earlier| self.stem(earlier) != Some(stem))
        {
            self.deleted.push(key.to_vec());
        }
    }

    pub fn warning(&self) -> Option<String> {
        let is_foreign = |key: &[u8]| match self.stems_vary {
            true => self.rows_with_a_stem < self.rows / 2,
            false => self.stem(key) != self.first_stem.as_deref(),
        };
        let key = self.deleted.iter().find(|key| is_foreign(key))?;
        Some(format!(
            "--replace deletes keys that look like another table's, such as {}, since they too begin with {}; a prefix that ends in a separator, such as /, keeps tables apart",
            quoted(key),
            quoted(self.prefix.as_ref()?)
        ))
    }

    /// What follows the prefix and could be the rest of a table's name: `2/` in `price2/1`, `_` in
    /// `price_old`, and nothing in `price17`.
    fn stem<'a>(&self, key: &'a [u8]) -> Option<&'a [u8]> {
        let rest = key.strip_prefix(self.prefix.as_deref()?)?;
        let length = match rest.iter().position(|byte| SEPARATORS.contains(byte)) {
            Some(position) => position + 1,
            None => usize::from(rest.first().is_some_and(u8::is_ascii_punctuation)),
        };
        Some(&rest[..length])
    }
}
