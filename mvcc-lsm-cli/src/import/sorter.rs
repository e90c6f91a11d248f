//! Sorts records by keyspace, key and order in bounded memory.
//!
//! Its temporary files have no name, so they are gone however the process ends. A merge holds one
//! value at a time, where the sorting crates hold one for each run, and a value may be 256 MiB.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Seek};

use super::record::{Head, Record};

const MEMORY_BYTES: usize = 32 << 20;
/// This many runs of one generation are merged into one of the next, which bounds the open files.
const FAN_IN: usize = 48;
pub const BUFFER_BYTES: usize = 64 << 10;

/// A record, and whether the next has the same key. Looking at the next would hold its value too.
pub type Sorted = io::Result<(Record, bool)>;

pub struct Sorter {
    memory_bytes: usize,
    records: Vec<Record>,
    footprint: usize,
    generations: Vec<Vec<File>>,
}

impl Default for Sorter {
    fn default() -> Self {
        Self {
            memory_bytes: MEMORY_BYTES,
            records: Vec::new(),
            footprint: 0,
            generations: Vec::new(),
        }
    }
}

impl Sorter {
    pub fn add(&mut self, record: Record) -> io::Result<()> {
        self.footprint += record.footprint();
        self.records.push(record);
        if self.footprint > self.memory_bytes { self.spill() } else { Ok(()) }
    }

    /// Takes out all records, in order.
    pub fn drain(&mut self) -> io::Result<Box<dyn Iterator<Item = Sorted> + '_>> {
        if self.generations.is_empty() {
            return Ok(Box::new(self.drain_memory()));
        }
        self.spill()?;
        Ok(Box::new(Merge::new(self.generations.drain(..).flatten())?))
    }

    fn drain_memory(&mut self) -> impl Iterator<Item = Sorted> + '_ {
        self.footprint = 0;
        self.records.sort_unstable_by(|a, b| {
            (a.keyspace, &a.key, a.order).cmp(&(b.keyspace, &b.key, b.order))
        });
        let mut records = self.records.drain(..).peekable();
        std::iter::from_fn(move || {
            let record = records.next()?;
            let is_repeated =
                records.peek().is_some_and(|next| record.is_of(next.keyspace, &next.key));
            Some(Ok((record, is_repeated)))
        })
    }

    fn spill(&mut self) -> io::Result<()> {
        let mut run = write_run(self.drain_memory())?;
        for generation in &mut self.generations {
            generation.push(run);
            if generation.len() < FAN_IN {
                return Ok(());
            }
            run = write_run(Merge::new(generation.drain(..))?)?;
        }
        self.generations.push(vec![run]);
        Ok(())
    }
}

fn write_run(mut records: impl Iterator<Item = Sorted>) -> io::Result<File> {
    let mut file = BufWriter::with_capacity(BUFFER_BYTES, tempfile::tempfile()?);
    records.try_for_each(|sorted| sorted?.0.write(&mut file))?;
    Record::write_end(&mut file)?;
    rewound(file)
}

/// A finished temporary file, ready to be read.
pub fn rewound(mut file: BufWriter<File>) -> io::Result<File> {
    file.rewind()?;
    Ok(file.into_inner()?)
}

/// Holds each run's next key but not its value, which may be huge.
struct Merge {
    runs: Vec<BufReader<File>>,
    heads: BinaryHeap<Reverse<(Head, usize)>>,
}

impl Merge {
    fn new(runs: impl Iterator<Item = File>) -> io::Result<Self> {
        let runs = runs.map(|run| BufReader::with_capacity(BUFFER_BYTES, run)).collect();
        let mut merge = Self { runs, heads: BinaryHeap::new() };
        (0..merge.runs.len()).try_for_each(|run| merge.advance(run))?;
        Ok(merge)
    }

    fn advance(&mut self, run: usize) -> io::Result<()> {
        self.heads.extend(Record::read_head(&mut self.runs[run])?.map(|head| Reverse((head, run))));
        Ok(())
    }
}

impl Iterator for Merge {
    type Item = Sorted;

    fn next(&mut self) -> Option<Self::Item> {
        let Reverse((head, run)) = self.heads.pop()?;
        Some(Record::read_rest(head, &mut self.runs[run]).and_then(|record| {
            self.advance(run)?;
            let next = self.heads.peek().map(|Reverse((head, _))| head);
            let is_repeated = next.is_some_and(|(keyspace, key, _)| record.is_of(*keyspace, key));
            Ok((record, is_repeated))
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_come_out_by_keyspace_key_and_order_through_several_generations_of_runs() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut sorter = Sorter { memory_bytes: 300, ..Sorter::default() };
        let mut expected = Vec::new();
        for order in 0..1000u64 {
            let key: Vec<u8> = (0..random.usize(..3)).map(|_| random.u8(..4)).collect();
            let value = random.bool().then(|| vec![order as u8; random.usize(..4)]);
            let keyspace = random.usize(..3);
            expected.push((keyspace, key.clone(), order, value.clone()));
            sorter.add(Record { keyspace, key, order, line: 1, value, expires: None }).unwrap();
        }
        assert!(sorter.generations.len() > 1);
        expected.sort();
        let sorted = sorter
            .drain()
            .unwrap()
            .map(|sorted| sorted.unwrap().0)
            .map(|record| (record.keyspace, record.key, record.order, record.value));
        assert_eq!(sorted.collect::<Vec<_>>(), expected);
    }
}
