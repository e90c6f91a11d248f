//! Named snapshots that survive restarts.

use std::time::SystemTime;

use crate::base::clock::from_millis;
use crate::base::error::{Error, Result};
use crate::base::key::Timestamp;
use crate::db::{Db, Keyspace};
use crate::manifest::PinRecord;

/// A named timestamp that stays readable until it is unpinned.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pin {
    /// Its name.
    pub name: String,
    /// The timestamp that it holds.
    pub ts: Timestamp,
    /// When that commit was made, if known.
    pub time: Option<SystemTime>,
}

impl Pin {
    /// Fails with [`Error::InvalidPinName`] unless [`Db::pin`] would accept `name`.
    pub fn check_name(name: &str) -> Result<()> {
        objection_to(name).map_or(Ok(()), |reason| {
            Err(Error::InvalidPinName { name: name.to_owned(), reason: reason.to_owned() })
        })
    }
}

impl Db {
    /// Keeps `ts` readable under `name`, through restarts and whatever the retention. It costs only
    /// the versions that `ts` sees. It holds every keyspace that still has that moment.
    ///
    /// A name has 1 to 255 bytes and no control characters. It may not read as a number, a time or an
    /// age, since the command line takes any of these in the same place.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = mini_mvcc_lsm::Db::open(dir.path())?;
    /// let ts = db.put("price", "10")?;
    /// db.pin("before-sale", ts)?;
    /// db.put("price", "7")?;
    /// db.compact()?;
    /// assert_eq!(db.get_at("price", ts)?.unwrap(), "10");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn pin(&self, name: impl AsRef<str>, ts: Timestamp) -> Result<()> {
        self.default.pin(name, ts)
    }

    /// Removes a pin, and returns the timestamp that it held.
    pub fn unpin(&self, name: impl AsRef<str>) -> Result<Timestamp> {
        self.engine.unpin(name.as_ref())
    }

    /// Every pin, by name.
    pub fn pins(&self) -> Vec<Pin> {
        let pin = |(name, pin): (&str, &PinRecord)| Pin {
            name: name.to_owned(),
            ts: pin.ts,
            time: pin.time.map(from_millis),
        };
        self.engine.view().manifest.pins.by_name().map(pin).collect()
    }
}

impl Keyspace {
    /// As [`Db::pin`], but it is this keyspace that must still have `ts`.
    pub fn pin(&self, name: impl AsRef<str>, ts: Timestamp) -> Result<()> {
        let name = name.as_ref();
        Pin::check_name(name)?;
        self.engine.pin(&self.state, name, ts)
    }
}

fn objection_to(name: &str) -> Option<&'static str> {
    if !(1..=255).contains(&name.len()) {
        Some("a name has 1 to 255 bytes")
    } else if name.contains(char::is_control) || name.trim() != name {
        Some("it has a control character, or a space at one end")
    } else if reads_as_a_moment(name) {
        Some("it reads as a number or a time")
    } else {
        None
    }
}

/// Whether `name` is a number, is `now`, ends in ` ago`, or is or begins as a date or a time of day.
fn reads_as_a_moment(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let is_numeric = |c: char| c.is_ascii_digit() || "+-.,:/_ ".contains(c);
    let rest = name.trim_start_matches(is_numeric);
    let digits = name[..name.len() - rest.len()].bytes().filter(u8::is_ascii_digit).count();
    let is_date_and_time = digits >= 8
        && (name[..name.len() - rest.len()].contains(':')
            || rest
                .strip_prefix('t')
                .is_some_and(|time| time.starts_with(|c: char| c.is_ascii_digit())));
    name == "now" || name.ends_with(" ago") || (digits > 0 && rest.is_empty()) || is_date_and_time
}

#[cfg(test)]
mod tests {
    use super::objection_to;

    #[test]
    fn names_that_read_as_moments_are_refused() {
        let refused = [
            "",
            "110",
            "-3",
            "1.5",
            "2026-03-01",
            "2026-03-01T09:30:00Z",
            "2026-03-01 09:30Z",
            "09:30",
            "10m ago",
            "Now",
            " a",
            "a\n",
        ];
        for name in refused {
            assert!(objection_to(name).is_some(), "{name:?}");
        }
        for name in ["v1", "1st-import", "2026-03-01-backup", "2026-q1", "chicago", "før jobben"] {
            assert_eq!(objection_to(name), None, "{name:?}");
        }
    }
}
