//! Reading every byte of a table, and going on past damage.

use super::Table;
use super::block::BlockCursor;
use super::index::{Segment, TsRange};
use super::root::MAGIC;
use crate::base::entry::Entry;
use crate::base::error::{Error, Result};
use crate::base::key::{Position, Timestamp, compare_positions};
use crate::base::range::KeyRange;
use crate::util::codec::{Decoded, ensure};
use crate::util::filter::HashedKey;
use crate::value::ValueCheck;

/// A part of a table that could not be read.
pub(crate) struct Damage {
    /// Empty if no version is affected.
    pub keys: KeyRange,
    pub min_ts: Timestamp,
    pub max_ts: Timestamp,
    pub cause: Error,
}

impl Table {
    /// Everything that is wrong with the table, and with the values that it refers to.
    pub(crate) fn check(&self) -> Vec<Error> {
        let mut values = ValueCheck::default();
        match self.walk(|entry, _| values.check(entry, &self.values)) {
            Ok(damage) => {
                damage.into_iter().map(|damage| damage.cause).chain(values.problems()).collect()
            }
            Err(error) => vec![error],
        }
    }

    /// Whether a flush may merge it. A damaged table stays as it is, or it would stop every flush.
    pub(crate) fn can_be_merged(&self) -> bool {
        let problem = self.check().into_iter().next();
        problem.inspect(|error| tracing::warn!(%error, "a table cannot be merged")).is_none()
    }

    /// Visits the versions of every sound block in order, those of history with their end, and lists the rest. Fails only if `visit`
    /// does.
    pub(crate) fn walk(
        &self,
        mut visit: impl FnMut(Entry<'_>, Option<Timestamp>) -> Result<()>,
    ) -> Result<Vec<Damage>> {
        let whole = TsRange { min: self.meta.min_ts, max: self.meta.max_ts };
        let damage = |after: Option<Position<'_>>, last: &[u8], times: TsRange, cause| {
            let times = if self.meta.ingested { whole } else { times };
            let keys = KeyRange::from(after.map_or(&self.meta.first[..], |after| after.0)..=last);
            Damage { keys, min_ts: times.min, max_ts: times.max, cause }
        };
        let harmless = |cause| Damage { keys: KeyRange::from(""..""), min_ts: 0, max_ts: 0, cause };
        let root = match self.root() {
            Ok(root) => root,
            Err(cause) => return Ok(vec![damage(None, &self.meta.last, whole, cause)]),
        };
        let mut found: Vec<_> = self.check_ends().err().map(harmless).into_iter().collect();
        for frame in root.commits.iter().flat_map(|index| &index.frames) {
            found.extend(self.read_commits(frame, |_, _| ()).err().map(harmless));
        }
        let mut versions = 0;
        for (i, slot) in root.segments.slots.iter().enumerate() {
            let before = i.checked_sub(1).map(|i| root.segments.last_of(i));
            let segment = match self.segment(slot.extent, false) {
                Ok(segment) => segment,
                Err(cause) => {
                    found.push(damage(before, root.segments.last_of(i).0, slot.times, cause));
                    continue;
                }
            };
            for (j, slot) in segment.blocks.slots.iter().enumerate() {
                let before = j.checked_sub(1).map(|j| segment.blocks.last_of(j)).or(before);
                let error = |error| self.locate(error, slot.extent);
                let sound = self.block(slot.extent).and_then(|mut block| {
                    check_block(&mut block, &segment, j, before).map_err(error)?;
                    Ok(block)
                });
                match sound {
                    Ok(mut block) => loop {
                        visit(self.entry_of(&block), self.until_of(&block))?;
                        versions += 1;
                        if !block.next().map_err(error)? {
                            break;
                        }
                    },
                    Err(cause) => {
                        found.push(damage(before, segment.blocks.last_of(j).0, slot.times, cause))
                    }
                }
            }
        }
        if found.is_empty() && versions != self.meta.versions {
            let cause = Error::corruption(
                &self.file.path(),
                root.offset,
                "the table holds another number of versions than it says",
            );
            found.push(damage(None, &self.meta.last, whole, cause));
        }
        Ok(found)
    }

    /// Checks the only bytes that no frame covers: the first, and any after the footer.
    fn check_ends(&self) -> Result<()> {
        let file = self.file.handle()?;
        let mut magic = [0; MAGIC.len()];
        file.read_exact(&mut magic, 0)?;
        ensure(magic == MAGIC, "the magic number is wrong")
            .map_err(|error| error.at(file.path(), 0))?;
        ensure(file.size()? == self.meta.size, "the file goes on past its end")
            .map_err(|error| error.at(file.path(), self.meta.size))
    }
}

/// Checks a block against its segment, and leaves the cursor on its first entry.
fn check_block(
    block: &mut BlockCursor,
    segment: &Segment,
    number: usize,
    before: Option<Position<'_>>,
) -> Decoded<()> {
    let mut previous = before.map(|(key, ts)| (key.to_vec(), ts));
    let mut times = TsRange::EMPTY;
    block.seek_first()?;
    loop {
        let (key, ts) = block.position();
        let in_order = previous.as_ref().is_none_or(|(other, other_ts)| {
            compare_positions((other, *other_ts), (key, ts)).is_lt()
        });
        ensure(in_order, "versions are out of order")?;
        ensure(
            segment.filter.may_contain(&HashedKey::new(key)),
            "a key is missing from its filter",
        )?;
        ensure(block.entry().is_well_formed(), "a deadline is cut short or is no time")?;
        times.include(ts);
        previous = Some((key.to_vec(), ts));
        if !block.next()? {
            break;
        }
    }
    let as_indexed = block.position() == segment.blocks.last_of(number)
        && times == segment.blocks.slots[number].times;
    ensure(as_indexed, "a block is not what its index says")?;
    block.seek_first()
}
