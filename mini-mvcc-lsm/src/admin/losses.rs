//! The report of a salvage.

use crate::base::entry::Entry;
use crate::base::error::Error;
use crate::base::key::Timestamp;
use crate::base::range::KeyRange;
use crate::table::Damage;

/// What [`Options::salvage`](crate::Options::salvage) saved and what it could not.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SalvageReport {
    /// The puts and deletes in the new database.
    pub versions: u64,
    /// Its latest timestamp.
    pub latest_ts: Timestamp,
    /// What may be missing from it. With none, it equals the original.
    pub losses: Vec<Loss>,
}

/// Writes that may be missing from a salvaged database. A read of these keys at `first_ts` or later
/// may be stale: an older value, a deleted key that is back, or a key that is absent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Loss {
    /// The name of the keyspace; `None` if it may be any.
    pub keyspace: Option<String>,
    /// The keys. Empty if no write was lost, but only commit times or bytes that hold no data.
    pub keys: KeyRange,
    /// The lowest timestamp of those writes.
    pub first_ts: Timestamp,
    /// The highest. `Timestamp::MAX` if the end of the history is missing, however long it was.
    pub last_ts: Timestamp,
    /// The damage.
    pub cause: Error,
}

impl SalvageReport {
    /// A delete takes its place, so that no older value shows through.
    pub(super) fn lose_value(&mut self, Entry { key, ts, .. }: Entry<'_>, cause: Error) {
        self.lose([Damage { keys: (key..=key).into(), min_ts: ts, max_ts: ts, cause }]);
    }

    pub(super) fn lose(&mut self, damage: impl IntoIterator<Item = Damage>) {
        let loss = |Damage { keys, min_ts, max_ts, cause }| Loss {
            keyspace: None,
            keys,
            first_ts: min_ts,
            last_ts: max_ts,
            cause,
        };
        self.losses.extend(damage.into_iter().map(loss));
    }

    pub(super) fn lose_all_keys(&mut self, min_ts: Timestamp, max_ts: Timestamp, cause: Error) {
        self.lose([Damage { keys: KeyRange::default(), min_ts, max_ts, cause }]);
    }
}
