//! The manifest reader.

#![no_main]

use mini_mvcc_lsm::testing::read_manifest;
use mvcc_lsm_fuzz::{judge, seed};

libfuzzer_sys::fuzz_target!(
    init: seed("manifest", |name, manifest| (name == "MANIFEST").then_some(manifest)),
    |manifest: &[u8]| judge(|| read_manifest(manifest))
);
