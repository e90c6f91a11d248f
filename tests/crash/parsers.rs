//! The readers of logs, tables, value files and manifests, on bytes that no writer made.
//!
//! Checksums are ignored, so the changes reach the parsers. `tests/fuzz` does the same with coverage as
//! its guide.

use std::path::{Path, PathBuf};

use mini_mvcc_lsm::testing::{
    ignoring_checksums, read_manifest, read_table, read_values, read_wal, value_input,
};
use mini_mvcc_lsm::{Error, Result};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::damage::Victim;
use crate::harness::{DB, Outcome, for_seeds};

#[derive(Clone, Debug)]
enum Mutation {
    Overwrite(Index, Vec<u8>),
    Insert(Index, Vec<u8>),
    Remove(Index, usize),
    Add(Index, u8),
}

fn mutation() -> impl Strategy<Value = Mutation> {
    // Runs of these make the smallest and the largest lengths, as fixed and as variable integers.
    let extreme =
        (select(&[0, 0x7f, 0x80, 0xff][..]), 1..11usize).prop_map(|(byte, n)| vec![byte; n]);
    let bytes = prop_oneof![extreme, prop::collection::vec(any::<u8>(), 1..5)];
    prop_oneof![
        6 => (any::<Index>(), bytes.clone()).prop_map(|(at, bytes)| Mutation::Overwrite(at, bytes)),
        4 => (any::<Index>(), select(&[1, 2, 254, 255][..])).prop_map(|(at, n)| Mutation::Add(at, n)),
        1 => (any::<Index>(), bytes).prop_map(|(at, bytes)| Mutation::Insert(at, bytes)),
        1 => (any::<Index>(), 1..200usize).prop_map(|(at, count)| Mutation::Remove(at, count)),
    ]
}

impl Mutation {
    fn apply(&self, file: &mut Vec<u8>) {
        let (Self::Overwrite(at, _) | Self::Insert(at, _) | Self::Remove(at, _) | Self::Add(at, _)) =
            self;
        let tail = file.split_off(at.index(file.len() + 1));
        let (added, removed) = match self {
            Self::Overwrite(_, bytes) => (bytes.clone(), bytes.len()),
            Self::Insert(_, bytes) => (bytes.clone(), 0),
            Self::Remove(_, count) => (Vec::new(), *count),
            Self::Add(_, n) => (tail.iter().take(1).map(|byte| byte.wrapping_add(*n)).collect(), 1),
        };
        file.extend(added.into_iter().chain(tail.into_iter().skip(removed)));
    }
}

fn kind_and_number(path: &Path) -> (Option<&str>, Option<u64>) {
    let number = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
    (path.extension().and_then(|extension| extension.to_str()), number)
}

/// The files of a database. Each value file comes with the references to it.
fn inputs(seed: u64) -> Outcome<Vec<(PathBuf, Vec<u8>)>> {
    let files = Victim::new(seed, true)?.image.files_in(DB);
    let tables = files.iter().filter(|(path, _)| kind_and_number(path).0 == Some("sst"));
    let input = |(path, bytes): (&PathBuf, &Vec<u8>)| match kind_and_number(path) {
        (Some("val"), Some(number)) => {
            let tables = tables.clone().map(|(_, table)| &table[..]);
            Ok((path.clone(), value_input(bytes, number, tables)?))
        }
        _ => Ok((path.clone(), bytes.clone())),
    };
    files.iter().map(input).collect()
}

fn read(path: &Path, bytes: &[u8]) -> Result<usize> {
    match kind_and_number(path) {
        (Some("wal"), Some(number)) => read_wal(bytes, number),
        (Some("sst"), _) => read_table(bytes),
        (Some("val"), _) => read_values(bytes),
        _ => read_manifest(bytes),
    }
}

fn mutate_files_ending(suffix: &str) -> Outcome {
    const CASES: u32 = 1000;
    for_seeds(0..3, "mutated files", |seed| {
        let mut files = inputs(seed)?;
        files.retain(|(path, _)| path.to_string_lossy().ends_with(suffix));
        let entries = files.iter().map(|(path, bytes)| read(path, bytes)).sum::<Result<usize>>()?;
        assert!(entries > 0);

        let config = Config {
            cases: CASES,
            rng_seed: RngSeed::Fixed(seed),
            failure_persistence: None,
            ..Config::default()
        };
        let cases = (0..files.len(), prop::collection::vec(mutation(), 1..4));
        TestRunner::new(config).run(&cases, |(file, mutations)| {
            let (path, mut bytes) = files[file].clone();
            mutations.iter().for_each(|mutation| mutation.apply(&mut bytes));
            match ignoring_checksums(|| read(&path, &bytes)) {
                Ok(_) | Err(Error::Corruption { .. } | Error::UnsupportedFormat { .. }) => Ok(()),
                Err(error) => Err(TestCaseError::fail(error.to_string())),
            }
        })?;
        Ok(CASES as usize)
    })
}

#[test]
fn any_log_is_read_or_refused_without_a_panic() -> Outcome {
    mutate_files_ending(".wal")
}

#[test]
fn any_table_is_read_or_refused_without_a_panic() -> Outcome {
    mutate_files_ending(".sst")
}

#[test]
fn any_value_file_is_read_or_refused_without_a_panic_whatever_refers_to_it() -> Outcome {
    mutate_files_ending(".val")
}

#[test]
fn any_manifest_is_read_or_refused_without_a_panic() -> Outcome {
    mutate_files_ending("MANIFEST")
}
