//! Constants, defaults, and the numbers that `as` gives for enums without fields.

use mini_mvcc_lsm::{
    ConflictKind, Durability, Isolation, KeyRange, Limit, LockMode, MAX_BATCH_BYTES, MAX_KEY_BYTES,
    MAX_VALUE_BYTES, ReaderKind, Retention, Strategy,
};

#[test]
fn limits_keep_their_values() {
    const LIMITS: [usize; 3] = [MAX_KEY_BYTES, MAX_VALUE_BYTES, MAX_BATCH_BYTES];
    assert_eq!(LIMITS, [65_535, 256 << 20, 1 << 30]);
    assert_eq!([Limit::Key, Limit::Value, Limit::Batch].map(Limit::bytes), LIMITS);
}

#[test]
fn defaults_keep_their_meaning() {
    assert_eq!(Durability::default(), Durability::Sync);
    assert_eq!(Isolation::default(), Isolation::Snapshot);
    assert_eq!(Retention::default(), Retention::None);
    assert_eq!(Strategy::default(), Strategy::Leveled);
    assert_eq!(KeyRange::default(), KeyRange::from(..));
}

#[test]
fn variants_without_fields_keep_their_numbers() {
    assert_eq!([ConflictKind::Write, ConflictKind::Read].map(|v| v as u8), [0, 1]);
    assert_eq!([Durability::Sync, Durability::Buffered].map(|v| v as u8), [0, 1]);
    assert_eq!(
        [Isolation::ReadCommitted, Isolation::Snapshot, Isolation::Serializable].map(|v| v as u8),
        [0, 1, 2]
    );
    assert_eq!([Limit::Key, Limit::Value, Limit::Batch].map(|v| v as u8), [0, 1, 2]);
    assert_eq!([LockMode::Shared, LockMode::Exclusive].map(|v| v as u8), [0, 1]);
    assert_eq!(
        [ReaderKind::Snapshot, ReaderKind::Scan, ReaderKind::Transaction, ReaderKind::Feed]
            .map(|v| v as u8),
        [0, 1, 2, 3]
    );
    assert_eq!([Strategy::Leveled, Strategy::Tiered].map(|v| v as u8), [0, 1]);
}
