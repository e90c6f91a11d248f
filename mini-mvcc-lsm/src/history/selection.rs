//! Naming several keyspaces in one call.

use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::keyspace::KeyspaceState;
use crate::base::range::KeyRange;
use crate::db::Keyspace;
use crate::engine::Engine;

/// A range of keys in a keyspace. It is made from `&keyspace` for all keys, or from
/// `(&keyspace, range)`. A call that takes a list of these accepts each keyspace only once.
#[derive(Clone, Debug)]
pub struct KeyspaceRange {
    pub(super) keyspace: Arc<KeyspaceState>,
    pub(super) range: KeyRange,
}

impl<R: Into<KeyRange>> From<(&Keyspace, R)> for KeyspaceRange {
    fn from((keyspace, range): (&Keyspace, R)) -> Self {
        Self { keyspace: keyspace.state.clone(), range: range.into() }
    }
}

impl From<&Keyspace> for KeyspaceRange {
    fn from(keyspace: &Keyspace) -> Self {
        (keyspace, ..).into()
    }
}

/// Sorts them by name, and fails unless each is a different, living keyspace of `engine`.
pub(super) fn select(
    engine: &Engine,
    parts: impl IntoIterator<Item = impl Into<KeyspaceRange>>,
) -> Result<Vec<KeyspaceRange>> {
    let mut parts: Vec<KeyspaceRange> = parts.into_iter().map(Into::into).collect();
    parts.iter().try_for_each(|part| engine.check_keyspace(&part.keyspace))?;
    parts.sort_by(|a, b| a.keyspace.name.cmp(&b.keyspace.name));
    match parts.windows(2).find(|pair| pair[0].keyspace.id == pair[1].keyspace.id) {
        Some(pair) => Err(Error::InvalidOption {
            reason: format!("the keyspace {:?} is named twice", pair[0].keyspace.name),
        }),
        None => Ok(parts),
    }
}
