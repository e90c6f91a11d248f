//! Comparing a file's rows with the stored ones, for `--replace` and `--dry-run`.

use std::iter::Peekable;
use std::time::SystemTime;

use mini_mvcc_lsm::Cursor;

use super::neighbours::Neighbours;
use super::overwrites::Overwrites;
use super::record::Record;
use crate::failure::Result;
use crate::interrupt;
use crate::text::grouped;

/// A stored value and its deadline.
pub type Stored<'a> = (&'a [u8], Option<SystemTime>);

/// What an import does to the stored keys that its file has no row for.
pub enum Unlisted<'a> {
    Kept,
    Deleted,
    /// The test is given the keys in rising order.
    DeletedIf(&'a mut dyn FnMut(&[u8]) -> Result<bool>),
}

/// What an import does to one keyspace, in keys.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub added: u64,
    pub changed: u64,
    pub deleted: u64,
    pub unchanged: u64,
    /// Whether the file has a value for it that has not expired.
    pub has_values: bool,
}

impl Tally {
    /// How many of the keys that were compared had a value before.
    pub fn stored(&self) -> u64 {
        self.changed + self.deleted + self.unchanged
    }
}

pub struct Comparison {
    /// That of the commit. A row that has expired by then is as good as absent.
    time: SystemTime,
    /// Whether `--ttl` gives a new deadline to each row that has none.
    has_ttl: bool,
    /// By the numbers of the keyspaces.
    pub tallies: Vec<Tally>,
    pub overwrites: Overwrites,
    pub neighbours: Neighbours,
}

impl Comparison {
    pub fn new(time: SystemTime, has_ttl: bool, prefix: &[u8]) -> Self {
        let (overwrites, neighbours) = (Overwrites::default(), Neighbours::new(prefix));
        Self { time, has_ttl, tallies: Vec::new(), overwrites, neighbours }
    }

    /// Walks the `stored` rows of the next keyspace, if it exists, beside its `records`. Each write that
    /// makes a difference goes to `visit`, with what it replaces.
    pub fn walk(
        &mut self,
        stored: Option<Cursor>,
        records: &mut Peekable<impl Iterator<Item = Result<Record>>>,
        mut unlisted: Unlisted<'_>,
        mut visit: impl FnMut(Option<Stored<'_>>, Record) -> Result,
    ) -> Result {
        let (keyspace, mut tally) = (self.tallies.len(), Tally::default());
        let mut stored = StoredRows(stored);
        stored.step(Cursor::seek_first)?;
        loop {
            let is_due = |next: &Result<Record>| !matches!(next, Ok(it) if it.keyspace != keyspace);
            let record = records.next_if(is_due).transpose()?;
            let value = record.as_ref().and_then(|record| record.value.as_deref());
            value.into_iter().for_each(|value| self.overwrites.learn_columns(value));
            while let Some((key, old)) = stored.entry()
                && record.as_ref().is_none_or(|record| *key < *record.key)
            {
                interrupt::check()?;
                let is_deleted = match (&mut unlisted, &record) {
                    (Unlisted::Kept, None) => break,
                    (Unlisted::Kept, Some(record)) => {
                        stored.step(|cursor| cursor.seek(&record.key))?;
                        break;
                    }
                    (Unlisted::Deleted, _) => true,
                    (Unlisted::DeletedIf(test), _) => test(key)?,
                };
                if is_deleted {
                    tally.deleted += 1;
                    self.overwrites.add_unlisted(key, old.0);
                    self.neighbours.add_unlisted(key);
                    let (key, value, expires) = (key.to_vec(), None, None);
                    visit(Some(old), Record { keyspace, key, order: 0, line: 0, value, expires })?;
                }
                stored.step(Cursor::next)?;
            }
            let Some(record) = record else { break };
            self.neighbours.add_row(&record.key);
            let old = stored.entry().filter(|(key, _)| **key == *record.key).map(|(_, old)| old);
            if self.count(old, &record, &mut tally) {
                visit(old, record)?;
            }
            if old.is_some() {
                stored.step(Cursor::next)?;
            }
        }
        self.tallies.push(tally);
        Ok(())
    }

    /// Counts `record`, and says whether it differs from the `old` value and deadline.
    fn count(&mut self, old: Option<Stored<'_>>, record: &Record, tally: &mut Tally) -> bool {
        let has_expired = record.expires.is_some_and(|deadline| deadline <= self.time);
        let is_renewed = self.has_ttl && record.expires.is_none();
        tally.has_values |= record.value.is_some() && !has_expired;
        match (old, record.value.as_deref()) {
            (None, None) => return false,
            (None, Some(_)) if has_expired => return false,
            (None, Some(_)) => tally.added += 1,
            (Some(_), None) => tally.deleted += 1,
            (Some(old), Some(new)) if old == (new, record.expires) && !is_renewed => {
                tally.unchanged += 1;
                return false;
            }
            (Some(_), Some(_)) if has_expired => tally.deleted += 1,
            (Some((old, _)), Some(new)) => {
                tally.changed += 1;
                self.overwrites.add(&record.key, old, new);
            }
        }
        true
    }

    pub fn total(&self, count: impl Fn(&Tally) -> u64) -> String {
        grouped(self.tallies.iter().map(count).sum())
    }

    pub fn summary(&self) -> String {
        let (added, changed) = (self.total(|it| it.added), self.total(|it| it.changed));
        format!("{added} added, {changed} changed, {} deleted", self.total(|it| it.deleted))
    }
}

/// A keyspace that does not exist yet has no cursor.
struct StoredRows(Option<Cursor>);

impl StoredRows {
    fn entry(&self) -> Option<(&[u8], Stored<'_>)> {
        let cursor = self.0.as_ref()?;
        cursor.entry().map(|(key, value)| (key, (value, cursor.expires_at())))
    }

    fn step(&mut self, step: impl FnOnce(&mut Cursor) -> mini_mvcc_lsm::Result<()>) -> Result {
        Ok(self.0.as_mut().map_or(Ok(()), step)?)
    }
}
