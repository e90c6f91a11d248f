//! Reducing a command's output to what is promised and does not vary.

use std::collections::BTreeSet;

use serde_json::Value;

use super::script::{Notation, Promise, Step};

/// The scripts date their commits in this year. Any other time is the wall clock's.
const SCRIPTED_YEAR: &str = "2024";
const TIME_SHAPE: &str = "0000-00-00T00:00:00.000Z";

/// JSON fields that hold wording, a speed, or how the data lies in files. So do those named `*bytes*`.
const VARYING: [&str; 9] = [
    "message",
    "cause",
    "seconds",
    "per_second",
    "age_seconds",
    "operations",
    "files",
    "levels",
    "problems",
];

pub fn promised_lines(stdout: &[u8], step: &Step, notation: Notation) -> Vec<String> {
    let is_json = step.prints_json(notation);
    match step.promise {
        Promise::Names => return names(&String::from_utf8_lossy(stdout)),
        Promise::Json if is_json => {}
        Promise::Json | Promise::Output => {
            return if stdout.is_empty() { Vec::new() } else { vec!["<text>".to_owned()] };
        }
        Promise::Everything => {}
    }
    let masked = |line: &[u8]| {
        let (line, end) =
            line.strip_suffix(b"\n").map_or((line, "<no newline>"), |line| (line, ""));
        let line = match serde_json::from_slice(line) {
            Ok(mut object @ Value::Object(_)) if is_json => {
                mask_json(&mut object);
                object.to_string()
            }
            _ => mask_sizes(&printable(line)),
        };
        mask_clock(line) + end
    };
    stdout.split_inclusive(|&byte| byte == b'\n').map(masked).collect()
}

/// Spells out the bytes that a text file would not keep.
fn printable(line: &[u8]) -> String {
    let mut text = String::new();
    for chunk in line.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\t' => text.push(c),
                _ if c.is_control() => text += &format!("<U+{:04X}>", u32::from(c)),
                _ => text.push(c),
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("<{byte:02x}>")));
    }
    text
}

fn mask_clock(mut line: String) -> String {
    let is_time = |text: &[u8]| {
        let fits = |(byte, shape): (&u8, u8)| {
            if shape == b'0' { byte.is_ascii_digit() } else { *byte == shape }
        };
        text.iter().zip(TIME_SHAPE.bytes()).all(fits) && !text.starts_with(SCRIPTED_YEAR.as_bytes())
    };
    while let Some(start) = line.as_bytes().windows(TIME_SHAPE.len()).position(is_time) {
        line.replace_range(start..start + TIME_SHAPE.len(), "<now>");
    }
    line
}

/// Replaces amounts such as `1.50 KiB` and `3 files`.
fn mask_sizes(line: &str) -> String {
    let mut words: Vec<String> = Vec::new();
    for word in line.split(' ') {
        let unit = word.trim_end_matches(',');
        let mask = match unit {
            "B" | "KiB" | "MiB" => Some("<size>"),
            "file" | "files" => Some("<files>"),
            _ => None,
        };
        match (mask, words.last_mut()) {
            (Some(mask), Some(number)) if number.parse::<f64>().is_ok() => {
                *number = word.replace(unit, mask);
            }
            _ => words.push(word.to_owned()),
        }
    }
    words.join(" ")
}

fn mask_json(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(mask_json),
        Value::Object(fields) => {
            for (name, field) in fields {
                if name.contains("bytes") || VARYING.contains(&name.as_str()) {
                    keep_only_the_type(field);
                } else {
                    mask_json(field);
                }
            }
        }
        _ => {}
    }
}

fn keep_only_the_type(value: &mut Value) {
    match value {
        Value::Number(number) if number.is_f64() => *value = "<fraction>".into(),
        Value::Number(_) => *value = "<integer>".into(),
        Value::String(_) => *value = "<string>".into(),
        Value::Object(fields) => fields.values_mut().for_each(keep_only_the_type),
        Value::Array(items) => {
            items.iter_mut().for_each(keep_only_the_type);
            items.dedup();
        }
        Value::Null | Value::Bool(_) => {}
    }
}

/// The commands, flags and choices in a help text or a completion script.
fn names(output: &str) -> Vec<String> {
    // The shell wraps its help in JSON.
    let reply: Value = serde_json::from_str(output).unwrap_or_default();
    let text = reply["ok"].as_str().unwrap_or(output);
    let words = |text| str::split(text, |c: char| !c.is_ascii_alphanumeric() && c != '-');

    let own = text.split("Examples:").next().unwrap();
    let flags = words(own).filter(|word| {
        word.strip_prefix("--").is_some_and(|name| name.starts_with(char::is_alphabetic))
    });
    let commands = text.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = commands
        .take_while(|line| !line.is_empty())
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let flat = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let lists = flat.split("[possible values:").skip(1);
    let choices = lists.flat_map(|list| words(list.split(']').next().unwrap()));

    let names = flags.chain(commands).chain(choices).filter(|name| !name.is_empty());
    names.map(str::to_owned).collect::<BTreeSet<_>>().into_iter().collect()
}
