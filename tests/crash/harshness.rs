//! The simulated disk is as harsh as it claims to be.

use std::collections::BTreeSet;
use std::path::Path;

use fastrand::Rng;
use mini_mvcc_lsm::testing::Fs;

use crate::disk::{Disk, Fault, Op, Survival};
use crate::harness::Outcome;

/// Every `view` of the files in `dir` that a thousand power cuts leave.
fn outcomes<T: Ord>(disk: &Disk, dir: &str, view: impl Fn(&Path, &[u8]) -> T) -> BTreeSet<Vec<T>> {
    let (image, mut rng) = (disk.image(), Rng::with_seed(1));
    let cut = |_| {
        let files = image.after_power_cut(Survival::Random, &mut rng).files_in(dir);
        files.iter().map(|(path, bytes)| view(path, bytes)).collect()
    };
    (0..1000).map(cut).collect()
}

#[test]
fn a_later_page_can_survive_without_an_earlier_one_but_synced_bytes_always_do() -> Outcome {
    let disk = Disk::empty();
    let root = disk.open_dir(Path::new("/"))?;
    let file = root.create("f")?;
    root.sync()?;
    file.write_at(&[1; 100], 0)?;
    file.sync()?;
    file.write_at(&[2; 8092], 100)?;
    let seen = outcomes(&disk, "/", |_, bytes| {
        assert_eq!(bytes[..100], [1; 100]);
        [100, 8000].map(|at| bytes.get(at..at + 8) == Some(&[2; 8]))
    });
    assert_eq!(seen.len(), 4);
    Ok(())
}

#[test]
fn any_subset_of_unsynced_names_survives_and_only_in_a_directory_that_does() -> Outcome {
    let disk = Disk::empty();
    disk.create_dir(Path::new("/d"))?;
    let dir = disk.open_dir(Path::new("/d"))?;
    dir.create("old")?;
    dir.create("doomed")?;
    dir.sync()?;
    assert!(outcomes(&disk, "/d", |path, _| path.to_owned()).contains(&Vec::new()));

    let root = disk.open_dir(Path::new("/"))?;
    root.create("link")?;
    root.sync()?;
    root.hard_link("link", &*dir)?;
    dir.rename("old", "new")?;
    dir.remove("doomed")?;
    dir.create("fresh")?.sync()?;
    assert_eq!(outcomes(&disk, "/d", |path, _| path.to_owned()).len(), 16);
    Ok(())
}

#[test]
fn a_second_sync_does_not_bring_back_what_a_failed_one_lost() -> Outcome {
    let disk = Disk::empty();
    let root = disk.open_dir(Path::new("/"))?;
    let file = root.create("f")?;
    root.sync()?;
    for page in 0..20 {
        file.write_at(&[1; 4096], page * 4096)?;
        disk.inject(Fault::Error, |call| call.op == Op::Sync);
        assert!(file.sync().is_err());
        file.sync()?;
    }
    let is_whole = |bytes: &[u8]| bytes == [1; 20 * 4096];
    assert!(is_whole(&disk.image().files_in("/")[Path::new("/f")]));
    assert_eq!(outcomes(&disk, "/", |_, bytes| is_whole(bytes)), BTreeSet::from([vec![false]]));
    Ok(())
}
