//! The reader of value files. An input is some references, and then the file that they point into.

#![no_main]

use mini_mvcc_lsm::testing::read_values;
use mvcc_lsm_fuzz::{judge, seed};

libfuzzer_sys::fuzz_target!(
    init: seed("values", |name, input| name.ends_with(".val").then_some(input)),
    |input: &[u8]| judge(|| read_values(input))
);
