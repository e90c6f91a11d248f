//! What a commit consists of.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Writes;
use crate::base::error::Result;
use crate::base::keyspace::KeyspaceId;
use crate::base::message::Message;
use crate::table::Table;
use crate::value::{Uses, ValueFiles, ValueLog};

#[derive(Clone, Copy)]
pub(crate) enum Payload<'a> {
    Writes(&'a WriteSet),
    /// Finished runs, to be ingested: by keyspace, and then by key. The commit's message goes with them.
    Tables(&'a [Arc<Table>], Option<&'a Message>),
}

impl<'a> Payload<'a> {
    /// The keyspaces that it writes to or drops, some perhaps twice.
    #[inline]
    pub(crate) fn keyspaces(self) -> impl Iterator<Item = KeyspaceId> + 'a {
        let (parts, dropped, tables) = match self {
            Self::Writes(writes) => (&writes.parts[..], writes.dropped, &[][..]),
            Self::Tables(tables, _) => (&[][..], None, tables),
        };
        let ingested = tables.iter().map(|table| table.meta.keyspace);
        parts.iter().map(|(id, _)| *id).chain(dropped).chain(ingested)
    }
}

/// A commit that goes through the log.
#[derive(Default)]
pub(crate) struct WriteSet {
    /// By keyspace. None is empty.
    pub parts: SmallVec<[(KeyspaceId, Writes); 1]>,
    /// The keyspace that it drops.
    pub dropped: Option<KeyspaceId>,
    pub message: Option<Message>,
    /// What its batch counted towards the limit of a commit.
    pub size: usize,
}

impl WriteSet {
    /// Whether it puts or deletes `key` by name.
    pub(crate) fn names(&self, keyspace: KeyspaceId, key: &[u8]) -> bool {
        let found = self.parts.binary_search_by_key(&keyspace, |(id, _)| *id);
        found.is_ok_and(|index| self.parts[index].1.names(key))
    }

    /// How many puts and deletes it has.
    pub(crate) fn points(&self) -> usize {
        self.parts.iter().map(|(_, writes)| writes.entries(0).len()).sum()
    }

    pub(crate) fn point_bytes(&self) -> usize {
        self.parts.iter().map(|(_, writes)| writes.point_bytes()).sum()
    }

    #[inline]
    pub(crate) fn has_updates(&self) -> bool {
        self.parts.iter().any(|(_, writes)| !writes.updates.is_empty())
    }

    #[inline]
    pub(crate) fn has_lifetimes(&self) -> bool {
        self.parts.iter().any(|(_, writes)| writes.has_lifetimes)
    }

    #[inline]
    pub(crate) fn has_value_of(&self, bytes: usize) -> bool {
        self.parts.iter().any(|(_, writes)| writes.has_value_of(bytes))
    }

    /// What each part refers to.
    #[inline]
    pub(crate) fn values(&self) -> impl Iterator<Item = &Uses> {
        self.parts.iter().map(|(_, writes)| &writes.values).filter(|values| !values.is_empty())
    }

    /// Writes its large values to `log`, and returns the commit that refers to them.
    pub(crate) fn separated(&self, log: &ValueLog) -> Result<Self> {
        let separate = |(id, writes): &(KeyspaceId, Writes)| {
            Ok((*id, writes.separated(log.threshold, |value| log.append(value))?))
        };
        let parts = self.parts.iter().map(separate).collect::<Result<_>>()?;
        Ok(Self { parts, message: self.message.clone(), ..*self })
    }

    /// Has a commit that was read from a log hold the files that it refers to.
    pub(crate) fn attach(&mut self, files: &ValueFiles, is_durable: bool) -> Result<()> {
        for (_, writes) in &mut self.parts {
            let mut values = Uses::default();
            for reference in writes.references() {
                let reference = reference?;
                let file = files.get(reference.file);
                file.extend(reference.end(), is_durable);
                values.add_reference(&file, &reference);
            }
            writes.values = values;
        }
        Ok(())
    }

    pub(crate) fn has_ranges(&self) -> bool {
        self.parts.iter().any(|(_, writes)| !writes.ranges.is_empty())
    }
}
