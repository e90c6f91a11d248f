//! Scripts that were written against release 0.1.0 get the same stdout and exit status today.
//!
//! `tests/release-1/README.md` describes the scripts, and how their recordings are made.

mod coverage;
mod mask;
mod recording;
mod script;

use crate::harness::BINARY;
use recording::Recording;
use script::{Notation, Script};

fn replay(notation: Notation) {
    let mut breaks = Vec::new();
    for script in Script::all() {
        let recorded = Recording::load(&script, notation);
        breaks.extend(recorded.breaks(&script, &script.run(BINARY, notation), notation));
    }
    assert!(breaks.is_empty(), "{}", breaks.join("\n"));
}

#[test]
fn text_and_exit_statuses_are_as_release_1_gave_them() {
    replay(Notation::Text);
}

#[test]
fn json_and_exit_statuses_are_as_release_1_gave_them() {
    replay(Notation::Json);
}

#[test]
#[ignore = "writes the recordings, from the binary that MVCC_LSM_RECORD names"]
fn record() {
    let binary = std::env::var("MVCC_LSM_RECORD").expect("MVCC_LSM_RECORD names the binary");
    assert!(binary.starts_with('/'), "the binary's path must be absolute");
    for script in Script::all() {
        for notation in [Notation::Text, Notation::Json] {
            let recording = script.run(&binary, notation);
            assert!(recording == script.run(&binary, notation), "{} varies", script.name);
            recording.save(&script, notation);
        }
    }
}
