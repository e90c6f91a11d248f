//! The steps that are calls on an open database, and what each means to the model.

use mini_mvcc_lsm::testing::Clock;
use mini_mvcc_lsm::{Db, Durability, Error, Keyspace, Result, Timestamp, WriteBatch};

use super::driver::Run;
use super::model::State;
use super::workload::{Name, Step, Write};
use crate::harness::{Failure, Outcome, bail, ensure};

fn find(db: &Db, name: Name) -> Outcome<Keyspace> {
    db.find_keyspace(name).ok_or_else(|| Failure(format!("the keyspace {name} is gone")))
}

impl Run<'_> {
    /// Takes `step`, after what it needs: its keyspaces are created, and a drop's pins removed. Each of
    /// those is an action of its own, and so a promise by the time of the next.
    pub(super) fn prepare_and_call(&mut self, step: &Step) -> Outcome {
        for name in step.keyspaces() {
            if !self.model.settings().keyspaces.contains_key(&self.model.identity(name)) {
                self.act(|run| run.create(&run.db()?, name))?;
            }
        }
        if let Step::Drop(name) = step {
            for pin in self.pins_with_rows_of(name) {
                self.act(|run| match run.db()?.drop_keyspace(name) {
                    Err(Error::KeyspacePinned { .. }) => run.unpin(&run.db()?, &pin),
                    dropped => bail!("a drop under the pin {pin} gave {}", dropped?),
                })?;
            }
        }
        self.act(|run| run.call(&run.db()?, step))
    }

    fn call(&mut self, db: &Db, step: &Step) -> Outcome {
        let latest = self.model.acknowledged;
        let time = self.disk.now();
        // Rare, since a flush that has one writes a further table.
        let message = (latest % 8 == 3).then(|| format!("after {latest}"));
        match *step {
            Step::Commit(ref writes, durability) => {
                let (mut batch, mut next) = (WriteBatch::new(), self.model.next_state(time));
                let mut is_refused = false;
                for (name, write) in writes {
                    let mut batch = batch.on(&find(db, name)?);
                    match write {
                        Write::Put(key, value) => batch.put(key, value),
                        Write::PutExpiring(key, value, at) => batch.put_expiring(key, value, *at),
                        Write::Add(key, amount, None) => batch.add(key, *amount),
                        Write::Add(key, amount, Some(at)) => batch.add_expiring(key, *amount, *at),
                        Write::Append(key, tail) => batch.append(key, tail),
                        Write::Delete(key) => batch.delete(key),
                        Write::DeleteRange(start, end) => batch.delete_range(start..end),
                    };
                    is_refused |= next.contents.apply(name, write, time).is_err();
                }
                batch.durability(durability).message(message.as_deref().unwrap_or_default());
                next.message = message;
                next.is_sync = durability == Durability::Sync;
                match db.write(batch) {
                    Err(Error::NotANumber { .. }) if is_refused => {}
                    written if is_refused => bail!("an add to text was committed at {}", written?),
                    written => self.note_commit(written, next)?,
                }
            }
            Step::Ingest(ref writes) => {
                let (mut ingest, mut next) = (db.begin_ingest()?, self.model.next_state(time));
                for (name, write) in writes {
                    let mut ingest = ingest.on(&find(db, name)?);
                    match write {
                        Write::Put(key, value) => ingest.put(key, value)?,
                        Write::PutExpiring(key, value, at) => {
                            ingest.put_expiring(key, value, *at)?
                        }
                        Write::Delete(key) => ingest.delete(key)?,
                        _ => bail!("an ingest cannot {write:?}"),
                    }
                    ensure!(next.contents.apply(name, write, time).is_ok(), "{write:?} is refused");
                }
                ingest.message(message.as_deref().unwrap_or_default());
                self.note_commit(ingest.commit(), State { message, ..next })?;
            }
            Step::Revert(ref names, back) => {
                let keyspaces: Vec<_> =
                    names.iter().map(|name| find(db, name)).collect::<Outcome<_>>()?;
                let oldest = keyspaces.iter().map(Keyspace::oldest_ts);
                let ts = oldest.fold(latest.saturating_sub(back), Timestamp::max);
                let mut next = self.model.next_state(time);
                for name in names {
                    next.contents.revert(name, &self.model.at(ts).contents.at(time));
                }
                self.note_commit(db.revert_in(&keyspaces, ts), next)?;
            }
            Step::Create(_) => {}
            Step::Drop(name) => {
                let (handle, mut next) = (find(db, name)?, self.model.next_state(time));
                next.contents.remove(name, |_| true);
                next.drops.insert(latest + 1, name.into());
                self.note_commit(db.drop_keyspace(name), next)?;
                let put = handle.put("refused", "");
                ensure!(matches!(put, Err(Error::KeyspaceDropped { .. })), "a put gave {put:?}");
            }
            Step::Sync => db.sync().map(|()| self.model.durable = latest)?,
            Step::Flush => db.flush().map(|()| self.model.durable = latest)?,
            Step::Work => {
                let before = db.stats();
                self.note_upkeep(db, db.step().map(drop))?;
                self.compacted_by.extend(
                    (db.stats().compactions > before.compactions).then_some(before.strategy),
                );
            }
            Step::Compact(None) => self.note_upkeep(db, db.compact())?,
            Step::Compact(Some(name)) => self.note_upkeep(db, find(db, name)?.compact())?,
            Step::CompactRange(name, ref range) => find(db, name)?.compact_range(range.clone())?,
            Step::Reclaim => self.note_upkeep(db, db.reclaim())?,
            Step::Collect(only, keep) | Step::Forget(only, keep) => {
                let ts = latest.saturating_sub(keep);
                for keyspace in self.model.living_at(latest) {
                    if only.is_none_or(|name| name == keyspace.name) {
                        self.model.give_up_history_before(&keyspace, ts);
                    }
                }
                match (step, only) {
                    (Step::Collect(..), None) => self.note_upkeep(db, db.gc_before(ts))?,
                    (Step::Collect(..), Some(name)) => {
                        self.note_upkeep(db, find(db, name)?.gc_before(ts))?
                    }
                    (_, None) => db.forget_before(ts)?,
                    (_, Some(name)) => find(db, name)?.forget_before(ts)?,
                }
            }
            Step::TogglePin(_, ref pin, _) if self.model.settings().pins.contains_key(pin) => {
                self.unpin(db, pin)?;
            }
            Step::TogglePin(name, ref pin, back) => {
                let keyspace = find(db, name)?;
                let ts = latest.saturating_sub(back).max(keyspace.oldest_ts());
                let past_it = db.keyspaces().into_iter().filter(|other| other.oldest_ts() > ts);
                let lacking = past_it.map(|other| self.model.identity(other.name())).collect();
                self.model.propose(|settings| settings.pin(pin, ts, lacking));
                keyspace.pin(pin, ts).map(|()| self.model.confirm_proposal())?;
            }
            Step::Retain(name, retention) => {
                let keyspace = self.model.identity(name);
                self.model.propose(|settings| settings.set_retention(keyspace, retention));
                let found = find(db, name)?;
                retention
                    .map_or_else(|| found.inherit_retention(), |it| found.set_retention(it))?;
                self.model.confirm_proposal();
            }
            _ => self.model = self.model.check(db)?,
        }
        Ok(())
    }

    fn create(&mut self, db: &Db, name: Name) -> Outcome {
        let keyspace = self.model.identity(name);
        self.model.propose(|settings| _ = settings.keyspaces.insert(keyspace, None));
        Ok(db.keyspace(name).map(|_| self.model.confirm_proposal())?)
    }

    fn unpin(&mut self, db: &Db, pin: &str) -> Outcome {
        self.model.propose(|settings| _ = settings.pins.remove(pin));
        Ok(db.unpin(pin).map(|_| self.model.confirm_proposal())?)
    }

    fn pins_with_rows_of(&self, name: Name) -> Vec<String> {
        let keyspace = self.model.identity(name);
        let pins = self.model.settings().pins_on(&keyspace);
        let with_rows = pins.filter(|&(_, ts)| !self.model.rows_at(name, ts).is_empty());
        with_rows.map(|(pin, _)| pin.clone()).collect()
    }

    /// Work that frees space may make one empty commit, to let expired values go.
    fn note_upkeep(&mut self, db: &Db, result: Result<()>) -> Outcome {
        let commit = match &result {
            Err(unknown @ Error::CommitUnknown { .. }) => Err(unknown.clone()),
            _ if db.latest_ts() > self.model.acknowledged => Ok(db.latest_ts()),
            _ => return Ok(result?),
        };
        ensure!(self.workload.expiry_commits, "it made a commit, though that is turned off");
        self.expiry_commits += 1;
        let next = State { is_sync: false, ..self.model.next_state(self.disk.now()) };
        self.note_commit(commit, next)?;
        Ok(result?)
    }

    fn note_commit(&mut self, result: Result<Timestamp>, state: State) -> Outcome {
        let is_sync = state.is_sync;
        if let Ok(ts) | Err(Error::CommitUnknown { ts, .. }) = result {
            let latest = self.model.acknowledged;
            ensure!(ts == latest + 1, "the commit after {latest} got the timestamp {ts}");
            self.model.attempt(ts, state);
            self.model.unknown = result.is_err().then_some(ts);
        }
        self.model.acknowledged = result?;
        if is_sync {
            self.model.durable = self.model.acknowledged;
        }
        Ok(())
    }
}
