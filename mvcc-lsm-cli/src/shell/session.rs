//! Running one statement.

use mini_mvcc_lsm::{Db, Error, Keyspace};
use serde_json::json;

use super::statement::{Access, Action, Grammar, Parsed, Statement, split_name};
use super::transactions::Transactions;
use crate::args::{Command, ImportArgs, PutArgs};
use crate::failure::{Failure, Kind, Result};
use crate::input::is_stdin;
use crate::notation::Notation;
use crate::output::Output;
use crate::store::Store;
use crate::text::quoted;
use crate::{commands, interrupt};

pub struct Session<'a> {
    store: &'a mut Store,
    notation: Notation,
    pub(super) db: Db,
    /// The keyspace of the statements that name none themselves.
    pub(super) keyspace: Option<String>,
    pub(super) grammar: Grammar,
    pub(super) transactions: Transactions,
    /// Whether `exit` has been given.
    pub(super) ended: bool,
}

impl<'a> Session<'a> {
    pub fn start(store: &'a mut Store, notation: Notation) -> Result<Self> {
        let db = store.enter_shell()?;
        Ok(Self {
            keyspace: store.selected().map(str::to_owned),
            store,
            notation,
            db,
            grammar: Grammar::new(),
            transactions: Transactions::default(),
            ended: false,
        })
    }

    /// Runs a line and prints its result. It returns the statement's failure, if any, which has been
    /// printed only if the statement's notation is JSON. An error means that the shell cannot go on.
    pub fn execute(&mut self, line: &str, out: &mut Output) -> Result<Option<Failure>> {
        let (name, text) = split_name(line);
        let parsed = self.grammar.parse(text);
        let own = match &parsed {
            Ok(Parsed::Nothing) => return Ok(None),
            Ok(Parsed::Statement(statement)) => statement.notation,
            _ => Notation::default(),
        };
        out.begin_statement(Notation {
            json: self.notation.json || own.json,
            hex: self.notation.hex || own.hex,
        });

        let deferral = interrupt::defer()?;
        let ran = parsed.and_then(|parsed| match parsed {
            Parsed::Statement(statement) => self.run(name, &statement, out),
            Parsed::Help(help) => {
                out.report(help.trim_end(), &json!(anstream::adapter::strip_str(&help).to_string()))
            }
            Parsed::Nothing => Ok(()),
        });
        let failure = match ran {
            Err(failure) if failure.kind == Kind::ClosedPipe => return Err(failure),
            ran => ran.err().map(|failure| self.in_the_shells_terms(failure)),
        };
        out.end_statement(failure.as_ref().filter(|failure| failure.kind != Kind::NotFound))?;
        drop(deferral);
        Ok(failure)
    }

    fn run(&mut self, name: &str, statement: &Statement, out: &mut Output) -> Result {
        self.store.select(statement.keyspace.checked()?.or_else(|| self.keyspace.clone()));
        let keyspace = self.store.keyspace_name();
        if let Some(access) = statement.action.access()
            && self.db.find_keyspace(keyspace).is_none()
        {
            if access == Access::Write && self.transactions.is_read_only(name) {
                // The library would refuse it only once the keyspace had been created.
                return Err(Error::ReadOnly.into());
            }
            self.transactions.check_not_dropped(name, keyspace)?;
        }
        match &statement.action {
            Action::Database(command) => {
                command.check_against(&statement.keyspace)?;
                refuse_what_cannot_work(command)?;
                commands::run(command, self.store, out, self.transactions.addressed(name)?)?;
                if let Command::DropKeyspace { name, .. } = command {
                    self.transactions.note_drop(name);
                }
                Ok(())
            }
            Action::Control(control) => self.transactions.control(name, control, self.store, out),
            Action::Use { .. } if !name.is_empty() => {
                Err(Failure::usage("`use` holds for the whole shell, not for one transaction")
                    .hint("leave out the name before it, or give a statement --keyspace NAME"))
            }
            Action::Use { name } => self.use_keyspace(name.as_deref(), out),
            Action::Exit => {
                self.ended = true;
                Ok(())
            }
        }
    }

    fn use_keyspace(&mut self, name: Option<&str>, out: &mut Output) -> Result {
        name.map(Keyspace::check_name).transpose()?;
        self.keyspace = name.map(str::to_owned);
        match name.filter(|name| self.db.find_keyspace(name).is_none()) {
            Some(name) => out.note(format!(
                "there is no keyspace named {} yet; the first write creates it",
                quoted(name)
            )),
            None => Ok(()),
        }
    }

    fn in_the_shells_terms(&self, failure: Failure) -> Failure {
        let failure = self.transactions.name_holders(failure);
        Failure { hint: failure.hint.map(|hint| hint.replace("`mvcc-lsm ", "`")), ..failure }
    }
}

fn refuse_what_cannot_work(command: &Command) -> Result {
    match command {
        Command::Changes { follow: true, .. } => {
            Err(Failure::usage("--follow would wait for ever, since this shell is the only writer")
                .hint("run it in another terminal"))
        }
        Command::Import(ImportArgs { file, .. })
        | Command::Put(PutArgs { file: Some(file), .. })
            if is_stdin(file) =>
        {
            Err(Failure::usage("standard input cannot be read from inside the shell")
                .hint("name a file"))
        }
        _ => Ok(()),
    }
}
