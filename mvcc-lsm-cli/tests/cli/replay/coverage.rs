//! The recordings leave out nothing that the release's own help lists.

use std::collections::HashMap;

use super::recording::Recording;
use super::script::{Notation, Promise, Script};

/// They work alike with every command, so one use covers them.
const GLOBAL: [&str; 4] = ["--db", "--json", "--hex", "--help"];

#[test]
fn every_command_flag_and_choice_of_release_1_is_replayed() {
    // By the words that ask for the help; the shell's start with `shell`.
    let mut help = HashMap::new();
    let (mut calls, mut statements) = (Vec::new(), Vec::new());
    let words = |line: &str| line.split([' ', ';']).map(str::to_owned).collect::<Vec<_>>();
    for script in Script::all() {
        for (step, reply) in script.steps.iter().zip(Recording::load(&script, Notation::Text).0) {
            if step.promise == Promise::Names {
                help.insert(format!("{} {}", step.line, step.stdin).trim().to_owned(), reply.lines);
            }
            if step.line.starts_with("m shell") {
                statements.extend(step.stdin.lines().map(words));
            }
            // A flag is covered only by a call that the parser has accepted.
            if reply.status != 2 {
                calls.push(words(&step.line));
            }
        }
    }

    let mut missing = Vec::new();
    for (ask, uses) in [("m help", &calls), ("m shell help", &statements)] {
        let is_used = |names: &[&str]| {
            let has = |words: &[String], name: &str| words.iter().any(|word| word == name);
            uses.iter().any(|words| {
                (names == ["help"] || !has(words, "help"))
                    && names.iter().all(|name| has(words, name))
            })
        };
        assert!(help[ask].len() > 20, "{ask}");
        for name in &help[ask] {
            if !is_used(&[name]) {
                missing.push(format!("{ask}: {name}"));
            }
            // The shell takes the database's commands from the command line, with their flags.
            let is_shared = ask != "m help" && help["m help"].contains(name);
            if name.starts_with('-') || name == "help" || is_shared {
                continue;
            }
            let own = help
                .get(&format!("{ask} {name}"))
                .unwrap_or_else(|| panic!("no step `{ask} {name}`"));
            let unused = own
                .iter()
                .filter(|flag| !GLOBAL.contains(&flag.as_str()) && !is_used(&[name, flag]));
            missing.extend(unused.map(|flag| format!("{ask}: {name} {flag}")));
        }
    }
    assert!(missing.is_empty(), "{missing:#?}");
}
