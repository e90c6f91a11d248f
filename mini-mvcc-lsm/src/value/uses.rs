//! Which value files some versions refer to.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Reference, ValueFile};
use crate::base::error::Result;

/// It keeps those files alive.
#[derive(Clone, Debug, Default)]
pub(crate) struct Uses(BTreeMap<u64, Use>);

#[derive(Clone, Debug)]
pub(crate) struct Use {
    pub file: Arc<ValueFile>,
    /// How much of it they refer to.
    pub bytes: u64,
    /// Where the last of their values ends. 0 for tables, whose files are durable throughout.
    pub end: u64,
}

impl Uses {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn add(&mut self, file: &Arc<ValueFile>, bytes: u64, end: u64) {
        let used = self.0.entry(file.number()).or_insert_with(|| Use {
            file: file.clone(),
            bytes: 0,
            end,
        });
        (used.bytes, used.end) = (used.bytes.saturating_add(bytes), used.end.max(end));
    }

    pub(crate) fn add_reference(&mut self, file: &Arc<ValueFile>, reference: &Reference) {
        self.add(file, reference.bytes, reference.end());
    }

    pub(crate) fn add_all(&mut self, other: &Self) {
        other.iter().for_each(|used| self.add(&used.file, used.bytes, used.end));
    }

    pub(crate) fn is_durable(&self) -> bool {
        self.iter().all(|used| used.file.is_durable(used.end))
    }

    /// Fails if a value that is not durable never will be.
    pub(crate) fn check_trusted(&self) -> Result<()> {
        let mut unsynced = self.iter().filter(|used| !used.file.is_durable(used.end));
        unsynced.find_map(|used| used.file.failure()).map_or(Ok(()), Err)
    }

    pub(crate) fn persist(&self) -> Result<()> {
        self.iter().try_for_each(|used| used.file.persist(used.end))
    }

    pub(crate) fn contains(&self, number: u64) -> bool {
        self.0.contains_key(&number)
    }

    pub(crate) fn file_of(&self, reference: &Reference) -> Option<&Arc<ValueFile>> {
        self.0.get(&reference.file).map(|used| &used.file)
    }

    pub(crate) fn require(&self, reference: &Reference) -> Result<&Arc<ValueFile>> {
        self.file_of(reference).ok_or_else(|| reference.unlisted())
    }

    /// By number.
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &Use> {
        self.0.values()
    }

    pub(crate) fn files(&self) -> impl DoubleEndedIterator<Item = &Arc<ValueFile>> {
        self.iter().map(|used| &used.file)
    }

    #[inline]
    pub(crate) fn bytes(&self) -> u64 {
        self.iter().fold(0, |sum, used| used.bytes.saturating_add(sum))
    }

    /// The whole size of the files.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.files().fold(0, |sum, file| file.len().saturating_add(sum))
    }
}

impl<'a> FromIterator<&'a Self> for Uses {
    fn from_iter<I: IntoIterator<Item = &'a Self>>(parts: I) -> Self {
        let mut all = Self::default();
        parts.into_iter().for_each(|part| all.add_all(part));
        all
    }
}
