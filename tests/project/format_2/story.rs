//! The commits that the fixtures hold. Stored files depend on this, so it must never change.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mini_mvcc_lsm::{Expiry, Retention, Timestamp};

pub use crate::story::ts;

/// The fixtures end with this commit.
pub const STORED: u64 = 60;
/// The tests write the commits after [`STORED`] and up to this one on top of them, a day later.
pub const LAST: u64 = 64;
pub const INGESTS: [u64; 2] = [20, 48];
/// The commits that drop a keyspace. `scratch` is created again, and `temporary` is not.
pub const DROPS: [(u64, &str); 2] = [(25, "scratch"), (57, "temporary")];
/// This pin is made at once, so it holds every keyspace of that time.
pub const EARLY_PIN: (&str, u64) = ("early", 8);
/// This pin is made when `cache` has already lost its commit.
pub const LATE_PIN: (&str, u64) = ("late", 28);

pub const RETENTION: Retention = Retention::Timestamps(1000);
const PICTURES: &str = "bilder/høst";
const CENTURIES: Duration = Duration::from_secs(1 << 33);

/// A keyspace that is there at the end of the story.
pub struct Survivor {
    pub name: &'static str,
    pub own_retention: Option<Retention>,
    /// The commit that its history was given up to.
    pub floor: u64,
    /// The pinned commits below its floor that it can read.
    pub pinned: &'static [u64],
}

/// By name.
pub const SURVIVORS: [Survivor; 5] = [
    Survivor {
        name: PICTURES,
        own_retention: Some(Retention::Age(CENTURIES)),
        floor: 32,
        pinned: &[EARLY_PIN.1, LATE_PIN.1],
    },
    Survivor {
        name: "cache",
        own_retention: Some(Retention::None),
        floor: 40,
        pinned: &[EARLY_PIN.1],
    },
    Survivor { name: "default", own_retention: None, floor: 15, pinned: &[EARLY_PIN.1] },
    Survivor { name: "ledger", own_retention: Some(Retention::Forever), floor: 0, pinned: &[] },
    Survivor { name: "scratch", own_retention: None, floor: DROPS[0].0, pinned: &[] },
];

pub enum Write {
    Put(String, Vec<u8>, Option<Expiry>),
    Delete(String),
    DeleteRange(String, String),
    Add(String, i64, Option<Expiry>),
    Append(String, Vec<u8>),
}

pub fn time(commit: u64) -> SystemTime {
    let day = if commit > STORED { 86_400_000 } else { 0 };
    UNIX_EPOCH + Duration::from_millis(1_700_000_000_000 + commit * 1001 + day)
}

pub fn message(commit: u64) -> Option<String> {
    (commit % 3 != 2 || INGESTS.contains(&commit)).then(|| format!("endring {commit} av Åse"))
}

pub fn dropped_by(commit: u64) -> Option<&'static str> {
    DROPS.iter().find(|drop| drop.0 == commit).map(|drop| drop.1)
}

/// What a commit writes into each keyspace. Range deletes come first, and then each key once, in order.
pub fn writes(commit: u64) -> Vec<(&'static str, Vec<Write>)> {
    if dropped_by(commit).is_some() {
        return Vec::new();
    }
    let note = || vec![Write::Put(format!("note/{}", commit % 7), noise(commit, 9), None)];
    let mut parts = vec![
        ("default", default(commit)),
        ("ledger", ledger(commit)),
        ("cache", cache(commit)),
        (PICTURES, pictures(commit)),
    ];
    // No pin may hold rows of a keyspace that is dropped.
    if commit > EARLY_PIN.1 && commit.is_multiple_of(2) {
        parts.push(("scratch", note()));
    }
    if (47..DROPS[1].0).contains(&commit) {
        parts.push(("temporary", note()));
    }
    if INGESTS.contains(&commit) {
        for (_, writes) in &mut parts {
            writes.retain(|write| matches!(write, Write::Put(..) | Write::Delete(_)));
        }
    }
    parts
}

/// Few keys with many versions, and every kind of write.
fn default(commit: u64) -> Vec<Write> {
    let key = |n: u64| format!("key/{n:02}");
    let mut writes = Vec::new();
    if commit.is_multiple_of(9) {
        writes.push(Write::DeleteRange(key(commit % 20), key(commit % 20 + 9)));
    }
    writes.push(Write::Add("count".into(), 30 - commit as i64, None));
    writes.push(Write::Append("diary".into(), vec![b'a' + (commit % 26) as u8]));
    writes.extend((0..5).map(|i| match (key(i * 8 + commit * 3 % 8), commit + i) {
        (key, n) if n.is_multiple_of(7) => Write::Delete(key),
        (key, n) => Write::Put(key, noise(n, n % 6 * 12), expiry(commit, n)),
    }));
    writes.push(Write::Add("rate".into(), 1, after_seconds(5)));
    writes
}

/// Many keys with one version each, which make a long run.
fn ledger(commit: u64) -> Vec<Write> {
    let entry = |i| Write::Put(format!("{i:02}/{commit:02}"), noise(commit * 16 + i, 80), None);
    (0..16).map(entry).collect()
}

/// Its first values last, so that expired ones have something pinned to hide.
fn cache(commit: u64) -> Vec<Write> {
    let expiry = if commit <= EARLY_PIN.1 { None } else { after_seconds(3) };
    vec![Write::Put(format!("session/{}", commit % 12), noise(commit, 20), expiry)]
}

/// Large values, of which some compress. One is stored in two pieces.
fn pictures(commit: u64) -> Vec<Write> {
    let key = format!("picture/{}", commit % 3);
    match commit {
        37 => vec![Write::Put("poster".into(), noise(commit, 11).repeat(100_000), None)],
        39 | 55 => vec![Write::DeleteRange("picture/2".into(), "q".into())],
        _ if commit % 8 == 2 => vec![Write::Put(key, noise(commit, 4200), None)],
        _ if commit.is_multiple_of(4) => {
            vec![Write::Put(key, noise(commit, 50).repeat(100), expiry(commit, commit / 4))]
        }
        _ => Vec::new(),
    }
}

/// None, or a deadline that passes during the story, after it, or in the year 9000.
fn expiry(commit: u64, choice: u64) -> Option<Expiry> {
    match choice % 5 {
        0 => after_seconds(4),
        1 => Some(Expiry::At(time(commit + 2))),
        2 => after_seconds(600),
        3 => Some(Expiry::At(UNIX_EPOCH + Duration::from_secs(221_845_392_000))),
        _ => None,
    }
}

fn after_seconds(seconds: u64) -> Option<Expiry> {
    Some(Expiry::After(Duration::from_secs(seconds)))
}

/// Bytes that do not compress. A crate's generator might change.
fn noise(seed: u64, len: u64) -> Vec<u8> {
    let step = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    let states = std::iter::successors(Some(seed), step).skip(2);
    states.take(len as usize).map(|state| (state >> 56) as u8).collect()
}

/// The last commit at or below a timestamp, or 0.
pub fn commit_at(timestamp: Timestamp) -> u64 {
    (0..=LAST).rfind(|&commit| ts(commit) <= timestamp).unwrap_or(0)
}
