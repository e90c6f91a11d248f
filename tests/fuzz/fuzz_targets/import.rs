//! The command's readers of JSON, CSV, TSV and gzip. An input is flags in one byte, and then a file.
//!
//! The command has no library, so its sources are compiled in, from `import` down.

#![no_main]

use std::path::Path;
use std::{fs, io};

use command::*;

#[allow(dead_code, unused_imports, reason = "only the readers are called")]
#[path = "../../../mvcc-lsm-cli/src"]
mod command {
    pub mod args;
    pub mod clock;
    pub mod diff_list;
    pub mod expiry_hold;
    pub mod failure;
    pub mod housekeeping;
    pub mod import;
    pub mod input;
    pub mod interrupt;
    pub mod json_text;
    pub mod keyspaces;
    pub mod notation;
    pub mod output;
    pub mod parser_checks;
    pub mod store;
    pub mod text;
    pub mod undo;
}

libfuzzer_sys::fuzz_target!(
    init: write_seeds().expect("cannot seed the corpus"),
    |input: &[u8]| parser_checks::check(input)
);

fn write_seeds() -> io::Result<()> {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/import");
    fs::create_dir_all(&corpus)?;
    let mut seeds = parser_checks::SEEDS.iter().enumerate();
    seeds.try_for_each(|(number, seed)| fs::write(corpus.join(format!("seed-{number}")), seed))
}
