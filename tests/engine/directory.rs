//! What the engine makes of a directory, and what it leaves alone.

use std::{env, fs};

use mini_mvcc_lsm::{Error, Options, Result};

use crate::support::{contents, fill, open, stepped};

#[test]
fn files_that_the_engine_did_not_write_are_never_touched() -> Result<()> {
    let (rig, db) = open(stepped());
    let names = [
        "notes.txt",
        "backup.sst",
        "old.wal",
        "7.sst",
        "+00007.sst",
        "000001.sst.bak",
        "work.tmp",
        "MANIFEST.old",
    ];
    for name in names {
        fs::write(rig.path().join(name), name).unwrap();
    }
    fs::create_dir(rig.path().join("inner")).unwrap();
    fs::write(rig.path().join("inner/000001.sst"), "inner").unwrap();

    fill(&db, 0..300, 0);
    let db = rig.reopen(db);
    db.delete_range(..)?;
    db.compact()?;
    assert!(rig.reopen(db).verify()?.is_ok());
    for name in names {
        assert_eq!(fs::read_to_string(rig.path().join(name)).unwrap(), name);
    }
    assert!(rig.path().join("inner/000001.sst").exists());
    Ok(())
}

#[test]
fn tables_without_a_manifest_are_not_a_new_database() -> Result<()> {
    let (rig, db) = open(stepped());
    fill(&db, 0..100, 0);
    db.flush()?;
    db.close()?;
    let manifest = rig.path().join("MANIFEST");
    fs::remove_file(&manifest).unwrap();
    let tables = rig.files("sst");
    for read_only in [false, true] {
        assert_fails!(
            rig.open_with(|options| options.read_only(read_only)),
            Error::Corruption { .. }
        );
    }
    assert!(!manifest.exists() && !tables.is_empty() && rig.files("sst") == tables);
    Ok(())
}

#[test]
fn missing_table_or_log_is_damage() -> Result<()> {
    for extension in ["sst", "wal"] {
        let (rig, db) = open(stepped());
        db.ingest([("a", "1")])?;
        db.put("b", "2")?;
        db.close()?;
        let missing = rig.files(extension).remove(0);
        fs::remove_file(&missing).unwrap();
        assert_fails!(rig.open_with(|options| options), Error::Corruption { file, .. } if file == missing);
    }
    Ok(())
}

#[test]
fn missing_database_is_created_only_when_allowed() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("nested/db");
    assert_fails!(Options::new().create_if_missing(false).open(&path), Error::NoDatabase { .. });
    assert_fails!(Options::new().read_only(true).open(&path), Error::NoDatabase { .. });
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    assert_eq!(Options::new().open(&path)?.latest_ts(), 0);
    assert_fails!(Options::new().open(path.join("MANIFEST")), Error::Io { .. });
    Ok(())
}

/// No other test depends on the working directory.
#[test]
fn relative_path_survives_a_change_of_working_directory() -> Result<()> {
    let (dir, home) = (tempfile::tempdir().unwrap(), env::current_dir().unwrap());
    env::set_current_dir(dir.path()).unwrap();
    let opened = stepped().open("db");
    env::set_current_dir(home).unwrap();
    let db = opened?;
    assert!(db.path().is_absolute());
    db.ingest([("k", "v")])?;
    db.close()?;
    assert_eq!(stepped().open(dir.path().join("db"))?.get("k")?.unwrap(), "v");
    Ok(())
}

#[test]
fn handle_stays_with_its_directory_when_a_backup_takes_the_path() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let [path, aside, backup, copy] =
        ["db", "aside", "backup", "copy"].map(|name| dir.path().join(name));
    let db = stepped().max_open_files(2).open(&path)?;
    fill(&db, 0..100, 0);
    db.checkpoint(&backup)?;
    fill(&db, 0..300, 1);
    fs::rename(&path, &aside).unwrap();
    fs::rename(&backup, &path).unwrap();
    let restored = contents(&path);

    fill(&db, 0..400, 2);
    db.compact()?;
    assert_eq!(db.verify()?.versions, 400);
    db.checkpoint(&copy)?;
    db.close()?;
    assert!(contents(&path) == restored);
    for (path, rows) in [(path, 100), (aside, 400), (copy, 400)] {
        assert_eq!(stepped().open(path)?.scan(..).collect::<Result<Vec<_>>>()?.len(), rows);
    }
    Ok(())
}
