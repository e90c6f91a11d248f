//! The modules of the library, the command and the server use only the layers beneath them, and form no cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{fs, io};

/// Each private module with its layer. A crate's root lists them in groups, from the bottom up.
fn layers(root: &Path) -> io::Result<BTreeMap<String, usize>> {
    let root = fs::read_to_string(root)?;
    let groups = root.split("\n\n").enumerate();
    let lines = groups.flat_map(|(layer, group)| group.lines().map(move |line| (line, layer)));
    Ok(lines
        .filter_map(|(line, layer)| Some((line.strip_prefix("mod ")?.replace(';', ""), layer)))
        .collect())
}

/// The text of a file, or of all that a folder holds at any depth.
fn code(path: &Path) -> io::Result<String> {
    if !path.is_dir() {
        return fs::read_to_string(path);
    }
    fs::read_dir(path)?.map(|entry| code(&entry?.path())).collect()
}

/// The names that follow `crate::` outside comments, each of a `crate::{a, b}` included.
fn names_after_crate(code: &str) -> BTreeSet<String> {
    let lines: Vec<_> = code.lines().filter(|line| !line.trim().starts_with("//")).collect();
    let code = lines.join("\n");
    let paths = code.split("crate::").skip(1).flat_map(|path| match path.strip_prefix('{') {
        Some(group) => items(group),
        None => vec![path],
    });
    let is_in_name = |c: &char| c.is_alphanumeric() || *c == '_';
    let names = paths.map(|path| path.trim().chars().take_while(is_in_name).collect::<String>());
    names.filter(|name| !name.is_empty()).collect()
}

/// The items of a group whose opening brace has been read, with inner groups left whole.
fn items(group: &str) -> Vec<&str> {
    let (mut items, mut start, mut depth) = (Vec::new(), 0, 0);
    for (at, c) in group.char_indices() {
        match c {
            ',' | '}' if depth == 0 => {
                items.push(&group[start..at]);
                start = at + 1;
                if c == '}' {
                    break;
                }
            }
            '{' => depth += 1,
            '}' => depth -= 1,
            _ => {}
        }
    }
    items
}

/// The other modules that `module` names. It is a file, a folder, or both.
fn imports(root: &Path, module: &str) -> io::Result<BTreeSet<String>> {
    let places = [root.with_file_name(module), root.with_file_name(format!("{module}.rs"))];
    let code: io::Result<String> =
        places.iter().filter(|place| place.exists()).map(|place| code(place)).collect();
    let mut names = names_after_crate(&code?);
    names.remove(module);
    Ok(names)
}

/// `rising` names modules of ever higher layers, which shows that the groups were told apart.
fn check_crate(root: &str, rising: [&str; 4]) -> io::Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root);
    let layers = layers(&root)?;
    assert!(rising.map(|module| layers[module]).is_sorted_by(|lower, upper| lower < upper));
    let mut remaining = BTreeMap::new();
    for (module, layer) in &layers {
        let imports = imports(&root, module)?;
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

#[test]
fn the_librarys_imports_point_down_and_never_in_a_circle() -> io::Result<()> {
    check_crate("mini-mvcc-lsm/src/lib.rs", ["fs", "tree", "commit", "db"])
}

#[test]
fn the_commands_imports_point_down_and_never_in_a_circle() -> io::Result<()> {
    check_crate("mvcc-lsm-cli/src/main.rs", ["failure", "output", "commands", "shell"])
}

#[test]
fn the_servers_imports_point_down_and_never_in_a_circle() -> io::Result<()> {
    check_crate("mvcc-lsm-server/src/main.rs", ["etcd", "store", "raft", "serve"])
}

#[test]
fn imports_are_found_in_groups_and_not_in_comments() {
    let code = "use crate::{\n  a,\n  b::{x, y},\n};\n// crate::z\nf(crate::c::g(), w);";
    assert_eq!(Vec::from_iter(names_after_crate(code)), ["a", "b", "c"]);
}

#[test]
fn imports_are_found_in_nested_folders() -> io::Result<()> {
    let sources = tempfile::tempdir()?;
    fs::create_dir_all(sources.path().join("outer/inner"))?;
    fs::write(sources.path().join("outer.rs"), "use crate::a;\n")?;
    fs::write(sources.path().join("outer/inner/deep.rs"), "use crate::{b, outer};\n")?;
    assert_eq!(Vec::from_iter(imports(&sources.path().join("lib.rs"), "outer")?), ["a", "b"]);
    Ok(())
}
