//! Finding the range deletes of a file that lie over a key, without holding them all.
//!
//! They are sorted by their starts as rows are by their keys. A search holds only those that lie over
//! its last key, and none of them that a later commit's range outreaches.

use std::collections::BTreeMap;
use std::iter::Peekable;

use super::record::Record;
use super::sorter::{Sorted, Sorter};
use super::spool::RangeDelete;
use crate::failure::{Failure, Result};

/// `None` is an open end.
type End = Option<Vec<u8>>;

/// Each is kept as a record, with its start as the key, its end as the value and its commit as the order.
#[derive(Default)]
pub struct RangeDeletes(Sorter);

impl RangeDeletes {
    pub fn add(&mut self, (keyspace, range): &RangeDelete, commit: u64) -> Result {
        let (key, value) = (range.start().to_vec(), range.end().map(<[u8]>::to_vec));
        let record =
            Record { keyspace: *keyspace, key, order: commit, line: 0, value, expires: None };
        self.0.add(record).map_err(Failure::temporary_file)
    }

    /// Takes them all out, for one search.
    pub fn search(&mut self) -> Result<RangeSearch<'_>> {
        let waiting = self.0.drain().map_err(Failure::temporary_file)?.peekable();
        Ok(RangeSearch { waiting, keyspace: 0, open: BTreeMap::new() })
    }
}

/// Is asked about keys in rising order.
pub struct RangeSearch<'a> {
    waiting: Peekable<Box<dyn Iterator<Item = Sorted> + 'a>>,
    /// That of the last key.
    keyspace: usize,
    /// The ranges over the last key, by commit. The later the commit, the sooner the end.
    open: BTreeMap<u64, End>,
}

impl RangeSearch<'_> {
    pub fn last_commit_over(&mut self, keyspace: usize, key: &[u8]) -> Result<Option<u64>> {
        if std::mem::replace(&mut self.keyspace, keyspace) != keyspace {
            self.open.clear();
        }
        let has_ended = |end: &End| end.as_deref().is_some_and(|end| end <= key);
        let has_started = |next: &Sorted| !matches!(next, Ok((range, _)) if (range.keyspace, &range.key[..]) > (keyspace, key));
        while let Some(next) = self.waiting.next_if(has_started) {
            let (range, _) = next.map_err(Failure::temporary_file)?;
            if range.keyspace == keyspace && !has_ended(&range.value) {
                self.admit(range.order, range.value);
            }
        }
        while self.open.last_key_value().is_some_and(|(_, end)| has_ended(end)) {
            self.open.pop_last();
        }
        Ok(self.open.last_key_value().map(|(&commit, _)| commit))
    }

    fn admit(&mut self, commit: u64, end: End) {
        if self.open.range(commit..).next().is_some_and(|(_, later)| reaches(later, &end)) {
            return;
        }
        while let Some((&earlier, its_end)) = self.open.range(..commit).next_back()
            && reaches(&end, its_end)
        {
            self.open.remove(&earlier);
        }
        self.open.insert(commit, end);
    }
}

fn reaches(end: &End, other: &End) -> bool {
    end.is_none() || other.is_some() && end >= other
}

#[cfg(test)]
mod tests {
    use super::super::spool::key_range;
    use super::*;

    #[test]
    fn a_search_finds_the_last_commit_over_each_key() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..300 {
            let (mut deletes, mut all) = (RangeDeletes::default(), Vec::new());
            for _ in 0..random.usize(..20) {
                let end = (random.u8(..8) > 0).then(|| vec![random.u8(..12)]);
                let range = (random.usize(..2), key_range(vec![random.u8(..12)], end));
                let commit = random.u64(..8);
                deletes.add(&range, commit).unwrap();
                all.push((range, commit));
            }
            let mut search = deletes.search().unwrap();
            for (keyspace, key) in
                (0..24).filter(|_| random.bool()).map(|n| (n / 12, [n as u8 % 12]))
            {
                let over =
                    all.iter().filter(|((its, range), _)| *its == keyspace && range.contains(key));
                let last = over.map(|(_, commit)| *commit).max();
                assert_eq!(search.last_commit_over(keyspace, &key).unwrap(), last);
            }
        }
    }

    #[test]
    fn a_search_does_not_hold_the_ranges_that_later_ones_outreach() {
        let mut deletes = RangeDeletes::default();
        for commit in 1..=200 {
            deletes.add(&(0, key_range(Vec::new(), Some(vec![commit]))), commit.into()).unwrap();
        }
        let mut search = deletes.search().unwrap();
        assert_eq!(search.last_commit_over(0, &[0]).unwrap(), Some(200));
        assert_eq!(search.open.len(), 1);
    }
}
