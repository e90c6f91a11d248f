//! When commits were made.
//!
//! A mark is kept for the first commit of each millisecond. Flushed marks lie in tables of their own:
//! the key is the commit's timestamp, and the entry's timestamp field holds the time. A lookup by
//! timestamp is then a seek, and a lookup by time skips blocks by their timestamp ranges.

use std::sync::Arc;

use super::View;
use crate::base::clock::Millis;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::{Stamp, Timestamp};
use crate::base::keyspace::DEFAULT_ID;
use crate::base::range::successor;
use crate::base::source::Source;
use crate::manifest::{Manifest, PinRecord};
use crate::table::{ReadPlan, Role, Table, TableCursor, TableWriter, Tables};
use crate::util::codec::{Decoder, Encode};

/// A table of marks is not rewritten once it has this many, so no flush has much to copy.
const MOST_MERGED_MARKS: u64 = 100_000;

impl View {
    /// The time of the last commit at or below `ts`, if it is still known.
    pub(crate) fn time_of(&self, ts: Timestamp) -> Result<Option<Millis>> {
        let in_memory = |marks: &[Stamp]| {
            marks[..marks.partition_point(|mark| mark.ts <= ts)].last().map(|mark| mark.time)
        };
        if let Some(time) = self.buffers().find_map(|buffer| buffer.with_marks(in_memory)) {
            return Ok(Some(time));
        }
        let key = ts.to_be_bytes();
        let Some(table) = self.manifest.times.iter().rfind(|table| table.meta.first[..] <= key[..])
        else {
            return Ok(self.manifest.pins.at(ts).and_then(|(_, pin)| pin.time));
        };
        time_in(table, &key)
    }

    /// The time that a read by timestamp goes by: the one that its commit first had. `pin_time` stands in for one that
    /// has been collected.
    pub(crate) fn read_time(&self, ts: Timestamp, pin_time: Option<Millis>) -> Result<Millis> {
        let (key, mut time) = (ts.to_be_bytes(), self.time_of(ts)?.or(pin_time));
        for table in
            self.manifest.former_times.iter().filter(|table| key[..] <= table.meta.last[..])
        {
            time = time.max(time_in(table, &key)?);
        }
        if let Some(time) = time {
            return Ok(time);
        }
        // If salvage has lost it, a later one at least brings back no value that had expired.
        Ok(match self.first_commit_after(0)? {
            _ if ts == 0 => 0,
            Some(first) if first.previous == 0 => 0,
            Some(first) => first.time,
            None => self.manifest.flushed_time,
        })
    }

    /// The first commit known to have been made after `time`.
    pub(crate) fn first_commit_after(&self, time: Millis) -> Result<Option<Stamp>> {
        if let Some(table) = self.manifest.times.iter().find(|table| table.meta.max_ts > time) {
            let mut cursor =
                TableCursor::new(table.clone(), ReadPlan { after: time, ..ReadPlan::CACHED });
            cursor.seek_first()?;
            while cursor.entry().is_some_and(|entry| entry.ts <= time) {
                cursor.next()?;
            }
            return cursor.entry().map(|entry| decode(entry, table)).transpose();
        }
        let in_memory =
            |marks: &[Stamp]| marks.get(marks.partition_point(|mark| mark.time <= time)).copied();
        Ok(self.buffers().rev().find_map(|buffer| buffer.with_marks(in_memory)))
    }
}

/// The time of the last mark at or below `key`.
fn time_in(table: &Arc<Table>, key: &[u8]) -> Result<Option<Millis>> {
    let mut cursor = TableCursor::new(table.clone(), ReadPlan::CACHED);
    cursor.seek_before(Some(&successor(key)))?;
    Ok(cursor.entry().map(|entry| entry.ts))
}

/// Adds newer marks to `times`. Tables of similar size are merged on the way, so there are few, and
/// the merged one starts with the last mark at or below `oldest_ts`.
pub(crate) fn append_times(
    times: &mut Vec<Arc<Table>>,
    marks: &[Stamp],
    oldest_ts: Timestamp,
    tables: &Tables,
) -> Result<()> {
    if marks.is_empty() {
        return Ok(());
    }
    let mut marks = marks.to_vec();
    let is_similar = |table: &Table, marks: &[Stamp]| {
        table.meta.versions <= (2 * marks.len() as u64).clamp(1024, MOST_MERGED_MARKS)
            && table.can_be_merged()
    };
    while marks[0].ts > oldest_ts
        && let Some(table) = times.pop_if(|table| is_similar(table, &marks))
    {
        marks.splice(..0, read_marks(&table)?);
    }
    let first_needed = marks.partition_point(|mark| mark.ts <= oldest_ts).saturating_sub(1);
    times.extend(write_marks(&marks[first_needed..], Role::Times, tables)?);
    drop_old_times(times, oldest_ts);
    Ok(())
}

/// Dates every flushed commit that was made after `now` at `now`.
pub(crate) fn redate(manifest: &mut Manifest, now: Millis, tables: &Tables) -> Result<()> {
    if manifest.has_deadlines() {
        keep_former_times(manifest, now, tables)?;
    }
    if let Some(first) = manifest.times.iter().position(|table| table.meta.max_ts > now) {
        let mut marks = read_marks(&manifest.times[first])?;
        // The first mark in the future comes to stand for all of them.
        marks.truncate(marks.partition_point(|mark| mark.time <= now) + 1);
        marks.iter_mut().for_each(|mark| mark.time = mark.time.min(now));
        manifest.times.splice(first.., write_marks(&marks, Role::Times, tables)?);
    }
    manifest.redatings = manifest.redatings.wrapping_add(1);
    for (name, pin) in manifest.pins.clone().by_name().filter(|(_, pin)| pin.time > Some(now)) {
        manifest.pins.insert(name, PinRecord { time: Some(now), ..pin.clone() });
    }
    manifest.flushed_time = manifest.flushed_time.min(now);
    manifest.reached_time = manifest.reached_time.min(now);
    Ok(())
}

/// Copies the times that lie after `now`.
fn keep_former_times(manifest: &mut Manifest, now: Millis, tables: &Tables) -> Result<()> {
    let mark = |ts, time| Stamp { ts, previous: ts, time };
    let mut end = manifest.flushed_ts;
    for table in manifest.times.iter().rev().take_while(|table| table.meta.max_ts > now) {
        let mut marks = read_marks(table)?;
        let start = marks.first().map_or(0, |first| first.ts);
        marks.retain(|mark| mark.time > now);
        marks.extend(marks.last().filter(|last| last.ts < end).map(|last| mark(end, last.time)));
        manifest.former_times.extend(write_marks(&marks, Role::FormerTimes, tables)?);
        end = start.saturating_sub(1);
    }
    for (_, pin) in manifest.pins.by_name().filter(|(_, pin)| pin.ts <= end) {
        let marks =
            Vec::from_iter(pin.time.filter(|&time| time > now).map(|time| mark(pin.ts, time)));
        if !marks.is_empty() {
            manifest.former_times.extend(write_marks(&marks, Role::FormerTimes, tables)?);
        }
    }
    Ok(())
}

fn read_marks(table: &Arc<Table>) -> Result<Vec<Stamp>> {
    let (mut marks, mut cursor) = (Vec::new(), TableCursor::new(table.clone(), ReadPlan::UNCACHED));
    cursor.seek_first()?;
    while let Some(entry) = cursor.entry() {
        marks.push(decode(entry, table)?);
        cursor.next()?;
    }
    Ok(marks)
}

fn write_marks(marks: &[Stamp], role: Role, tables: &Tables) -> Result<Option<Arc<Table>>> {
    let mut table = TableWriter::create(tables, role, DEFAULT_ID)?;
    let mut value = Vec::new();
    for mark in marks {
        value.clear();
        value.put_varint(mark.ts - mark.previous);
        table.add(Entry::new(&mark.ts.to_be_bytes(), mark.time, Some(&value)))?;
    }
    table.finish()
}

/// Drops the tables that lie wholly before the last mark at or below `oldest_ts`.
pub(crate) fn drop_old_times(times: &mut Vec<Arc<Table>>, oldest_ts: Timestamp) {
    let starting_at_or_below =
        times.partition_point(|table| table.meta.first[..] <= oldest_ts.to_be_bytes()[..]);
    times.drain(..starting_at_or_below.saturating_sub(1));
}

fn decode(entry: Entry<'_>, table: &Table) -> Result<Stamp> {
    let decode = || {
        let ts = u64::from_be_bytes(Decoder(entry.key).array()?);
        Ok(Stamp {
            ts,
            previous: ts.saturating_sub(Decoder(entry.value).varint()?),
            time: entry.ts,
        })
    };
    decode().map_err(|error: crate::util::codec::DecodeError| error.at(&table.file.path(), 0))
}
