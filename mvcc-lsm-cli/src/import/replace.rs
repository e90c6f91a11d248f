//! `--replace`: the writes that make a range of keys equal a file's rows.

use std::time::SystemTime;

use mini_mvcc_lsm::{Cursor, KeyRange, Keyspace, Timestamp};

use super::commit::Commit;
use super::record::Record;
use crate::failure::Result;
use crate::interrupt;
use crate::text::{DEFAULT_KEYSPACE, grouped, quoted_names};

pub struct Replacement {
    /// That of the commit. A row that has expired by then is as good as absent.
    time: SystemTime,
    /// Whether `--ttl` gives a new deadline to each row that has none.
    has_ttl: bool,
    added: u64,
    changed: u64,
    deleted: u64,
    /// The numbers of the keyspaces that had rows in the range, and are left with none.
    emptied: Vec<usize>,
}

impl Replacement {
    pub fn new(time: SystemTime, has_ttl: bool) -> Self {
        Self { time, has_ttl, added: 0, changed: 0, deleted: 0, emptied: Vec::new() }
    }

    /// Walks the `stored` rows of one keyspace beside the file's, and adds the differences to `commit`.
    pub fn add_differences(
        &mut self,
        keyspace: usize,
        mut stored: Cursor,
        mut next_record: impl FnMut() -> Result<Option<Record>>,
        commit: &mut Commit<'_>,
    ) -> Result {
        stored.seek_first()?;
        let mut is_emptied = stored.entry().is_some();
        loop {
            let record = next_record()?;
            while let Some((key, _)) = stored
                .entry()
                .filter(|(key, _)| record.as_ref().is_none_or(|record| **key < *record.key))
            {
                interrupt::check()?;
                let key = key.to_vec();
                commit.add(Record {
                    keyspace,
                    key,
                    order: 0,
                    line: 0,
                    value: None,
                    expires: None,
                })?;
                self.deleted += 1;
                stored.next()?;
            }
            let Some(record) = record else {
                self.emptied.extend(is_emptied.then_some(keyspace));
                return Ok(());
            };
            is_emptied &= record.value.is_none() || self.has_expired(&record);
            let old = stored.entry().filter(|(key, _)| **key == *record.key);
            let old = old.map(|(_, value)| (value, stored.expires_at()));
            let existed = old.is_some();
            if let Some(count) = self.count_for(old, &record) {
                *count += 1;
                commit.add(record)?;
            }
            if existed {
                stored.next()?;
            }
        }
    }

    /// The count that `record` adds to, if it differs from the `old` value and deadline.
    fn count_for(
        &mut self,
        old: Option<(&[u8], Option<SystemTime>)>,
        record: &Record,
    ) -> Option<&mut u64> {
        let is_renewed = self.has_ttl && record.expires.is_none();
        match (old, record.value.as_deref()) {
            (None, None) => None,
            (None, Some(_)) if self.has_expired(record) => None,
            (None, Some(_)) => Some(&mut self.added),
            (Some(_), None) => Some(&mut self.deleted),
            (Some(old), Some(new)) if old == (new, record.expires) && !is_renewed => None,
            (Some(_), Some(_)) => Some(&mut self.changed),
        }
    }

    fn has_expired(&self, record: &Record) -> bool {
        record.expires.is_some_and(|deadline| deadline <= self.time)
    }

    /// Names the keyspaces that it has left with no keys in `range`.
    pub fn note_on_emptied(&self, keyspaces: &[Keyspace], range: &KeyRange) -> Option<String> {
        let noun = if self.emptied.len() == 1 { "keyspace" } else { "keyspaces" };
        let part = if range.start().is_empty() { "" } else { "the prefix in " };
        let names = quoted_names(self.emptied.iter().map(|&number| keyspaces[number].name()));
        (!self.emptied.is_empty()).then(|| {
            format!("--replace emptied {part}the {noun} {names}, for which the file has no values")
        })
    }

    /// What the commit at `ts` did to the state at `before`.
    pub fn summary(&self, keyspaces: &[Keyspace], before: Timestamp, ts: Timestamp) -> String {
        let [added, changed, deleted] = [self.added, self.changed, self.deleted].map(grouped);
        let is_plain = keyspaces.iter().all(|keyspace| keyspace.name() == DEFAULT_KEYSPACE);
        let flag = if is_plain { "" } else { " --all-keyspaces" };
        format!(
            "{added} added, {changed} changed, {deleted} deleted; `diff {before} {ts}{flag}` lists them"
        )
    }
}
