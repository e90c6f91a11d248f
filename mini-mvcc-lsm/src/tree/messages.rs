//! The messages of commits.
//!
//! Flushed ones lie in tables of their own, each under its commit's timestamp as the key.

use std::sync::Arc;

use super::View;
use crate::base::entry::Entry;
use crate::base::error::Result;
use crate::base::key::Timestamp;
use crate::base::keyspace::DEFAULT_ID;
use crate::base::message::Message;
use crate::manifest::Manifest;
use crate::table::{Role, Table, TableWriter, Tables};
use crate::util::codec::Decoder;
use crate::util::filter::HashedKey;

/// A table with so few is merged with any number of newer messages.
const FEW_MESSAGES: u64 = 64;
/// A flush merges tables of about this much text at most.
const MOST_MERGED_BYTES: u64 = 4 << 20;

impl View {
    /// The message of the commit at `ts`, whose history must still be kept.
    pub(crate) fn message_of(&self, ts: Timestamp) -> Result<Option<Message>> {
        if let Some(message) = self.buffers().find_map(|buffer| buffer.message_of(ts)) {
            return Ok(Some(message));
        }
        let tables = &self.manifest.messages;
        let first = tables.get(tables.partition_point(|table| table.meta.max_ts < ts));
        let Some(table) = first.filter(|table| table.meta.min_ts <= ts) else { return Ok(None) };
        let read = |entry: Entry<'_>| decode(entry, table);
        table.get(&HashedKey::new(&ts.to_be_bytes()), ts, read)?.transpose()
    }
}

/// Adds newer messages to the manifest. Tables of similar size are merged on the way, so there are few.
pub(crate) fn append_messages(
    manifest: &mut Manifest,
    messages: &[(Timestamp, Message)],
    tables: &Tables,
) -> Result<()> {
    let floor = manifest.times_floor;
    let messages = &messages[messages.partition_point(|(ts, _)| *ts <= floor)..];
    if messages.is_empty() {
        return Ok(());
    }
    let mut count = messages.len() as u64;
    // Tables are compressed, so their size says little of the work.
    let mean_bytes = messages.iter().map(|(_, text)| text.len() as u64 + 16).sum::<u64>() / count;
    let mut allowance = MOST_MERGED_BYTES;
    let is_similar = |table: &&Arc<Table>| {
        let (is_small, bytes) = (
            table.meta.versions <= FEW_MESSAGES.max(count.saturating_mul(2)),
            table.meta.size.max(table.meta.versions.saturating_mul(mean_bytes)),
        );
        (count, allowance) =
            (count.saturating_add(table.meta.versions), allowance.saturating_sub(bytes));
        is_small && allowance > 0 && table.can_be_merged()
    };
    let similar = manifest.messages.iter().rev().take_while(is_similar).count();
    let merged = manifest.messages.split_off(manifest.messages.len() - similar);

    let mut writer = TableWriter::create(tables, Role::Messages, DEFAULT_ID)?;
    for table in merged {
        let damage =
            table.walk(|entry, _| if entry.ts > floor { writer.add(entry) } else { Ok(()) })?;
        damage.into_iter().next().map_or(Ok(()), |damage| Err(damage.cause))?;
    }
    for (ts, text) in messages {
        writer.add(Entry::new(&ts.to_be_bytes(), *ts, Some(text.as_bytes())))?;
    }
    manifest.messages.extend(writer.finish()?);
    Ok(())
}

/// Drops the tables whose commits are all at or below the floor.
pub(crate) fn drop_old_messages(manifest: &mut Manifest) {
    manifest.messages.retain(|table| table.meta.max_ts > manifest.times_floor);
}

fn decode(entry: Entry<'_>, table: &Table) -> Result<Message> {
    Decoder(entry.value).text().map(Message::from).map_err(|error| error.at(&table.file.path(), 0))
}
