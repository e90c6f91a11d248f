//! Runs the workspace's `tests/scripts`, whose README gives the format.

use std::path::Path;

use serde_json::Value;

use crate::harness::Sandbox;

#[test]
fn each_isolation_level_allows_and_prevents_the_anomalies_that_it_should() {
    assert_eq!(run_folder("anomalies"), 10 * 3);
}

#[test]
fn shell_scripts_give_their_expected_results() {
    assert_ne!(run_folder("shell"), 0);
}

/// Returns the number of cases.
fn run_folder(name: &str) -> usize {
    let mut cases = 0;
    for entry in Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../tests/scripts")
        .join(name)
        .read_dir()
        .unwrap()
    {
        let path = entry.unwrap().path();
        for case in std::fs::read_to_string(&path).unwrap().split("#--- ").skip(1) {
            let (title, script) = case.split_once('\n').unwrap();
            run_case(&format!("{}: {title}", path.display()), script);
            cases += 1;
        }
    }
    cases
}

fn run_case(title: &str, script: &str) {
    let mut steps = Vec::new();
    for line in script.lines() {
        let (statement, expected) = line
            .split_once("#> ")
            .map_or((line, None), |(statement, expected)| (statement, Some(expected)));
        if !statement.trim().is_empty() && !statement.starts_with('#') {
            steps.push((statement.trim(), "null"));
        }
        if let Some(expected) = expected {
            steps.last_mut().unwrap().1 = expected;
        }
    }
    let ran = Sandbox::new().feed("shell --json --keep-going", script);
    assert_eq!(ran.stdout.lines().count(), steps.len(), "{title}\n{}{}", ran.stdout, ran.stderr);
    for ((statement, expected), reply) in steps.into_iter().zip(ran.stdout.lines()) {
        assert_eq!(
            outcome(reply, expected.contains(": ")),
            expected,
            "{title}\n{statement}\n{reply}"
        );
    }
}

fn outcome(reply: &str, with_message: bool) -> String {
    let mut reply: Value = serde_json::from_str(reply).unwrap();
    match (reply["error"].as_str(), reply["message"].as_str()) {
        (Some(code), Some(message)) if with_message => format!("error {code}: {message}"),
        (Some(code), _) => format!("error {code}"),
        _ => {
            let result = reply.get_mut("ok").unwrap();
            for row in result.as_array_mut().into_iter().flatten() {
                row.as_object_mut().unwrap().shift_remove("time");
            }
            result.to_string()
        }
    }
}
