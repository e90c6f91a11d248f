//! `export --format csv` and `tsv`.

use crate::harness::{Sandbox, noise};

fn cells(table: &[u8], delimiter: u8) -> Vec<csv::StringRecord> {
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(delimiter).has_headers(false);
    reader.from_reader(table).into_records().map(Result::unwrap).collect()
}

#[test]
fn a_table_that_is_imported_and_exported_has_the_same_cells() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(["Name, \"full\"", "ID", "key", "Größe"]).unwrap();
    for id in 100..400 {
        let mut cell = || -> String {
            let length = random.usize(..6);
            let letters = ['a', 'é', ',', '"', ' ', '\n', '\r', '\t', '=', '\\', '\0'];
            (0..length).filter_map(|_| random.choice(letters)).collect()
        };
        writer.write_record([cell(), id.to_string(), cell(), cell()]).unwrap();
    }
    writer.write_record(["large", "999", &noise(1, 3 << 20), ""]).unwrap();
    let (s, table) = (Sandbox::new(), writer.into_inner().unwrap());
    s.feed("import - --key id --prefix t/", &table).ok();
    for (format, delimiter) in [("csv", b','), ("tsv", b'\t')] {
        let exported = s.run(&format!("export --format {format} --prefix t/ --verbatim")).bytes;
        assert!(cells(&exported, delimiter) == cells(&table, b','), "{format}");
        let copy = Sandbox::new();
        copy.feed("import - --key id --prefix t/", exported).ok();
        assert!(copy.ok("scan") == s.ok("scan"), "{format}");
    }
}

#[test]
fn the_key_has_a_column_only_if_no_field_holds_it() {
    let s = Sandbox::new();
    s.feed("import - --key id --prefix u/", r#"[{"n":"a","id":17},{"n":"b","id":18}]"#).ok();
    for range in ["--prefix u/", "--prefix u/1", "--from u/17", "--to u/2"] {
        assert_eq!(s.ok(&format!("export --format csv {range}")), "n,id\na,17\nb,18\n");
    }
    assert_eq!(s.run("export --format csv --prefix u/").stderr, "");
    for range in ["", "--from u/17", "--to u/2"] {
        let ran = s.run(&format!("export --format csv {range}"));
        assert_eq!(
            ran.noting("each is \"u/\" followed by the column \"id\""),
            "n,id\na,17\nb,18\n"
        );
    }
    s.ok(r#"put u/19 '{"key":"k","id":20}'"#);
    assert_eq!(
        s.ok("export --format csv --prefix u/"),
        "key (2),n,key,id\nu/17,a,,17\nu/18,b,,18\nu/19,,k,20\n"
    );
    assert_eq!(s.ok("export --format tsv --prefix u/ --at 1"), "n\tid\na\t17\nb\t18\n");
}

#[test]
fn the_columns_are_the_fields_of_all_rows() {
    let s = Sandbox::new();
    let rows = r#"{"id":"a","n":1.50,"z":null}
        {"z":true,"id":"b","list":[1, {"x": "y z"}],"last":""}"#;
    s.feed("import - --key id", rows).ok();
    assert_eq!(
        s.ok("export --format csv"),
        "id,n,z,list,last\na,1.50,,,\nb,,true,\"[1,{\"\"x\"\":\"\"y z\"\"}]\",\n"
    );
}

#[test]
fn other_values_go_whole_into_a_value_column() {
    let s = Sandbox::after("put a 1\nput b 'x,y'\nput c {}\nput d ''");
    assert_eq!(s.ok("export --format csv"), "key,value\na,1\nb,\"x,y\"\nc,{}\nd,\n");
    assert_eq!(s.ok("export --format csv --prefix none"), "key,value\n");
    s.ok(r#"put e '{"id":"e"}'"#);
    let mixed = s.run("export --format csv --from c").noting("holds the 2 values");
    assert_eq!(mixed, "key,id,value\nc,,{}\nd,,\ne,e,\n");
}

#[test]
fn a_formula_gets_an_apostrophe_in_any_cell_unless_verbatim() {
    let (s, table) = (Sandbox::new(), "id,=head,n\n@a,\"=SUM(1,2)\",-5\nb,-2+3,+1.5e3\n");
    s.feed("import - --key id", table).ok();
    assert_eq!(
        s.run("export --format csv").noting("4 cells that a spreadsheet would run"),
        "id,'=head,n\n'@a,\"'=SUM(1,2)\",-5\nb,'-2+3,+1.5e3\n"
    );
    let verbatim = s.run("export --format csv --verbatim");
    assert_eq!((verbatim.stdout.as_str(), verbatim.stderr.as_str()), (table, ""));
    assert_eq!(s.ok("export --format csv --verbatim --bom"), format!("\u{feff}{table}"));
}

#[test]
fn controls_are_escaped_only_at_a_terminal() {
    let s = Sandbox::after("put a 'x\x1b[2J'");
    assert_eq!(s.ok("export --format csv"), "key,value\na,x\x1b[2J\n");
    assert_eq!(s.at_a_terminal("export --format csv --verbatim"), "key,value\na,x\\x1b[2J\n");
}

#[test]
fn bytes_that_are_not_text_are_refused_by_key_before_anything_is_printed() {
    let s = Sandbox::after("put --hex 62 ff");
    s.feed("put a --file -", noise(1, 2 << 20)).ok();
    s.ok("put --hex 63fe 00");
    s.run("export --format csv").fails(3, "the value of \"b\" is not UTF-8");
    s.run("export --format csv --from c").fails(3, "the key \"c\\xfe\" is not UTF-8");
    s.run("export --format tsv").fails(3, "hint: --hex");
    assert_eq!(s.ok("export --format csv --hex --from 62"), "key,value\n62,ff\n63fe,00\n");
}

#[test]
fn it_works_with_keyspaces_deadlines_and_transactions() {
    let s = Sandbox::after("put a 1\nput b 2 --keyspace =x --ttl 1h");
    s.run("export --format csv").noting("--all-keyspaces adds");
    let all = s.run("export --format csv --all-keyspaces").noting("leaves out 1 deadline");
    assert_eq!(all, "keyspace,key,value\n'=x,b,2\ndefault,a,1\n");
    let uncommitted = s.feed("shell", "begin\nput c 3\nexport --format csv").ok();
    assert_eq!(uncommitted, "key,value\na,1\nc,3\n");
}

#[test]
fn flags_that_do_not_go_together_are_refused() {
    let s = Sandbox::after("put a 1");
    s.run("export --format csv --history").fails(2, "one state");
    s.run("--json export --format tsv").fails(2, "--json");
    s.run("export --bom").fails(2, "--format csv");
    s.run("export --verbatim").fails(2, "--format csv");
    assert_eq!(s.ok("export --format jsonl"), s.ok("export"));
}

#[test]
fn the_columns_are_limited() {
    let s = Sandbox::new();
    let rows: String = (0..100_000).map(|n| format!("{{\"f{n}\":1,\"id\":{n}}}\n")).collect();
    s.feed("import - --key id", rows).ok();
    s.run("export --format csv").fails(3, "over 100,000 columns");
}

#[test]
fn a_cell_with_any_separator_is_quoted_so_that_no_formula_is_cut_free() {
    let s = Sandbox::after("put a 'x;=1+1'\nput b 'y\t=2+2'\nput c 'z,=3'");
    let csv = "key,value\na,\"x;=1+1\"\nb,\"y\t=2+2\"\nc,\"z,=3\"\n";
    let tsv = "key\tvalue\na\t\"x;=1+1\"\nb\t\"y\t=2+2\"\nc\t\"z,=3\"\n";
    let plain = "key\tvalue\na\tx;=1+1\nb\t\"y\t=2+2\"\nc\tz,=3\n";
    for (format, table) in [("csv", csv), ("tsv", tsv), ("tsv --verbatim", plain)] {
        assert_eq!(s.ok(&format!("export --format {format}")), table);
        let copy = Sandbox::new();
        copy.feed("import -", table).ok();
        assert_eq!(copy.ok("scan"), s.ok("scan"));
    }
}

#[test]
fn columns_that_had_no_name_come_back_in_their_order() {
    for (table, exported) in [
        ("id,name,,\n1,a,,y\n2,b,x,\n", "id,name,column 3,column 4\n1,a,,y\n2,b,x,\n"),
        ("id,,,n\n1,,y,a\n2,x,,b\n", "id,column 2,column 3,n\n1,,y,a\n2,x,,b\n"),
        ("id,column 9,column 1\n1,x,y\n", "id,column 9,column 1\n1,x,y\n"),
    ] {
        let s = Sandbox::new();
        s.feed("import - --key id", table).ok();
        assert_eq!(s.ok("export --format csv"), exported);
    }
}

#[test]
fn a_field_that_only_happens_to_end_the_key_does_not_replace_it() {
    let s = Sandbox::after(
        r#"put 15 '{"n":"5"}'
        put 17 '{"n":"7"}'
        put null '{"id":null,"x":1}'
        put x/1 '{"id":1}'
        put y/2 '{"id":2}'"#,
    );
    for (range, table) in [
        ("--from 10 --to 20", "key,n\n15,5\n17,7\n"),
        ("--to 19", "key,n\n15,5\n17,7\n"),
        ("--prefix 1", "n\n5\n7\n"),
        ("--prefix n", "key,id,x\nnull,,1\n"),
        ("--from x", "key,id\nx/1,1\ny/2,2\n"),
    ] {
        assert_eq!(s.ok(&format!("export --format csv {range}")), table);
    }
}
