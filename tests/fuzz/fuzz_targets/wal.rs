//! The log reader. An input is the log's number in one byte, and then the log.

#![no_main]

use mini_mvcc_lsm::testing::read_wal;
use mvcc_lsm_fuzz::{judge, seed};

libfuzzer_sys::fuzz_target!(
    init: seed("wal", |name, log| Some([vec![name.strip_suffix(".wal")?.parse().ok()?], log].concat())),
    |input: &[u8]| {
        if let Some((&number, log)) = input.split_first() {
            judge(|| read_wal(log, number.into()));
        }
    }
);
