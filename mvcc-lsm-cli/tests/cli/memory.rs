//! Huge input under a memory limit is refused, and never aborts the command.

#![cfg(target_os = "linux")]

use std::io::Write;

use crate::gzip::gzip;
use crate::harness::{Ran, Sandbox};

const TOO_LONG: &str = "the line is too long: a value's limit is 256";
const NO_MEMORY: &str = "there is not enough memory for";

/// A command, and its input: a head, what is repeated, and a tail.
type Case<'a> = (&'a str, &'a [u8], &'a [u8], &'a [u8]);

const JSON: Case<'_> = ("import -", br#"{"key":"a","value":""#, b"x", b"\"}\n");
const ARRAY: Case<'_> = ("import -", b"[\n{\"key\": \"a\",\n\"value\": \"", b"x", b"\"}]");
const CSV: Case<'_> = ("import -", b"key,value\na,", b"x", b"\n");
const QUOTED: Case<'_> = ("import -", b"key,value\na,\"", b"one line of many in a cell\n", b"\"\n");
const PUT: Case<'_> = ("put a --file -", b"", b"x", b"");
const SCRIPT: Case<'_> = ("shell", b"put a ", b"x", b"\n");

fn limited(s: &Sandbox, (line, head, filler, tail): Case<'_>, mebibytes: usize) -> Ran {
    let mut child = s.command_after("ulimit -c 0; ulimit -v 500000", line).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let mebibyte = filler.repeat((1 << 20) / filler.len());
    let mut pieces = [head].into_iter().chain(vec![&mebibyte[..]; mebibytes]).chain([tail]);
    std::thread::scope(|scope| {
        // A command that refuses its input stops reading it.
        scope.spawn(move || pieces.try_for_each(|piece| stdin.write_all(piece)).ok());
        child.wait_with_output().unwrap().into()
    })
}

#[test]
fn input_over_a_limit_gets_the_same_refusal_as_with_memory_to_spare() {
    for (case, reason) in [
        (JSON, TOO_LONG),
        (ARRAY, "line 2: the row is too long: a value's limit is 256"),
        (CSV, TOO_LONG),
        (SCRIPT, TOO_LONG),
        (("import - --hex", b"key\tvalue\n00\t", b"0", b"\n"), TOO_LONG),
        (("import -", b"\xff\xfe", b"x\0", b"\n\0"), TOO_LONG),
        (("import - --encoding windows-1251", b"", b"\xe6", b"\n"), TOO_LONG),
        (QUOTED, "line 2: a quote opens a cell and is never closed"),
        (PUT, "standard input is over a value's limit of 256"),
    ] {
        limited(&Sandbox::new(), case, 1024).fails(3, reason);
    }
}

#[test]
fn a_small_gzip_file_is_held_to_the_limits_of_what_it_unpacks_to() {
    let (head, mebibyte) = (gzip(CSV.1), gzip(&vec![b'x'; 1 << 20]));
    let file = [head, mebibyte.repeat(1024)].concat();
    limited(&Sandbox::new(), ("import -", &file, b"x", b""), 0).fails(3, TOO_LONG);
}

#[test]
fn an_array_on_one_line_may_be_larger_than_memory() {
    let (s, spaces) = (Sandbox::new(), vec![b' '; 1 << 20]);
    let (head, tail) = (br#"[{"key":"a","value":"1"},"#, br#"{"key":"b","value":"2"}]"#);
    limited(&s, ("import -", head, &spaces, tail), 600).ok();
    assert_eq!(s.ok("scan"), "a\t1\nb\t2\n");
}

#[test]
fn a_file_is_refused_like_a_pipe() {
    let s = Sandbox::new();
    let file = std::fs::File::create(s.path("huge")).unwrap();
    for (bytes, line, reason) in [
        (1 << 30, "import huge", TOO_LONG),
        (1 << 30, "shell huge", TOO_LONG),
        (1 << 30, "put a --file huge", "huge is over a value's limit of 256"),
        (200 << 20, "put a --file huge", NO_MEMORY),
    ] {
        file.set_len(bytes).unwrap();
        limited(&s, (line, b"", b"x", b""), 0).fails(3, reason);
    }
}

#[test]
fn input_within_the_limits_that_does_not_fit_is_refused_and_writes_nothing() {
    let put = format!("{{\"key\":\"a\",\"value\":\"{}\"}}\n", "x".repeat(1000));
    let range_delete = b"{\"delete_from\":null,\"delete_to\":null}\n";
    let s = Sandbox::after("put a 1");
    for (case, mebibytes) in [
        (JSON, 100),
        (ARRAY, 100),
        (CSV, 100),
        (QUOTED, 100),
        (PUT, 100),
        (SCRIPT, 100),
        ((JSON.0, JSON.1, br"\u0000", JSON.3), 1024),
        (("import - --key key", CSV.1, b"\x01", CSV.3), 40),
        (("import -", range_delete, put.as_bytes(), b""), 100),
    ] {
        limited(&s, case, mebibytes).fails(3, NO_MEMORY);
    }
    assert_eq!(s.ok("scan"), "a\t1\n");
}

#[test]
fn a_large_value_that_fits_is_stored_whole() {
    for case in [JSON, ARRAY, CSV, QUOTED, PUT, SCRIPT] {
        let s = Sandbox::new();
        assert_eq!(limited(&s, case, 20).ok(), "1\n");
        let expected = case.2.repeat((1 << 20) / case.2.len() * 20);
        assert!(s.run("get a --raw").bytes == expected, "{}", case.0);
    }
}

#[test]
fn no_size_lies_between_those_that_are_stored_and_those_that_are_refused() {
    for mebibytes in [50, 58, 66, 74] {
        for case in [JSON, ARRAY, QUOTED, PUT] {
            let ran = limited(&Sandbox::new(), case, mebibytes);
            if ran.status != Some(0) {
                ran.fails(3, NO_MEMORY);
            }
        }
    }
}
