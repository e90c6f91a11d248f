//! How a transaction behaves.

use std::time::Duration;

use crate::base::config::Durability;

/// What a transaction sees of others, and when its commit fails. A transaction that wrote nothing
/// always commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Each get and scan sees the latest commit. The commit never conflicts.
    ReadCommitted,
    /// Reads see the moment it began. The commit fails if another has since written a key that this
    /// one writes. Also known as repeatable read.
    #[default]
    Snapshot,
    /// As `Snapshot`, and the commit also fails if another has since written a key that this one
    /// read, or into a range as far as this one scanned it.
    Serializable,
}

/// Settings for [`Db::begin_with`](crate::Db::begin_with) and [`Db::transact`](crate::Db::transact),
/// which also take a bare [`Isolation`].
#[derive(Clone, Debug)]
#[must_use]
pub struct TransactionOptions {
    pub(super) isolation: Isolation,
    pub(super) read_only: bool,
    pub(super) lock_writes: bool,
    pub(super) lock_timeout: Option<Duration>,
    pub(super) durability: Option<Durability>,
    pub(super) max_retries: u32,
}

impl TransactionOptions {
    /// The defaults at this isolation level.
    pub fn new(isolation: Isolation) -> Self {
        Self {
            isolation,
            read_only: false,
            lock_writes: false,
            lock_timeout: None,
            durability: None,
            max_retries: 100,
        }
    }

    /// Refuses writes and exclusive locks with [`Error::ReadOnly`](crate::Error::ReadOnly).
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Locks each key exclusively as it is put or deleted. A range delete takes no locks, but like
    /// every write it waits at commit for those of others.
    pub fn lock_writes(self, lock_writes: bool) -> Self {
        Self { lock_writes, ..self }
    }

    /// Overrides [`Options::lock_timeout`](crate::Options::lock_timeout). Zero never waits.
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        Self { lock_timeout: Some(timeout), ..self }
    }

    /// Overrides the database's durability for the commit.
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability: Some(durability), ..self }
    }

    /// How often `transact` runs its closure again before it gives up. 100 by default.
    pub fn max_retries(self, max_retries: u32) -> Self {
        Self { max_retries, ..self }
    }
}

impl Default for TransactionOptions {
    fn default() -> Self {
        Self::new(Isolation::default())
    }
}

impl From<Isolation> for TransactionOptions {
    fn from(isolation: Isolation) -> Self {
        Self::new(isolation)
    }
}
