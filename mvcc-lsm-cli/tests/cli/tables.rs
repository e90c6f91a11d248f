//! CSV and TSV as people save them.

use crate::harness::Sandbox;

const CLEAN: &str = "Item ID,Name,Note\n007,Zoë,\"one, \"\"two\"\"\nthree\"\n12,Café €,\n";
const STORED: &str = "007\t{\"Item ID\":\"007\",\"Name\":\"Zoë\",\"Note\":\"one, \\\\\"two\\\\\"\\\\nthree\"}\n\
                      12\t{\"Item ID\":\"12\",\"Name\":\"Café €\",\"Note\":\"\"}\n";

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let delimited =
        |delimiter: &str| CLEAN.replace(", ", "\0").replace(',', delimiter).replace('\0', ", ");
    let utf16 = format!("\u{feff}{}", delimited("\t").replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let variants: [Vec<u8>; 12] = [
        CLEAN.into(),
        format!("\u{feff}{CLEAN}").into(),
        utf16,
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
        CLEAN.replace('\n', "\r").into(),
        format!("sep=;\n{}", delimited(";")).into(),
        delimited("|").trim_end().into(),
        delimited(", ").into(),
        format!("Stock, as of \"March\n\nAll items\n{CLEAN}").into(),
        format!("{}\n,,\n", CLEAN.replace("\n12", "\n\n  \n,,\n12")).into(),
        CLEAN.replace("Item ID,Name,Note", " Item ID ,Name ,Note ,").into(),
        CLEAN.replace("€,", "€,,").into(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        let s = Sandbox::new();
        s.write("stock.csv", variant);
        s.ok("import stock.csv --key item_id");
        assert_eq!(s.ok("scan"), STORED, "variant {index}");
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_the_flag_that_settles_it() {
    let cyrillic = encoding_rs::WINDOWS_1251.encode("k,v\na,Москва\n").0;
    for (file, flag, argument, stored) in [
        (&cyrillic[..], "--encoding", "cp1251", "a\tМосква\n"),
        (b"k,v,x;k;v\n1;a;b\n", "--delimiter", "';'", "a\tb\n"),
        (b"k:v\na:b\n", "--delimiter", ":", "a\tb\n"),
        (b"k\tv\na\t\"Hi\" she said\n", "--no-quotes", "", "a\t\"Hi\" she said\n"),
        (b"k,v\nk,v,w\na,b,c\n", "--skip", "1", "a\tb\n"),
    ] {
        let s = Sandbox::new();
        s.feed("import - --key k --value v", file).fails(3, flag);
        s.feed(&format!("import - --key k --value v {flag} {argument}"), file).ok();
        assert_eq!(s.ok("scan"), stored);
    }
}

#[test]
fn a_bad_table_is_named_by_line_and_changes_nothing() {
    let s = Sandbox::new();
    for (file, reason) in [
        ("k,v\r\na,\"1\r\n2\"\r\n\r\nb,1,2\r\n", "line 5: the row has 3 cells"),
        ("k,v\na,1\nb\n", "line 3: the row has 1 cell"),
        ("k,v\n,1\n", "line 2: the key"),
        ("k,v\na,\"1\nb,2\n", "line 2: a quote opens a cell and is never closed"),
        ("k,v\na,\"1\nb,\"2\"\n", "line 2: a quote opens a cell that runs on"),
        ("k,v,v\na,1,2\n", "line 1: two columns are named \"v\""),
        ("Title\nid;name\n1;a\n", "line 2: there is no column \"k\" among \"id\", \"name\""),
    ] {
        s.feed("import - --key k", file).fails(3, reason);
    }
    s.feed("import -", "id,name\n1,a\n").fails(2, "its columns are \"id\", \"name\"");
    assert!(s.list(".").is_empty());
}

#[test]
fn a_last_row_that_looks_like_totals_is_kept_with_a_note() {
    let s = Sandbox::new();
    s.feed("import -", "key,value\na,1\nTotal,1\n").noting("line 3 looks like a row of totals");
    assert_eq!(s.ok("scan"), "Total\t1\na\t1\n");
}

#[test]
fn a_row_of_data_is_not_taken_for_the_header() {
    let s = Sandbox::new();
    let fields = "Field,Type\nage,int\ncity,text\nname,text\nzip,int\n";
    s.feed("import - --key name", fields).fails(3, "--skip 3;");
    s.feed("import - --key name", "Field\nage\nname\nzip\n").fails(3, "--skip 2;");
    s.feed("import - --key id", "id\nid,name\n1,a\n").fails(3, "--skip");
    assert!(s.list(".").is_empty());

    s.feed("import - --key id", "id\n1\n2\nid;x\n").ok();
    assert_eq!(s.ok("scan --keys-only"), "1\n2\nid;x\n");
    s.feed("import - --key name --value text --skip 3", fields).ok();
    assert_eq!(s.ok("get zip"), "int\n");
}

#[test]
fn the_cells_of_a_row_are_limited() {
    let s = Sandbox::new();
    let import = |start: &str, commas| {
        s.feed("import -", format!("key,value\n{start}{}", ",".repeat(commas)))
    };
    for start in ["a,1", "a,\"1\n2\""] {
        import(start, 99_999).fails(3, "line 2: the row has more than 100,000 cells");
        import(start, 99_998).ok();
    }
}

#[test]
fn text_under_a_column_with_no_name_is_kept_under_its_position() {
    let (s, file) = (Sandbox::after("put z 0"), "id,name,,\n1,Ann\n2,Bob,x,\n3,Cy,,y,\n");
    s.feed("import - --key id", file).noting("as on line 3, is kept as \"column 3\", \"column 4\"");
    assert_eq!(s.ok("get 1"), "{\"id\":\"1\",\"name\":\"Ann\"}\n");
    assert_eq!(s.ok("get 2"), "{\"id\":\"2\",\"name\":\"Bob\",\"column 3\":\"x\"}\n");
    assert_eq!(s.ok("get 3"), "{\"id\":\"3\",\"name\":\"Cy\",\"column 4\":\"y\"}\n");
    s.feed("import - --key id --value name", file).noting("no name, as on line 3, is ignored");
    assert_eq!(s.ok("get 2"), "Bob\n");

    s.feed("import - --key id --prefix p", "id,,column 2\n4,x,y\n").noting("\"column 2 (2)\"");
    assert_eq!(s.ok("get p4"), "{\"id\":\"4\",\"column 2 (2)\":\"x\",\"column 2\":\"y\"}\n");
    s.feed("import - --key id", "id,name,\n1,a,b,c\n").fails(3, "4 cells but the header has 3");
}

#[test]
fn a_name_matches_a_header_or_a_field_that_looks_the_same() {
    let (key, value) = ("\u{200b}Nume\u{301}ro", "Owner’s\u{a0}name");
    for file in [format!("{key},{value}\n1,Ann"), format!(r#"[{{"{key}":1,"{value}":"Ann"}}]"#)] {
        let s = Sandbox::new();
        s.feed("import - --key numéro --value \"owner's name\"", file).ok();
        assert_eq!(s.ok("scan"), "1\tAnn\n");
    }
}

#[test]
fn a_key_that_repeats_gets_a_count_of_the_lost_rows_and_a_better_column() {
    let table = "team,city,note,Staff ID\na,x,,1\na,y,2,2\nb,x,3,3\nb,z,4,4\na,w,5,5\n";
    let json = r#"[{"team":"a","a":[1],"b":1,"Staff ID":1},{"team":"a","a":[2],"Staff ID":2}]"#;
    for (file, dropped) in [(table, "3 of 5 rows are dropped"), (json, "1 of 2 rows is dropped")] {
        let ran = Sandbox::new().feed("import - --key team", file);
        assert!(ran.stderr.contains(dropped), "{}", ran.stderr);
        ran.noting("the column \"Staff ID\" is unique; to keep every row, try --key 'Staff ID'\n");
    }
    Sandbox::new().feed("import - --key a", "a,b\n1,2\n1,2").noting("no other column is unique");

    let long: String = (0..300_000).map(|row| format!("a,{row}\n")).collect();
    Sandbox::new().feed("import - --key a", format!("a,b\n{long}")).noting("unique in the first");
}

#[test]
fn only_a_name_that_was_typed_matches_one_that_looks_the_same() {
    let s = Sandbox::new();
    let ran = s.feed("import -", r#"{"key":"a","value":"1","ｔｓ":5}"#);
    assert_eq!(ran.noting("unknown fields are ignored"), "1\n");
    assert_eq!(s.feed("import -", r#"{"Key":"a","value":"1","TS":5}"#).ok(), "5\n");
    s.feed("import -", "ｋｅｙ,value\na,1\n").fails(2, "a table needs --key");
    s.feed("import - --key m2 --value m²", r#"{"m2":"b","m²":"area"}"#).ok();
    assert_eq!(s.ok("get b"), "area\n");
}

#[test]
fn a_value_that_an_unquoted_comma_may_have_cut_short_gets_a_note() {
    let (s, line) = (Sandbox::new(), "import - --key id --value name");
    s.feed(line, "id,name,\n2,Smith, Bob\n")
        .noting("a column with no name, as on line 2, is ignored");
    assert_eq!(s.ok("get 2"), "Smith\n");
    assert_eq!(s.feed(line, "id,name,\n2,\"Smith, Bob\", \n").stderr, "");
}

#[test]
fn a_column_with_no_name_can_be_chosen_by_the_name_that_it_gets() {
    for (file, flags, stored) in [
        ("id,name,\n1,a,x\n", "--key 'column 3' --value name", "x\ta\n"),
        ("id;;\n1;;x\n2\n", "--key id --value column_3", "1\tx\n2\t\n"),
        (",g\n0,a\n", "--key 'column 1'", "0\t{\"column 1\":\"0\",\"g\":\"a\"}\n"),
        ("Title,,\nid,v,column 3\n1,a,x\n", "--key 'column 3' --value 'column 3'", "x\tx\n"),
    ] {
        let s = Sandbox::new();
        s.feed(&format!("import - {flags}"), file).ok();
        assert_eq!(s.ok("scan"), stored);
    }
    let (s, line) = (Sandbox::new(), "import - --key 'column 3'");
    s.feed(line, "id,name,\n1,a\n").fails(3, "line 2: the key, in column \"column 3\", is empty");
    s.feed(line, "id,name,x\n1,a,\n2,b,c\n").fails(3, "line 1 could be the header too");
}

#[test]
fn the_search_for_a_unique_column_covers_the_value_and_columns_with_no_name() {
    for (file, flags, better) in [
        ("g,v\na,1\na,2\n", "--value v", "--key v"),
        (r#"[{"g":"a","v":1},{"g":"a","v":2}]"#, "--value v", "--key v"),
        (",g\n0,a\n1,a\n", "", "--key 'column 1'"),
    ] {
        let s = Sandbox::new();
        s.feed(&format!("import - --key g {flags}"), file).noting(&format!("try {better}\n"));
        s.feed(&format!("import - {better} {flags} --prefix p"), file).ok();
        assert_eq!(s.ok("scan --count --prefix p"), "2\n");
    }
    let (names, same) = (String::from_iter((0..1000).map(|n| format!("c{n},"))), "x,".repeat(1000));
    let wide = format!("g,{names}id\na,{same}1\na,{same}2\n");
    Sandbox::new().feed("import - --key g", wide).noting("no other column among the first 1,000");
}

#[test]
fn json_inside_a_cell_does_not_hide_the_columns_from_a_mistyped_key() {
    let s = Sandbox::new();
    for file in ["id,body\n1,\"a\n{\n}\"\n", "id;body\n1;\"\n[\n{\n\"\"a\"\":1}]\"\n"] {
        s.feed("import - --key di", file).fails(3, "no column \"di\" among \"id\", \"body\"");
    }
    s.feed("import - --key di", "\"Title\n{\"id\":1}\n").fails(3, "not JSON, though line 2 is");
}
