//! `demo`: a narrated shell script, run for real on a temporary database.

use anstyle::{AnsiColor, Style};

use crate::failure::{Failure, Result};
use crate::interrupt;
use crate::output::{Output, describe};
use crate::shell::Session;
use crate::store::Store;

/// `=` starts a heading, `>` a statement, and `!CODE` a statement that must fail in that way.
const TOUR: &str = include_str!("tour.txt");

pub fn run(out: &mut Output) -> Result {
    let _deferral = interrupt::defer()?;
    let directory = tempfile::tempdir().map_err(Failure::temporary_file)?;
    let mut store = Store::temporary(directory.path().to_owned());
    let toured = Session::start(&mut store, out.notation).and_then(|session| tour(session, out));
    toured.and(store.close())
}

fn tour(mut session: Session<'_>, out: &mut Output) -> Result {
    let (heading, typed) = (Style::new().bold(), AnsiColor::Cyan.on_default());
    for line in TOUR.lines() {
        interrupt::check()?;
        let (statement, expected) = match line.split_once(' ') {
            Some((">", statement)) => (statement, None),
            Some((mark, statement)) if mark.starts_with('!') => (statement, Some(&mark[1..])),
            Some(("=", title)) => {
                out.prose(format!("{heading}{title}{heading:#}"))?;
                continue;
            }
            _ => {
                out.prose(line)?;
                continue;
            }
        };
        out.prose(format!("{typed}> {statement}{typed:#}"))?;
        match session.execute(statement, out)? {
            None if expected.is_none() => {}
            None => {
                return Err(Failure::other(
                    "failed",
                    format!("`{statement}` should have been refused"),
                ));
            }
            Some(failure) if Some(failure.code()) == expected => out.prose(describe(&failure))?,
            Some(failure) => return Err(failure),
        }
    }
    Ok(())
}
