//! Slips in the words of a command that the parser does not see, or has no fitting advice for.

use clap::error::{ContextKind, ContextValue, ErrorKind};

use crate::failure::{Failure, Result};
use crate::text::{quoted, shell_flag};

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

/// Adds advice for the slips that the parser's own suggestions miss.
pub fn with_tips(mut error: clap::Error) -> clap::Error {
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
        let tip = if context(ContextKind::Usage).contains(" scan ") && argument != "ago" {
            "choose keys with --prefix, or with --from and --to"
        } else {
            "put quotes around a key, value or time that has spaces, as in '10m ago'"
        };
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}
