//! Slips in the words of a command that the parser does not see, or has no fitting advice for.

use std::path::Path;

use clap::error::{ContextKind, ContextValue, ErrorKind};

use crate::failure::{Failure, Result};
use crate::text::{quoted, shell_flag, shell_word};

const MESSAGE_FLAGS: [&str; 2] = ["-m", "--message"];

/// Refuses a flag in the place of a message. `-m` takes text that starts with a hyphen, so after an
/// empty variable it would take `--dry-run` too, and the command would write.
pub fn check_message(words: &[String]) -> Result {
    let mut words = words.iter();
    while let Some(flag) = words.next().filter(|word| *word != "--") {
        if MESSAGE_FLAGS.contains(&flag.as_str())
            && let Some(text) = words.next().filter(|text| looks_like_a_flag(text))
        {
            let message = format!("{flag} needs a message, but {} looks like a flag", quoted(text));
            return Err(Failure::usage(message).hint(format!(
                "put quotes around a variable that may be empty; if that is the message, write {}",
                shell_flag("message", text)
            )));
        }
    }
    Ok(())
}

fn looks_like_a_flag(word: &str) -> bool {
    let name = word.split_once('=').map_or(word, |(name, _)| name);
    let Some(name) = name.strip_prefix("--").or_else(|| name.strip_prefix('-')) else {
        return false;
    };
    word == "--"
        || name.starts_with(|c: char| c.is_ascii_alphabetic())
            && !name.contains(char::is_whitespace)
}

/// Adds advice for the slips that the parser's own suggestions miss, and cuts a long value short.
pub fn with_tips(mut error: clap::Error, words: &[String]) -> clap::Error {
    let context = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let (argument, command) =
        (context(ContextKind::InvalidArg), context(ContextKind::InvalidSubcommand));
    let meant = match command.as_str() {
        "set" | "insert" | "add" | "update" | "init" | "create" => Some("put"),
        "rm" | "remove" => Some("delete"),
        "ls" | "list" | "keys" => Some("scan"),
        "status" | "info" => Some("stats"),
        "dump" => Some("export"),
        "load" => Some("import"),
        _ => None,
    };
    if let Some(meant) = meant {
        error.insert(ContextKind::SuggestedSubcommand, ContextValue::String(meant.to_owned()));
    } else if error.kind() == ErrorKind::UnknownArgument && !argument.starts_with('-') {
        let tip = tip_for_stray(&argument, words, &context(ContextKind::Usage));
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    } else if error.kind() == ErrorKind::ValueValidation {
        // The parser adds quotes of its own.
        let shown = quoted(context(ContextKind::InvalidValue));
        let shown = shown[1..shown.len() - 1].to_owned();
        error.insert(ContextKind::InvalidValue, ContextValue::String(shown));
    }
    error
}

/// For a word that the command with this `usage` has no place for.
fn tip_for_stray(stray: &str, words: &[String], usage: &str) -> String {
    const QUOTE: &str = "put quotes around a key, value or time that has spaces, as in '10m ago'";
    let is_one_of = |names: &[&str]| usage.split_whitespace().any(|word| names.contains(&word));
    let lacks = |flag: &str| !words.iter().any(|word| word.split('=').next() == Some(flag));
    let moment_flag = [("revert", "--at"), ("changes", "--since"), ("gc", "--before")]
        .into_iter()
        .find(|(command, flag)| is_one_of(&[command]) && lacks(flag));
    let is_a_number = stray.parse::<u64>().is_ok();
    let word = shell_word(stray);
    match moment_flag {
        Some((_, flag)) if is_a_number => format!("give the moment as `{flag} {word}`"),
        Some((_, flag)) => format!("give the moment with {flag}, as in `{flag} '10m ago'`"),
        None if is_part_of_a_text(stray, words) => QUOTE.to_owned(),
        None if is_one_of(&["log"]) && is_a_number => format!(
            "`--limit {word}` lists that many commits, and `--since {word}` those after that timestamp"
        ),
        None if is_one_of(&["export"]) && Path::new(stray).extension().is_some() => {
            let format = ["csv", "tsv"].into_iter().find(|format| stray.ends_with(format));
            let format = format.filter(|_| lacks("--format"));
            let format = format.map(|format| format!("--format {format} ")).unwrap_or_default();
            format!(
                "export prints to standard output; on the command line, save that with `{format}> {word}`"
            )
        }
        None if is_one_of(&["scan", "log", "changes", "diff", "revert", "export"]) => {
            "choose keys with --prefix, or with --from and --to".to_owned()
        }
        None => QUOTE.to_owned(),
    }
}

/// Whether `stray` seems to go on with a message, an age or a date that had no quotes.
fn is_part_of_a_text(stray: &str, words: &[String]) -> bool {
    let is_time_of_day = stray.starts_with(|c: char| c.is_ascii_digit()) && stray.contains(':');
    is_time_of_day
        || words.iter().any(|word| word == "ago")
        || words.windows(3).any(|it| MESSAGE_FLAGS.contains(&it[0].as_str()) && it[2] == stray)
}
