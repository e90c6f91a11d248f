//! `import` of gzip, as the various tools write it.

use std::io::Write;

use flate2::{Compression, GzBuilder};

use crate::harness::Sandbox;

const TABLE: &[u8] = b"key,value\na,1\nb,2\n";

fn member(builder: GzBuilder, bytes: &[u8]) -> Vec<u8> {
    let mut encoder = builder.write(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    member(GzBuilder::new(), bytes)
}

fn bgzip_block(bytes: &[u8]) -> Vec<u8> {
    member(GzBuilder::new().extra(*b"BC\x02\0\0\0"), bytes)
}

#[test]
fn members_names_extra_fields_and_padding_are_read() {
    let (start, rest) = TABLE.split_at(12);
    let described = GzBuilder::new().filename("t.csv").comment("daily").extra(*b"XY\x01\0z");
    for file in [
        gzip(TABLE),
        member(described, TABLE),
        [gzip(b""), gzip(start), gzip(b""), gzip(rest)].concat(),
        [gzip(start), vec![0; 3], gzip(rest), vec![0; 200_000]].concat(),
        [bgzip_block(start), bgzip_block(rest), bgzip_block(b"")].concat(),
    ] {
        let s = Sandbox::new();
        s.feed("import -", file).ok();
        assert_eq!(s.ok("scan"), "a\t1\nb\t2\n");
    }
}

#[test]
fn it_may_hold_any_format_in_any_encoding() {
    let utf16 = "\u{feff}key\tvalue\r\na\té".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let files: [Vec<u8>; 5] = [
        utf16,
        b"key;value\na;\xe9".into(),
        "{\"key\":\"a\",\"value\":\"é\"}".into(),
        "{\n\"key\":\"a\",\n\"value\":\"é\"}".into(),
        "[{\"key\":\"a\",\"value\":\"é\"}]".into(),
    ];
    for file in files {
        let s = Sandbox::new();
        s.write("no-extension", gzip(&file));
        s.ok("import no-extension");
        assert_eq!(s.ok("scan"), "a\té\n");
    }
}

#[test]
fn the_extension_before_gz_still_counts() {
    let s = Sandbox::new();
    s.write("one-column.TSV.gz", gzip(b"name\nBond, J\n"));
    s.ok("import one-column.TSV.gz --key name");
    assert_eq!(s.ok("scan --keys-only"), "Bond, J\n");
}

#[test]
fn a_file_that_is_cut_short_or_damaged_imports_nothing() {
    let (s, whole) = (Sandbox::new(), gzip(TABLE));
    for length in 2..whole.len() {
        s.feed("import -", &whole[..length]).fails(3, "cut short");
        s.feed("import -", [&whole, &whole[..length - 1]].concat()).fails(3, "cut short");
    }
    s.feed("import -", bgzip_block(TABLE)).fails(3, "cut short");
    s.feed("import -", [&whole, &b"c,3\n"[..]].concat()).fails(3, "bytes that are not gzip");
    let mut flipped = whole.clone();
    flipped[whole.len() - 6] ^= 1;
    s.feed("import -", flipped).fails(3, "damaged");
    s.feed("import -", gzip(b"key,value\na,1\nb\n")).fails(3, "line 3: the row has 1 cell");
    assert!(s.list(".").is_empty());
}

#[test]
fn archives_and_other_compressions_are_named() {
    let s = Sandbox::new();
    let mut tar = vec![0; 512];
    tar[257..262].copy_from_slice(b"ustar");
    s.feed("import -", gzip(&[&tar, TABLE].concat())).fails(3, "tar archive");
    for start in [&b"BZh91AY&SY"[..], b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd"] {
        s.feed("import -", start).fails(3, "compressed");
    }
}

#[test]
fn a_value_from_a_file_is_not_unpacked() {
    let s = Sandbox::new();
    s.feed("put a --file -", gzip(TABLE)).ok();
    assert_eq!(s.run("get a --raw").bytes, gzip(TABLE));
}
