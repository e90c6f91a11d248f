//! What is said where a command reaches other keyspaces than a user may think.

use super::three_keyspaces;
use crate::harness::Sandbox;

#[test]
fn a_command_that_leaves_keyspaces_out_says_so_unless_that_was_asked_for() {
    let s = three_keyspaces();
    for line in ["diff 1", "changes --since 0", "revert --at 1 --dry-run", "revert --at 1"] {
        s.run(line).noting(r#"--all-keyspaces adds "orders", "stock""#);
        for flag in ["--keyspace default", "--all-keyspaces"] {
            assert!(!s.run(&format!("{line} {flag}")).stderr.contains("adds"), "{line} {flag}");
        }
    }
}

#[test]
fn a_keyspace_column_is_noted_unless_it_is_the_key_or_the_value() {
    let (s, table) = (Sandbox::new(), "Keyspace,key,value\norders,a,1");
    s.feed("import -", table).noting("does not choose the keyspace");
    assert_eq!(s.feed("import - --key keyspace", table).stderr, "");
    assert_eq!(s.ok("keyspaces"), "default\n");
}

#[test]
fn replace_names_the_keyspaces_that_it_empties() {
    let s = three_keyspaces();
    let early = s.ok("export --all-keyspaces --at 1");
    s.feed("import - --replace", &early).noting(r#"emptied the keyspaces "orders", "stock","#);
    assert!(!s.feed("import - --replace", &early).stderr.contains("emptied"));
}

#[test]
fn rows_that_an_import_cannot_take_get_hints_that_fit() {
    let s = three_keyspaces();
    s.ok("drop-keyspace stock");
    let drop = s.ok("changes --since 3 --all-keyspaces --json");
    Sandbox::new().feed("import -", drop).fails(3, "hint: remove the row and use");
    for format in ["null", "1"] {
        s.feed("import -", format!("{{\"export_format\":{format}}}")).fails(3, "mend the row");
    }
}

#[test]
fn a_salvage_without_a_manifest_says_what_the_keyspaces_are_called_now() {
    let s = three_keyspaces();
    assert_eq!(s.run("salvage whole").stderr, "");
    let manifest = s.db().join("MANIFEST");
    std::fs::write(&manifest, "damaged").unwrap();
    s.run("salvage damaged").noting(r#""keyspace-1", "keyspace-2""#);
    std::fs::remove_file(manifest).unwrap();
    s.run("salvage missing").noting(r#""keyspace-1", "keyspace-2""#);
}
