//! Checking the values of many versions.

use std::collections::BTreeMap;

use super::{Reference, Uses};
use crate::base::entry::Entry;
use crate::base::error::{Error, Result};

/// It keeps the first problem of each file, which may hold a great many values.
#[derive(Default)]
pub(crate) struct ValueCheck(BTreeMap<u64, Error>);

impl ValueCheck {
    /// Fails only if the version itself is wrong.
    pub(crate) fn check(&mut self, entry: Entry<'_>, files: &Uses) -> Result<()> {
        if let Some(reference) = Reference::of(entry)?
            && !self.0.contains_key(&reference.file)
            && let Err(problem) = files.require(&reference)?.check(&reference)
        {
            self.0.insert(reference.file, problem);
        }
        Ok(())
    }

    pub(crate) fn problems(self) -> impl Iterator<Item = Error> {
        self.0.into_values()
    }
}
