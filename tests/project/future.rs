//! Files from a later release are skipped over where they allow it, and otherwise refused by name.

use std::fs;
use std::path::PathBuf;

use mini_mvcc_lsm::{Db, Error};
use tempfile::TempDir;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// A closed database with a table and a log, after `edit` has changed its files with this ending.
fn edited(ending: &str, edit: impl Fn(&mut Vec<u8>)) -> Outcome<TempDir> {
    let dir = tempfile::tempdir()?;
    let db = Db::open(dir.path())?;
    db.put("flushed", "1")?;
    db.flush()?;
    db.put("logged", "2")?;
    db.close()?;
    let paths: Vec<PathBuf> =
        fs::read_dir(&dir)?.map(|entry| Ok(entry?.path())).collect::<Outcome<_>>()?;
    for path in paths.iter().filter(|path| path.to_string_lossy().ends_with(ending)) {
        let mut bytes = fs::read(path)?;
        edit(&mut bytes);
        fs::write(path, bytes)?;
    }
    Ok(dir)
}

/// Makes the checksum at the end of `bytes` right again.
fn reseal(bytes: &mut [u8]) {
    let (body, checksum) = bytes.split_at_mut(bytes.len() - 4);
    checksum.copy_from_slice(&crc32fast::hash(body).to_le_bytes());
}

fn count_rows(dir: &TempDir) -> Result<usize, Error> {
    Ok(Db::open(dir)?.scan(..).collect::<Result<Vec<_>, _>>()?.len())
}

#[test]
fn a_newer_format_version_is_refused_by_name() -> Outcome {
    let set_version = |sealed: &mut [u8], at: usize| {
        sealed[at] = 2;
        reseal(sealed);
    };
    let databases = [
        ("MANIFEST", edited("MANIFEST", |bytes| set_version(bytes, 8))?),
        (".wal", edited(".wal", |bytes| set_version(&mut bytes[..24], 8))?),
        (
            ".sst",
            edited(".sst", |bytes| {
                bytes.rchunks_mut(28).take(1).for_each(|footer| set_version(footer, 20))
            })?,
        ),
    ];
    for (ending, dir) in databases {
        let message = count_rows(&dir).unwrap_err().to_string();
        assert!(
            message.ends_with(&format!("{ending} needs a newer release: it uses format version 2")),
            "{message}"
        );
    }
    Ok(())
}

#[test]
fn an_unknown_field_is_skipped_if_its_tag_is_odd_and_refused_if_even() -> Outcome {
    let with_field = |tag: u8| {
        edited("MANIFEST", |bytes| {
            bytes.splice(12..12, [tag, 3, b'n', b'e', b'w']);
            reseal(bytes);
        })
    };
    assert_eq!(count_rows(&with_field(101)?)?, 2);
    assert!(matches!(
        count_rows(&with_field(100)?),
        Err(Error::UnsupportedFormat { number: 100, .. })
    ));
    Ok(())
}

#[test]
fn a_log_record_of_unknown_fields_follows_the_same_rule() -> Outcome {
    let with_record = |tag: u8| {
        edited(".wal", |bytes| {
            let (body, start) = ([tag, 3, b'n', b'e', b'w'], bytes.len());
            let log = u32::from_le_bytes([bytes[12], bytes[13], bytes[14], bytes[15]]);
            let place = log.wrapping_mul(0x9e37_79b1) ^ start as u32;
            let header = [place, body.len() as u32, 0, 0, crc32fast::hash(&body), 0];
            bytes.extend(header.into_iter().flat_map(u32::to_le_bytes));
            reseal(&mut bytes[start..]);
            bytes.extend(body);
        })
    };
    assert_eq!(count_rows(&with_record(101)?)?, 2);
    assert!(matches!(
        count_rows(&with_record(100)?),
        Err(Error::UnsupportedFormat { number: 100, .. })
    ));
    Ok(())
}
