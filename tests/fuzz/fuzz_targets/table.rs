//! The table reader: scans, seeks in both directions, gets and the full check.

#![no_main]

use mini_mvcc_lsm::testing::read_table;
use mvcc_lsm_fuzz::{judge, seed};

libfuzzer_sys::fuzz_target!(
    init: seed("table", |name, table| name.ends_with(".sst").then_some(table)),
    |table: &[u8]| judge(|| read_table(table))
);
