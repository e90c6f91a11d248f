//! Flipped bits, and files that are cut short or missing.

mod reading;
mod salvaging;
mod values;
mod victim;

use std::path::Path;

use mini_mvcc_lsm::{Error, Retention};

use crate::disk::Disk;
use crate::harness::{Context, DB, Outcome, ensure, for_seeds, rows_of, stepped_on};
pub use victim::Victim;

/// Damages every `stride`th byte of every file, and removes every file.
fn damage_everything(seed: u64, closed: bool, stride: usize) -> Outcome<usize> {
    let victim = Victim::new(seed, closed)?;
    let damages = victim.damages(stride);
    ensure!(
        damages.iter().any(|it| it.file.extension() == Some("val".as_ref())),
        "no value is large"
    );
    let mut vouched_for = 0;
    for damage in &damages {
        let case = victim.suffer(damage)?;
        let check = if case.is_in_value_file() { values::check } else { reading::check };
        check(&case).during(format_args!("{damage:?}"))?;
        vouched_for += salvaging::check(&case).during(format_args!("salvage after {damage:?}"))?;
    }
    ensure!(vouched_for > 0, "salvage always called everything lost");
    Ok(damages.len())
}

#[test]
fn damage_to_a_closed_database_is_named_and_never_read_as_data() -> Outcome {
    for_seeds(0..2, "cases of damage", |seed| damage_everything(seed, true, 31))
}

#[test]
fn damage_to_an_unclosed_database_is_named_unless_it_looks_like_a_torn_write() -> Outcome {
    for_seeds(2..4, "cases of damage", |seed| damage_everything(seed, false, 31))
}

#[test]
#[ignore = "long run"]
fn long_damage_to_every_byte() -> Outcome {
    for_seeds(100..104, "cases of damage", |seed| damage_everything(seed, seed % 4 < 2, 1))
}

#[test]
fn a_flipped_byte_among_synced_commits_is_corruption_and_the_open_changes_nothing() -> Outcome {
    let disk = Disk::empty();
    let db = stepped_on(&disk).open(DB)?;
    for number in 1..=100 {
        db.put("key", format!("value {number:03}"))?;
    }
    let image = disk.image();
    let find = |bytes: &[u8], value: &[u8]| bytes.windows(value.len()).position(|at| at == value);
    let (log, mut bytes) = image
        .files_in(DB)
        .into_iter()
        .find(|(_, bytes)| find(bytes, b"value 010").is_some())
        .unwrap();
    let [ninth, tenth] = [b"value 009", b"value 010"].map(|value| find(&bytes, value).unwrap());
    bytes[tenth] ^= 0xff;

    let disk = Disk::boot(image.with_file(&log, Some(bytes))?, 0);
    let before = disk.image().files_in(DB);
    let Err(Error::Corruption { file, offset, .. }) = stepped_on(&disk).open(DB) else {
        panic!("the damage went unnoticed")
    };
    assert_eq!(file, log);
    assert!((ninth..=tenth).contains(&(offset as usize)), "{offset}");
    assert!(disk.image().files_in(DB) == before);
    Ok(())
}

#[test]
fn verify_lists_every_damaged_file_at_once() -> Outcome {
    let disk = Disk::empty();
    let db = stepped_on(&disk).retention(Retention::Forever).open(DB)?;
    for key in ["a", "b", "c"] {
        db.put(key, "flushed")?;
        db.flush()?;
    }
    db.put("d", "logged")?;
    db.close()?;

    let (mut image, mut damaged) = (disk.image(), Vec::new());
    for (path, mut bytes) in disk.image().files_in(DB) {
        if path.extension().is_some() {
            let middle = bytes.len() / 2;
            bytes[middle] ^= 1;
            image = image.with_file(&path, (damaged.len() != 1).then_some(bytes))?;
            damaged.push(path);
        }
    }
    assert!(damaged.len() >= 4);
    let problems = stepped_on(&Disk::boot(image, 0)).verify(DB)?.problems;
    for path in damaged {
        assert!(problems.iter().any(|problem| names(problem, &path)), "{path:?}: {problems:?}");
    }
    Ok(())
}

#[test]
fn salvage_without_a_manifest_keeps_the_keyspaces_apart_under_new_names() -> Outcome {
    let disk = Disk::empty();
    let db = stepped_on(&disk).open(DB)?;
    let names = ["default", "gone", "flushed", "logged", "dropped in the log"];
    for name in names {
        db.keyspace(name)?.put("key", name)?;
        match name {
            "gone" => _ = db.drop_keyspace(name)?,
            "flushed" => db.flush()?,
            _ => {}
        }
    }
    db.drop_keyspace("dropped in the log")?;

    let image = disk.image().with_file(&Path::new(DB).join("MANIFEST"), None)?;
    let options = stepped_on(&Disk::boot(image, 0));
    let losses = options.salvage(DB, "/salvaged")?.losses;
    assert!(matches!(&losses[..], [all] if all.keyspace.is_none()), "{losses:?}");
    let (copy, mut saved) = (options.open("/salvaged")?, Vec::new());
    for keyspace in copy.keyspaces() {
        saved.push(format!("{}: {}", keyspace.name(), rows_of(keyspace.scan(..))?["key"]));
    }
    assert_eq!(saved, ["default: default", "keyspace-2: flushed", "keyspace-3: logged"]);
    assert_eq!(copy.keyspace("new")?.get("key")?, None);
    Ok(())
}

fn names(error: &Error, damaged: &Path) -> bool {
    matches!(error, Error::Corruption { file, .. } if file == damaged)
}
