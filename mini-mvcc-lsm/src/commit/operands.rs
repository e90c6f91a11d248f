//! Turning a commit's `add`s and `append`s into puts, and its lifetimes into deadlines.
//!
//! The stored values that they start from are found before the write lock is taken. Under it, only the
//! memtables are searched for later ones. A large result is also worked out and written ahead, and used
//! if what it started from is still the latest. So no other writer waits for the disk.

use std::cell::Cell;
use std::sync::Arc;

use crate::base::clock::Millis;
use crate::base::deadline::{Deadline, is_unexpired};
use crate::base::entry::{Content, Entry, Put, Stored};
use crate::base::error::{Limit, Result};
use crate::base::key::Timestamp;
use crate::base::keyspace::KeyspaceId;
use crate::batch::{Course, Operation, Update, WriteSet, Writes, apply, parse_number};
use crate::tree::View;
use crate::value::{Reference, Uses, ValueFile, ValueLog};

pub(super) struct Operands<'a> {
    writes: &'a WriteSet,
    log: &'a ValueLog,
    /// One for each update, in order.
    operands: Vec<Operand<'a>>,
    as_of: Timestamp,
}

type ValuePlace = (Arc<ValueFile>, Reference);

struct Operand<'a> {
    keyspace: KeyspaceId,
    update: &'a Update,
    /// Its key, and what the commit itself has written there before.
    own: Entry<'a>,
    /// The stored put as of the last catching up, and where its value lies if that is large.
    stored: Option<(Stored, Option<ValuePlace>)>,
    large: Option<LargeResult>,
}

struct LargeResult {
    /// What it holds for.
    restart: Option<usize>,
    file: Arc<ValueFile>,
    reference: Reference,
    number: Option<i64>,
}

impl<'a> Operands<'a> {
    pub(super) fn new(writes: &'a WriteSet, log: &'a ValueLog) -> Self {
        let operands = writes.parts.iter().flat_map(|(keyspace, writes)| {
            let operand = |update| Operand {
                keyspace: *keyspace,
                update,
                own: writes.base_of(update),
                stored: None,
                large: None,
            };
            writes.updates.iter().map(operand)
        });
        Self { writes, log, operands: operands.collect(), as_of: 0 }
    }

    /// Takes in the writes up to `ts`, which `view` must have. None since the last call may have been
    /// collected.
    pub(super) fn catch_up(&mut self, view: &View, ts: Timestamp) -> Result<()> {
        if ts <= self.as_of {
            return Ok(());
        }
        for operand in self.operands.iter_mut().filter(|operand| operand.update.needs_stored) {
            if let Some(tree) = view.tree(operand.keyspace)
                && let Some(newer) = tree.get_if_written(operand.own.key, self.as_of, ts)?
            {
                let reference =
                    newer.as_ref().map(|put| Reference::of(put.entry())).transpose()?.flatten();
                let place = reference
                    .map(|reference| tree.value_file(&reference).map(|file| (file, reference)));
                (operand.stored, operand.large) = (newer.zip(Some(place.transpose()?)), None);
            }
        }
        self.as_of = ts;
        Ok(())
    }

    pub(super) fn is_new(&self) -> bool {
        self.as_of == 0
    }

    /// Whether all writes that it has yet to take in are in the memtables.
    pub(super) fn can_catch_up_in_memory(&self, view: &View) -> bool {
        view.manifest.flushed_ts <= self.as_of
    }

    /// Whether a large result has yet to be worked out.
    pub(super) fn needs_disk(&self) -> bool {
        self.operands
            .iter()
            .any(|operand| operand.large.is_none() && operand.may_be_large(self.log.threshold))
    }

    /// Writes the large results of a commit at about `time`, and returns where they lie.
    pub(super) fn write_large(&mut self, view: &View, time: Millis) -> Result<Uses> {
        let mut written = Uses::default();
        for operand in
            self.operands.iter_mut().filter(|operand| operand.may_be_large(self.log.threshold))
        {
            let LargeResult { file, reference, .. } = operand.large_result(view, time, self.log)?;
            written.add_reference(file, reference);
        }
        Ok(written)
    }

    /// The commit as it is to be stored at `time`. The result of the last update is left in `sum`.
    pub(super) fn resolve(
        self,
        view: &View,
        time: Millis,
        sum: Option<&Cell<i64>>,
    ) -> Result<WriteSet> {
        let mut resolved = WriteSet { message: self.writes.message.clone(), ..WriteSet::default() };
        let mut operands = self.operands.into_iter();
        let mut size = self.writes.size;
        let mut put_result = |out: &mut Writes| {
            let Some(mut operand) = operands.next() else { return Ok(()) };
            size += operand.stored.as_ref().map_or(0, |(put, _)| put.value.len());
            Limit::Batch.check(size)?;
            let key = operand.own.key;
            let number = if operand.may_be_large(self.log.threshold) {
                let deadline = operand.course(time)?.deadline.map(Deadline);
                let result = operand.large_result(view, time, self.log)?;
                match result.reference.bytes {
                    // It would share its place, and so its entry in the cache, with the next value.
                    0 => out.push(key, Content::put(&[], deadline)),
                    _ => out.push_reference(key, deadline, &result.file, &result.reference),
                }
                result.number
            } else {
                let put = operand.work_out(view, time)?;
                out.push(key, put.content());
                sum.and_then(|_| parse_number(&put.value))
            };
            sum.zip(number).into_iter().for_each(|(sum, number)| sum.set(number));
            Ok(())
        };
        for (keyspace, writes) in &self.writes.parts {
            resolved.parts.push((*keyspace, writes.resolved(time, &mut put_result)?));
        }
        Ok(resolved)
    }
}

impl Operand<'_> {
    fn base(&self) -> Option<Entry<'_>> {
        let stored = self.stored.as_ref().map(|(put, _)| put.entry());
        stored.or(Some(self.own).filter(|own| !own.kind.is_tombstone()))
    }

    fn may_be_large(&self, threshold: usize) -> bool {
        let appended: usize = self.update.operations.iter().map(Operation::appended_bytes).sum();
        let base = self.base();
        base.is_some_and(|base| base.kind.is_reference())
            || base.map_or(0, |base| base.payload().len()) + appended >= threshold
    }

    /// The deadline of what it starts from, if it starts from anything.
    fn base_deadline(&self, time: Millis) -> Result<Option<Option<Millis>>> {
        let resolve =
            |base: Entry<'_>| base.deadline().map(|raw| Deadline(raw).resolve(time)).transpose();
        self.base().map(resolve).transpose()
    }

    fn course(&self, time: Millis) -> Result<Course> {
        Course::of(&self.update.operations, self.base_deadline(time)?, time)
    }

    fn work_out(&self, view: &View, time: Millis) -> Result<Put> {
        let deadline = self.base_deadline(time)?.filter(|&deadline| is_unexpired(deadline, time));
        let read = |(base, deadline): (Entry<'_>, _)| {
            let value = match self.stored.as_ref().and_then(|(_, place)| place.as_ref()) {
                Some((file, reference)) => file.read(reference, false)?,
                None => base.payload().to_vec().into(),
            };
            Ok(Put { ts: base.ts, deadline, value })
        };
        let before = self.base().zip(deadline).map(read).transpose()?;
        let name = view.tree(self.keyspace).map_or("", |tree| &tree.keyspace.name);
        apply(&self.update.operations, before, time, (name, self.own.key))
    }

    /// The one that was written before, unless something has expired since.
    fn large_result(&mut self, view: &View, time: Millis, log: &ValueLog) -> Result<&LargeResult> {
        let restart = self.course(time)?.restart;
        let result = match self.large.take().filter(|result| result.restart == restart) {
            Some(result) => result,
            None => {
                let value = self.work_out(view, time)?.value;
                let (file, reference) = log.append(&value)?;
                LargeResult { restart, file, reference, number: parse_number(&value) }
            }
        };
        Ok(self.large.insert(result))
    }
}
