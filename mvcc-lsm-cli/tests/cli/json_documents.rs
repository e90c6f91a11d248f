//! `import` of JSON arrays and of pretty-printed objects.

use serde_json::{Value, json};

use crate::harness::Sandbox;

fn people() -> [Value; 3] {
    [
        json!({"id": 7, "name": "Zoë \"Z\" }]", "tags": ["a b", {"c": "\\"}]}),
        json!({"id": 8, "name": "Café €", "tags": []}),
        json!({"id": 9, "name": null}),
    ]
}

#[test]
fn every_layout_and_encoding_stores_what_json_lines_would() {
    let pretty = |value: &Value| serde_json::to_string_pretty(value).unwrap();
    let [first, rest @ ..] = &people();
    let array = pretty(&json!(people()));
    let series: String = people().iter().map(|row| pretty(row) + "\n").collect();
    let utf16 = format!("\u{feff}{array}").encode_utf16().flat_map(u16::to_be_bytes).collect();
    let files: [Vec<u8>; 11] = [
        json!(people()).to_string().into(),
        format!("\n\n  {array}\n\n").into(),
        array.replace('\n', "\r").into(),
        utf16,
        encoding_rs::WINDOWS_1252.encode(&array).0.into(),
        format!("\u{feff}[{first}]\n\u{feff}[]{}", json!(rest)).into(),
        series.clone().into(),
        series.replace('\n', "\r\n").into(),
        encoding_rs::WINDOWS_1252.encode(&series.replace("\n  ", "")).0.into(),
        format!("{first}\n{}\n{}", pretty(&rest[0]), rest[1]).into(),
        format!("{}{array}", " ".repeat(100_000)).into(),
    ];
    let reference = Sandbox::new();
    reference.feed("import - --key id", people().map(|row| format!("{row}\n")).concat()).ok();
    for (index, file) in files.iter().enumerate() {
        let s = Sandbox::new();
        s.feed("import - --key id", file).ok();
        assert_eq!(s.ok("scan"), reference.ok("scan"), "file {index}");
    }
}

#[test]
fn numbers_keep_every_digit() {
    let s = Sandbox::new();
    s.feed("import -", r#"[ {"key": 1.50, "value": [ 12345678901234567890123, 1e999 ]} ]"#).ok();
    assert_eq!(s.ok("scan"), "1.50\t[12345678901234567890123,1e999]\n");
}

#[test]
fn rows_that_share_a_line_take_effect_in_order() {
    let s = Sandbox::new();
    let put = |key: &str, value: u32| json!({"key": key, "value": value});
    let mut rows = vec![put("gone", 0), json!({"delete_from": null, "delete_to": null})];
    rows.extend((0..100).map(|value| put(["a", "b"][value as usize % 2], value)));
    s.feed("import -", json!(rows).to_string()).noting("\"a\" on line 1");
    assert_eq!(s.ok("scan"), "a\t98\nb\t99\n");
}

#[test]
fn an_exported_history_can_be_imported_as_an_array() {
    let s = Sandbox::after("put a 1 --ttl 1h\nput b 2 --keyspace other\ndelete --prefix a");
    let (copy, export) = (Sandbox::new(), "export --history --all-keyspaces");
    copy.feed("import -", serde_json::to_string_pretty(&s.json(export)).unwrap()).ok();
    assert_eq!(copy.ok(export), s.ok(export));
}

#[test]
fn a_bad_row_is_named_by_line_and_changes_nothing() {
    let s = Sandbox::new();
    for (file, reason) in [
        ("[\n{\"id\":1},\n\n{\n\"no\":2\n}]", "line 4: the row has no \"id\""),
        ("[{\"id\":1},{\"id\":2},{\"id\":null}]", "line 1: row 3: \"id\" is null"),
        (
            "[\r\n{\"id\":1,\r\n \"a\": tru e}]",
            "line 2: invalid JSON: expected ident at line 3, column 10",
        ),
        (
            "[\r{\"id\":1,\r \"a\": 1 2}]",
            "line 2: invalid JSON: expected `,` or `}` at line 3, column 9",
        ),
        (
            "[{\"id\":1},\n {\"id\":2,\n{\"id\":3}]",
            "line 2: invalid JSON: key must be a string at line 3",
        ),
        ("{\n\"id\":\"a\n}", "line 1: invalid JSON: control character"),
        ("[{\"id\":1},\n7]", "line 2: expected a JSON object at column 1, but found \"7]\""),
        ("[{\"id\":1},\n]", "line 2: expected a JSON object"),
        ("[{\"id\":1}\n{\"id\":2}]", "line 2: expected a comma"),
        ("[{\"id\":1}]\nmore", "line 2: expected the end of the file"),
        ("{\n\"rows\": [{\"id\":1}]}", "jq '.\"rows\"' FILE"),
    ] {
        s.feed("import - --key id", file).fails(3, reason);
    }
    s.feed("import - --format json", "[1,2]").fails(3, "line 1: expected a JSON object");
    s.feed("import - --replace", "[ ]\n").fails(3, "no rows");
    assert!(s.list(".").is_empty());
}

#[test]
fn an_array_that_is_cut_anywhere_imports_nothing() {
    let (s, file) = (Sandbox::new(), "[\n {\"id\": \"é\"},\n {\"id\": [2]}\n]".as_bytes());
    for length in 1..file.len() {
        s.feed("import - --key id", &file[..length]).fails(3, "cut short");
    }
    assert!(s.list(".").is_empty());
}

#[test]
fn json_below_a_comment_is_not_taken_for_a_table() {
    for json in [r#"[{"a":1,"id":2,"b":3}]"#, "[\n{\n\"id\": 2\n}]", r#"{"a":1,"id":2}"#] {
        let (s, file) = (Sandbox::new(), format!("// made today\n\n{json}"));
        s.feed("import - --key id", &file).fails(3, "give --skip 2");
        s.feed("import - --key id --skip 2", &file).ok();
        assert_eq!(s.ok("scan --keys-only"), "2\n");
    }
}

#[test]
fn a_table_may_start_with_a_bracket() {
    let s = Sandbox::new();
    s.feed("import - --key '[id]' --value name", "[id],name\n1,Ann\n").ok();
    s.feed("import -", "[] draft\nkey,value\n2,Bob\n").ok();
    assert_eq!(s.ok("scan"), "1\tAnn\n2\tBob\n");
}
