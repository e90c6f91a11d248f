//! Finding a column that could be the key, for when the chosen one turns out to repeat.
//!
//! Standard input cannot be read twice, so every import keeps watch. It stops at a fixed number of
//! cells, and the advice then says how far it has looked.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use mini_mvcc_lsm::MAX_KEY_BYTES;

use crate::text::{grouped, quoted, quoted_names, shell_flag};

/// The most cells that are remembered, at 8 bytes each.
const MOST_HASHES: usize = 1 << 18;
/// Only this many are watched, from the left.
const MOST_COLUMNS: usize = 1000;

pub struct UniqueColumns {
    /// Those whose cells have all been different so far.
    candidates: Vec<Candidate>,
    hasher: RandomState,
    rows: u64,
    has_seen_all: bool,
    watches_all_columns: bool,
}

struct Candidate {
    position: usize,
    name: String,
    hashes: HashSet<u64>,
}

impl UniqueColumns {
    pub fn among<'a>(mut columns: impl Iterator<Item = (usize, &'a String)>) -> Self {
        let candidates = columns.by_ref().take(MOST_COLUMNS).map(|(position, name)| Candidate {
            position,
            name: name.clone(),
            hashes: HashSet::new(),
        });
        Self {
            candidates: candidates.collect(),
            hasher: RandomState::new(),
            rows: 0,
            has_seen_all: true,
            watches_all_columns: columns.next().is_none(),
        }
    }

    /// Takes in a row, whose cells `cell` finds by position or by name.
    pub fn add_row<'a>(&mut self, cell: impl Fn(usize, &str) -> Option<&'a str>) {
        self.has_seen_all &= self.candidates.len() * self.rows as usize <= MOST_HASHES;
        if !self.has_seen_all {
            return;
        }
        self.rows += 1;
        self.candidates.retain_mut(|Candidate { position, name, hashes }| {
            cell(*position, name)
                .filter(|cell| cell.len() <= MAX_KEY_BYTES && !cell.trim().is_empty())
                .is_some_and(|cell| hashes.insert(self.hasher.hash_one(cell)))
        });
    }

    pub fn advice(&self) -> String {
        let Some((first, others)) = self.candidates.split_first() else {
            let among = match self.watches_all_columns {
                true => String::new(),
                false => format!(" among the first {}", grouped(MOST_COLUMNS as u64)),
            };
            return format!(
                "no other column{among} is unique either; to keep every row, add one that is"
            );
        };
        let rows = match self.has_seen_all {
            true => String::new(),
            false => format!(" in the first {} rows", grouped(self.rows)),
        };
        let others = match others {
            [] => String::new(),
            _ => format!(" (also unique: {})", quoted_names(others.iter().map(|it| &it.name))),
        };
        let (name, flag) = (quoted(&first.name), shell_flag("key", &first.name));
        format!("the column {name} is unique{rows}; to keep every row, try {flag}{others}")
    }
}
