//! What the fuzz targets share: real files to start from, and the verdict on a read.

use std::collections::BTreeMap;
use std::error::Error as AnyError;
use std::fs;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use mini_mvcc_lsm::testing::{ignoring_checksums, value_input};
use mini_mvcc_lsm::{Db, Error, Options, Result, Retention, WriteBatch};

const HOUR: Duration = Duration::from_secs(3600);

/// Runs `read` past the checksums. It may refuse the bytes, but only as damaged or too new.
pub fn judge(read: impl FnOnce() -> Result<usize>) {
    match ignoring_checksums(read) {
        Ok(_) | Err(Error::Corruption { .. } | Error::UnsupportedFormat { .. }) => {}
        Err(error) => panic!("{error}"),
    }
}

/// Adds the files of a small database to the corpus of `target`. `to_input` gets the name and the
/// bytes of each, and gives the input that stands for it, if any. The bytes of a value file
/// follow the references to it.
pub fn seed(target: &str, to_input: impl Fn(&str, Vec<u8>) -> Option<Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    write_seeds(&corpus, to_input).expect("cannot seed the corpus");
}

fn write_seeds(
    corpus: &Path,
    to_input: impl Fn(&str, Vec<u8>) -> Option<Vec<u8>>,
) -> Result<(), Box<dyn AnyError>> {
    fs::create_dir_all(corpus)?;
    let dir = tempfile::tempdir()?;
    let options = Options::new().manual_background().block_bytes(96).retention(Retention::Forever);
    for round in 0..4 {
        let threshold = if round < 2 { usize::MAX } else { 40 };
        let db = options.clone().large_value_bytes(threshold).open(dir.path())?;
        db.ingest([("ingested/a", "1"), ("ingested/b", "")])?;
        for number in 0..3 << round {
            db.put(format!("key/{}", number % 5), "compressible ".repeat(number % 7))?;
        }
        db.delete("key/1")?;
        db.pin(format!("round-{round}"), db.delete_range("key/2".."key/4")?)?;
        // The first round's files are those of a database that never had a keyspace.
        if round > 0 {
            fill_keyspaces(&db, round)?;
        }
        // The first two have no deadline and no large value.
        if round > 1 {
            write_deadlines_and_large_values(&db)?;
        }
        match round {
            1 => db.flush()?,
            2 => db.compact()?,
            _ => {}
        }
        db.put("", "only in the log")?;
        if round > 0 {
            let mut batch = WriteBatch::new();
            batch.on(&db.keyspace("ledger")?).put("logged", "1").delete_range("x"..);
            batch.on(&db.keyspace("dropped")?).delete("logged");
            if round > 1 {
                batch
                    .put_expiring("logged", "large and expiring ".repeat(4), HOUR)
                    .add("count", 1)
                    .message("why");
            }
            db.write(batch)?;
            db.drop_keyspace("dropped")?;
        }
        db.close()?;

        let mut files = BTreeMap::new();
        for entry in fs::read_dir(dir.path())? {
            let entry = entry?;
            files.insert(entry.file_name().to_string_lossy().into_owned(), fs::read(entry.path())?);
        }
        let tables = files.iter().filter(|(name, _)| name.ends_with(".sst"));
        for (name, bytes) in &files {
            let bytes = match name.strip_suffix(".val") {
                Some(number) => value_input(
                    bytes,
                    number.parse()?,
                    tables.clone().map(|(_, table)| &table[..]),
                )?,
                None => bytes.clone(),
            };
            if let Some(input) = to_input(name, bytes) {
                fs::write(corpus.join(format!("seed-{round}-{name}")), input)?;
            }
        }
    }
    Ok(())
}

/// Gives keyspaces tables of each role, retentions and floors of their own, and a pin that lacks one.
fn fill_keyspaces(db: &Db, round: usize) -> Result<()> {
    let (ledger, cache) = (db.keyspace("ledger")?, db.keyspace("cache")?);
    ledger.set_retention(Retention::Age(HOUR))?;
    cache.set_retention(Retention::Timestamps(2))?;
    let early = ledger.ingest([("ingested/a", "1"), ("ingested/b", "2")])?;
    ledger.delete_range("ingested/b"..)?;
    cache.forget_before(cache.put("page", "cached")?)?;
    ledger.pin(format!("without-cache-{round}"), early)
}

/// An ingest keeps lifetimes in its table, where a commit stores deadlines.
fn write_deadlines_and_large_values(db: &Db) -> Result<()> {
    let (plain, compressible) = (Vec::from_iter(0..60), "compressible ".repeat(20));
    db.put_expiring("expiring/large", &plain, HOUR)?;
    db.put_expiring("expiring/gone", "small", UNIX_EPOCH + HOUR)?;
    db.add_expiring("expiring/count", 7, HOUR)?;
    db.append("appended", &compressible)?;
    let mut ingest = db.begin_ingest()?;
    ingest.put_expiring("ingested/fixed", &plain, UNIX_EPOCH + 1_000_000 * HOUR)?;
    ingest.put_expiring("ingested/large", &compressible, HOUR)?;
    ingest.put_expiring("ingested/small", "1", HOUR)?;
    ingest.commit().map(drop)
}
