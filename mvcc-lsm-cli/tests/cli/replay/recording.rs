//! What a script printed, its form in a file, and what counts as a break.

use std::path::PathBuf;

use serde_json::Value;

use super::script::{Notation, Promise, Script, Step, folder};

#[derive(PartialEq, Eq)]
pub struct Recording(pub Vec<Reply>);

#[derive(PartialEq, Eq)]
pub struct Reply {
    pub step: String,
    pub lines: Vec<String>,
    pub status: i32,
}

fn path(script: &Script, notation: Notation) -> PathBuf {
    let extension = if notation == Notation::Json { "json.out" } else { "text.out" };
    folder().join(format!("{}.{extension}", script.name))
}

impl Recording {
    pub fn save(&self, script: &Script, notation: Notation) {
        let text: String = self.0.iter().map(Reply::to_text).collect();
        std::fs::write(path(script, notation), text).unwrap();
    }

    pub fn load(script: &Script, notation: Notation) -> Self {
        let mut replies = Vec::new();
        for line in std::fs::read_to_string(path(script, notation)).unwrap().lines() {
            match line.split_once(' ').unwrap() {
                ("$", step) => {
                    replies.push(Reply { step: step.to_owned(), lines: Vec::new(), status: -1 })
                }
                ("|", printed) => replies.last_mut().unwrap().lines.push(printed.to_owned()),
                ("exit", status) => replies.last_mut().unwrap().status = status.parse().unwrap(),
                _ => panic!("{}: {line:?} is no part of a recording", script.name),
            }
        }
        let recorded = replies.iter().map(|reply| &reply.step);
        assert!(
            recorded.eq(script.steps.iter().map(|step| &step.line)),
            "{} has other steps than its recording",
            script.name
        );
        Self(replies)
    }

    /// Describes each step at which `today` breaks with this recording.
    pub fn breaks(&self, script: &Script, today: &Self, notation: Notation) -> Vec<String> {
        let replies = script.steps.iter().zip(self.0.iter().zip(&today.0));
        replies
            .filter(|(step, (then, now))| !then.is_kept_by(now, step, notation))
            .map(|(_, (then, now))| {
                let file = path(script, notation);
                format!(
                    "{} has\n{}but today it is\n{}",
                    file.display(),
                    then.to_text(),
                    now.to_text()
                )
            })
            .collect()
    }
}

impl Reply {
    fn to_text(&self) -> String {
        let lines: String = self.lines.iter().map(|line| format!("| {line}\n")).collect();
        format!("$ {}\n{lines}exit {}\n", self.step, self.status)
    }

    fn is_kept_by(&self, today: &Self, step: &Step, notation: Notation) -> bool {
        let is_same = |then: &String, now: &String| match (
            serde_json::from_str(then),
            serde_json::from_str(now),
        ) {
            (Ok(then @ Value::Object(_)), Ok(now)) if step.prints_json(notation) => {
                has_all_of(&then, &now)
            }
            _ => then == now,
        };
        let may_grow = step.promise != Promise::Everything;
        let mut lines = today.lines.iter();
        self.status == today.status
            && (may_grow || self.lines.len() == today.lines.len())
            && self.lines.iter().all(|then| lines.any(|now| is_same(then, now)))
    }
}

/// Whether `now` equals `then`, but for fields that its objects have gained.
fn has_all_of(then: &Value, now: &Value) -> bool {
    match (then, now) {
        (Value::Object(then), Value::Object(now)) => {
            then.iter().all(|(name, then)| now.get(name).is_some_and(|now| has_all_of(then, now)))
        }
        (Value::Array(then), Value::Array(now)) => {
            then.len() == now.len() && then.iter().zip(now).all(|(then, now)| has_all_of(then, now))
        }
        _ => then == now,
    }
}

#[test]
fn a_new_json_field_is_no_break_and_any_other_difference_is() {
    let step = Step { line: String::new(), stdin: String::new(), promise: Promise::Everything };
    let reply = |text: &str, status| Reply {
        step: String::new(),
        lines: text.lines().map(str::to_owned).collect(),
        status,
    };
    let then = reply(r#"{"a":[{"b":null}]}"#, 0);
    for (now, status, notation, is_kept) in [
        (r#"{"a":[{"b":null}]}"#, 0, Notation::Text, true),
        (r#"{"new":1,"a":[{"b":null,"new":2}]}"#, 0, Notation::Json, true),
        (r#"{"new":1,"a":[{"b":null}]}"#, 0, Notation::Text, false),
        (r#"{"a":[{"b":null}]}"#, 3, Notation::Json, false),
        (r#"{"a":[{"b":0}]}"#, 0, Notation::Json, false),
        (r#"{"a":[{}]}"#, 0, Notation::Json, false),
        (r#"{"a":[{"b":null},{}]}"#, 0, Notation::Json, false),
        ("{}\n{\"a\":[{\"b\":null}]}", 0, Notation::Json, false),
        ("", 0, Notation::Json, false),
    ] {
        assert_eq!(then.is_kept_by(&reply(now, status), &step, notation), is_kept, "{now}");
    }
}
