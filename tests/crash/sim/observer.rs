//! A read-only handle and its feeds, which follow a run through its failures, resumes and kills.

use std::collections::BTreeMap;
use std::time::Duration;

use mini_mvcc_lsm::{ChangeKind, Changes, Db, Error, Keyspace, Options, Timestamp};

use super::contents::Contents;
use super::model::Model;
use super::settings::Identity;
use super::workload::DEFAULT;
use crate::harness::{Context, DB, Outcome, bail, ensure, rows_of, text};

pub struct Observer {
    db: Db,
    feeds: [Feed; 2],
    /// The first handle that it had of each keyspace.
    handles: BTreeMap<Identity, Keyspace>,
}

impl Observer {
    /// `None` until the database has been created.
    pub fn open(options: Options) -> Outcome<Option<Self>> {
        let db = match options.read_only(true).open(DB) {
            Err(Error::NoDatabase { .. }) => return Ok(None),
            db => db?,
        };
        let feeds = [Feed::from_latest(&db, Scope::Default)?, Feed::from_latest(&db, Scope::All)?];
        Ok(Some(Self { db, feeds, handles: BTreeMap::new() }))
    }

    /// Catches up, and holds `model` to what it has seen.
    pub fn look(&mut self, model: &mut Model) -> Outcome {
        self.db.refresh()?;
        model.note_reader(&self.db)?;
        for feed in &mut self.feeds {
            feed.catch_up(&self.db, model).during(format_args!("the feed of {:?}", feed.scope))?;
        }
        self.check_handles(model)
    }

    /// A handle works until its keyspace is dropped, and never passes to the next of that name.
    fn check_handles(&mut self, model: &Model) -> Outcome {
        let state = model.at(self.db.latest_ts());
        let present = state.contents.at(self.db.snapshot().time()?);
        for (keyspace, handle) in &self.handles {
            match (rows_of(handle.scan(..)), state.is_alive(keyspace)) {
                (Ok(rows), true) if rows == *present.rows(&keyspace.name) => {}
                (Err(Error::KeyspaceDropped { .. }), false) => {}
                (read, _) => bail!("an old handle of {keyspace:?} reads {read:?}"),
            }
        }
        for handle in self.db.keyspaces() {
            self.handles.entry(state.identity(handle.name())).or_insert(handle);
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scope {
    Default,
    All,
}

struct Feed {
    scope: Scope,
    changes: Changes,
    /// What the changes add up to.
    contents: Contents,
}

impl Feed {
    fn from_latest(db: &Db, scope: Scope) -> Outcome<Self> {
        let changes = match scope {
            Scope::Default => db.changes(.., db.latest_ts())?,
            Scope::All => db.all_changes(.., db.latest_ts())?,
        };
        Ok(Self { scope, changes, contents: Contents::latest_in(db)? })
    }

    fn follows(&self, keyspace: &str) -> bool {
        self.scope == Scope::All || keyspace == DEFAULT
    }

    fn catch_up(&mut self, db: &Db, model: &Model) -> Outcome {
        let (start, latest) = (self.changes.position(), db.latest_ts());
        match self.changes.wait(Duration::ZERO) {
            Err(Error::TooOld { keyspace, .. })
                if self.follows(&keyspace)
                    && (start..=latest).any(|ts| {
                        start < model.retained_from(&model.at(ts).identity(&keyspace))
                    }) =>
            {
                *self = Self::from_latest(db, self.scope)?;
                return Ok(());
            }
            waited => drop(waited?),
        }
        let (mut drops, mut written) = (Vec::new(), Vec::new());
        while let Some(change) = self.changes.next().transpose()? {
            let (ts, name) = (change.ts, change.keyspace);
            ensure!(self.follows(&name), "it gave a change in {name}");
            match change.kind {
                ChangeKind::Put { key, value, expires_at, .. } => {
                    self.contents.put(&name, &text(key), text(value), expires_at)
                }
                ChangeKind::Delete { key, .. } => {
                    self.contents.remove(&name, |other| *other == key)
                }
                ChangeKind::DeleteRange { range, .. } => {
                    self.contents.remove(&name, |key| range.contains(key))
                }
                ChangeKind::DropKeyspace => {
                    self.contents.remove(&name, |_| true);
                    drops.push((ts, name.clone()));
                }
                other => bail!("it gave {other:?}"),
            }
            written.push(model.at(ts).identity(&name));
            // It may go straight to a keyspace's drop, but not give only some of what came before.
            let is_due = |name: &str| {
                let keyspace = model.at(ts).identity(name);
                model.at(latest).is_alive(&keyspace) || written.contains(&keyspace)
            };
            let is_right = !change.ends_commit || self.agrees_with(model, ts, is_due);
            ensure!(is_right, "at {ts} it adds up to {:?}", self.contents);
        }
        ensure!(self.agrees_with(model, latest, |_| true), "it has missed a commit");
        let made = model.at(latest).drops.clone().split_off(&(start + 1)).into_iter();
        ensure!(made.filter(|(_, name)| self.follows(name)).eq(drops), "it has missed a drop");
        Ok(())
    }

    fn agrees_with(&self, model: &Model, ts: Timestamp, is_due: impl Fn(&str) -> bool) -> bool {
        let (found, expected) = (self.contents.at(model.at(ts).time), &model.at(ts).contents);
        let names = found.names().chain(expected.names());
        names.filter(|name| self.follows(name) && is_due(name)).all(|name| {
            let has_its_deadline =
                |key: &String| found.deadline(name, key) == expected.deadline(name, key);
            found.rows(name) == expected.rows(name) && found.rows(name).keys().all(has_its_deadline)
        })
    }
}
