//! The library's modules use only the layers beneath them, and form no cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

fn sources() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../mini-mvcc-lsm/src")
}

/// Each private module with its layer. `lib.rs` lists them in groups, from the bottom up.
fn layers() -> io::Result<BTreeMap<String, usize>> {
    let root = fs::read_to_string(sources().join("lib.rs"))?;
    let groups = root.split("\n\n").enumerate();
    let lines = groups.flat_map(|(layer, group)| group.lines().map(move |line| (line, layer)));
    Ok(lines
        .filter_map(|(line, layer)| Some((line.strip_prefix("mod ")?.replace(';', ""), layer)))
        .collect())
}

/// The names that follow `crate::` in a module's code.
fn imports(module: &str) -> io::Result<BTreeSet<String>> {
    let folder = sources().join(module);
    let files = if folder.is_dir() {
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?
    } else {
        vec![folder.with_extension("rs")]
    };
    let mut names = BTreeSet::new();
    for file in files {
        for line in fs::read_to_string(file)?.lines().filter(|line| !line.trim().starts_with("//"))
        {
            let name = |path: &str| {
                path.chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
            };
            names.extend(line.split("crate::").skip(1).map(name));
        }
    }
    names.remove(module);
    Ok(names)
}

#[test]
fn imports_point_down_and_never_in_a_circle() -> io::Result<()> {
    let layers = layers()?;
    assert!(
        layers["db"] > layers["commit"]
            && layers["commit"] > layers["tree"]
            && layers["tree"] > layers["fs"]
    );
    let mut remaining = BTreeMap::new();
    for (module, layer) in &layers {
        let imports = imports(module)?;
        for used in &imports {
            assert!(
                layers.get(used).is_some_and(|other| other <= layer),
                "{module} uses crate::{used}"
            );
        }
        remaining.insert(module, imports);
    }
    while let Some((&leaf, _)) =
        remaining.iter().find(|(_, uses)| uses.iter().all(|used| !remaining.contains_key(used)))
    {
        remaining.remove(leaf);
    }
    assert!(remaining.is_empty(), "a cycle lies among {:?}", remaining.keys());
    Ok(())
}
