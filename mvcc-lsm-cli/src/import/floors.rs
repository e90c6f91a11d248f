//! Making a keyspace refuse the timestamps that its imported history does not cover.
//!
//! Below its floor the file has no rows of a keyspace, so a read there would find it empty. A floor
//! cannot lie above the latest commit, so each is raised as soon as the import has got that far.

use std::cmp::Reverse;

use mini_mvcc_lsm::{Keyspace, Timestamp};

use super::spool::Spool;
use crate::failure::Result;
use crate::text::{DEFAULT_KEYSPACE, in_keyspace};

/// The floors that the import has yet to reach, with the lowest last.
pub struct Floors<'a>(Vec<Floor<'a>>);

struct Floor<'a> {
    ts: Timestamp,
    keyspace: &'a Keyspace,
    /// An import never takes away history that was there before.
    has_own_history: bool,
}

impl<'a> Floors<'a> {
    /// `start` is the database's latest timestamp before the import.
    pub fn new(spool: &Spool, keyspaces: &'a [Keyspace], start: Timestamp) -> Result<Self> {
        let mut floors = Vec::new();
        for (target, keyspace) in spool.targets.iter().zip(keyspaces) {
            if target.floor > start {
                // To a file that knows no keyspaces, any commit is history of the default one.
                let is_whole_database =
                    !spool.knows_keyspaces && keyspace.name() == DEFAULT_KEYSPACE;
                let stats = keyspace.stats()?;
                let has_writes = stats.versions + stats.range_deletes > 0;
                let has_own_history = has_writes || is_whole_database && start > 0;
                floors.push(Floor { ts: target.floor, keyspace, has_own_history });
            }
        }
        floors.sort_by_key(|floor| Reverse(floor.ts));
        Ok(Self(floors))
    }

    pub fn lowest(&self) -> Option<Timestamp> {
        self.0.last().map(|floor| floor.ts)
    }

    /// Raises the floors at or below `latest`.
    pub fn raise(&mut self, latest: Timestamp, notes: &mut Vec<String>) -> Result {
        while let Some(floor) = self.0.pop_if(|floor| floor.ts <= latest) {
            let Floor { ts, keyspace, has_own_history } = floor;
            if has_own_history {
                let place = in_keyspace(keyspace.name());
                notes.push(format!("the file's history{place} starts at timestamp {ts}; this database's own earlier history is kept"));
            } else {
                keyspace.forget_before(ts)?;
            }
        }
        Ok(())
    }
}
