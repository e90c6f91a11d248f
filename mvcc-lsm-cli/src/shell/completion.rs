//! Tab completion of commands, flags, keys, keyspaces, pins, savepoints, transactions and files.

use mini_mvcc_lsm::{Db, KeyRange};
use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::{Context, Helper, highlight::Highlighter, hint::Hinter, validate::Validator};

use super::Session;
use super::statement::split_name;
use crate::text::DEFAULT_KEYSPACE;

/// The most keys that are looked up for one completion.
const MOST_KEYS: usize = 100;

pub struct Completions {
    grammar: clap::Command,
    db: Db,
    /// The one in use.
    keyspace: String,
    transactions: Vec<String>,
    savepoints: Vec<String>,
}

impl Completions {
    pub fn of(session: &Session<'_>) -> Self {
        Self {
            grammar: session.grammar.0.clone(),
            db: session.db.clone(),
            keyspace: session.keyspace.as_deref().unwrap_or(DEFAULT_KEYSPACE).to_owned(),
            transactions: session
                .transactions
                .names()
                .filter(|name| !name.is_empty())
                .map(|name| format!("{name}:"))
                .collect(),
            savepoints: session.transactions.savepoints().map(str::to_owned).collect(),
        }
    }

    /// What may stand in the place of `word`, after the words `before`. `None` stands for files.
    fn candidates(&self, before: &[String], word: &str, is_named: bool) -> Option<Vec<String>> {
        if before.last().is_some_and(|last| last == "--keyspace") {
            return Some(self.keyspaces());
        }
        let (keyspace, before) = split_keyspace(before);
        let commands = self.grammar.get_subcommands().map(|command| command.get_name().to_owned());
        let Some(name) = before.first() else {
            return Some(
                commands.chain(self.transactions.iter().filter(|_| !is_named).cloned()).collect(),
            );
        };
        if name == "help" {
            return Some(commands.collect());
        }
        let Some(command) = self.grammar.find_subcommand(name) else { return Some(Vec::new()) };
        let flags = || {
            command
                .get_arguments()
                .filter_map(|arg| Some(format!("--{}", arg.get_long()?)))
                .collect()
        };
        let valued = |word: &str| {
            let flag = word.strip_prefix("--")?;
            command
                .get_arguments()
                .find(|arg| arg.get_long() == Some(flag) && arg.get_action().takes_values())
        };
        let position = before
            .windows(2)
            .filter(|pair| !pair[1].starts_with("--") && valued(&pair[0]).is_none())
            .count();
        let arg = before
            .last()
            .and_then(|last| valued(last))
            .or_else(|| command.get_positionals().nth(position));
        let Some(arg) = arg.filter(|_| !word.starts_with('-')) else { return Some(flags()) };

        let pins = || self.db.pins().into_iter().map(|pin| pin.name);
        Some(match (name.as_str(), arg.get_id().as_str()) {
            (_, "file" | "dir") => return None,
            ("put" | "delete", "at") | ("import", "key") => Vec::new(),
            (_, "key" | "prefix" | "from" | "to") => {
                self.keys(keyspace.unwrap_or(&self.keyspace), word)
            }
            (_, "at" | "since" | "before" | "old" | "new") => {
                pins().chain(["now".to_owned()]).collect()
            }
            ("use" | "drop-keyspace", _) => self.keyspaces(),
            ("unpin", _) => pins().collect(),
            ("rollback-to" | "release", _) => self.savepoints.clone(),
            ("retention", _) => ["none", "forever", "inherit"].map(str::to_owned).into(),
            _ => {
                arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect()
            }
        })
    }

    fn keyspaces(&self) -> Vec<String> {
        self.db.keyspaces().iter().map(|keyspace| keyspace.name().to_owned()).collect()
    }

    /// The first keys with this prefix, and the last so that what they all share comes out right.
    fn keys(&self, keyspace: &str, prefix: &str) -> Vec<String> {
        let Some(keyspace) = self.db.find_keyspace(keyspace) else { return Vec::new() };
        let mut keys = keyspace.keys(KeyRange::prefix(prefix));
        let last = keys.next_back();
        // A read that fails offers nothing here, and is reported when the command runs.
        let keys = keys.take(MOST_KEYS - 1).chain(last).flatten();
        keys.filter_map(|key| String::from_utf8(key.into()).ok()).collect()
    }
}

/// The value of `--keyspace`, which may stand anywhere in a line, and the other words.
fn split_keyspace(words: &[String]) -> (Option<&str>, Vec<String>) {
    let (mut keyspace, mut others) = (None, Vec::new());
    let mut words = words.iter();
    while let Some(word) = words.next() {
        match word.strip_prefix("--keyspace=") {
            None if word == "--keyspace" => keyspace = words.next().map(String::as_str),
            None => others.push(word.clone()),
            name => keyspace = name,
        }
    }
    (keyspace, others)
}

impl Completer for Completions {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        position: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let (name, text) = split_name(&line[..position]);
        let start = text
            .rmatch_indices(' ')
            .map(|(at, _)| at + 1)
            .find(|&at| !text[..at].ends_with("\\ "))
            .unwrap_or(0);
        let (Some(before), Some(word)) =
            (shlex::split(&text[..start]), shlex::split(&text[start..]))
        else {
            return Ok((position, Vec::new()));
        };
        let word = word.concat();
        let Some(mut candidates) = self.candidates(&before, &word, !name.is_empty()) else {
            return FilenameCompleter::new().complete_path(line, position);
        };
        candidates.retain(|candidate| {
            candidate.starts_with(&word) && !candidate.contains(char::is_control)
        });
        candidates.sort();
        candidates.dedup();
        let pairs = candidates
            .into_iter()
            .map(|display| Pair { replacement: escaped(&display) + " ", display });
        Ok((position - (text.len() - start), pairs.collect()))
    }
}

/// With backslashes rather than quotes, so that a shared beginning is a valid word too.
fn escaped(word: &str) -> String {
    word.chars()
        .flat_map(|c| " \"'\\#".contains(c).then_some('\\').into_iter().chain([c]))
        .collect()
}

impl Hinter for Completions {
    type Hint = String;
}

impl Highlighter for Completions {}
impl Validator for Completions {}
impl Helper for Completions {}

#[cfg(test)]
mod tests {
    use rustyline::history::MemHistory;

    use super::*;
    use crate::notation::Notation;
    use crate::output::Output;
    use crate::store::Store;

    #[test]
    fn each_place_in_a_line_offers_what_fits_there() {
        let directory = tempfile::tempdir().unwrap();
        let mut store = Store::temporary(directory.path().to_owned());
        let mut session = Session::start(&mut store, Notation::default()).unwrap();
        let ts = session.db.ingest([("user/a b", "1"), ("user/c", "2"), ("zoo", "3")]).unwrap();
        session.db.pin("nightly", ts).unwrap();
        session.db.keyspace("orders").unwrap().put("open/1", "4").unwrap();
        session.db.keyspace("o\x1b[2J").unwrap();
        for line in ["t1: begin", "t1: savepoint safe"] {
            assert!(
                session.execute(line, &mut Output::new(Notation::default())).unwrap().is_none()
            );
        }
        let completions = Completions::of(&session);
        session.keyspace = Some("orders".to_owned());
        assert_eq!(
            Completions::of(&session).candidates(&["get".to_owned()], "", false).unwrap(),
            ["open/1"]
        );
        for (line, completed) in [
            ("sc", &["scan "][..]),
            ("t", &["t1: "]),
            ("t1: begin se", &["t1: begin serializable "]),
            ("t1:release ", &["t1:release safe "]),
            ("scan --rev", &["scan --reverse "]),
            ("get --at n", &["get --at nightly ", "get --at now "]),
            ("get --at 1 u", &["get --at 1 user/a\\ b ", "get --at 1 user/c "]),
            ("get user/a\\ ", &["get user/a\\ b "]),
            ("put zoo z", &[]),
            ("use ", &["use default ", "use orders "]),
            ("drop-keyspace o", &["drop-keyspace orders "]),
            ("scan --keyspace o", &["scan --keyspace orders "]),
            ("--keyspace orders get ", &["--keyspace orders get open/1 "]),
            ("get --keyspace=orders ", &["get --keyspace=orders open/1 "]),
            ("get --keyspace missing ", &[]),
        ] {
            let (start, pairs) =
                completions.complete(line, line.len(), &Context::new(&MemHistory::new())).unwrap();
            let lines: Vec<_> = pairs
                .iter()
                .map(|pair| format!("{}{}", &line[..start], pair.replacement))
                .collect();
            assert_eq!(lines, completed, "{line}");
        }
    }
}
