//! The book's tutorial, run as it is written.

use std::path::Path;

use crate::harness::Sandbox;

const TUTORIAL: &str = include_str!("../../../book/src/tutorial.md");

/// Times differ from run to run.
fn without_times(text: &str) -> String {
    let is_time = |cell: &str| cell.parse::<jiff::Timestamp>().is_ok();
    Vec::from_iter(text.split('\t').map(|cell| if is_time(cell) { "TIME" } else { cell }))
        .join("\t")
}

/// A block of `sh` is run, and has to print the block of `text` that follows it, or else nothing.
#[test]
fn each_command_of_the_tutorial_prints_what_the_page_shows() {
    let (s, program) = (Sandbox::new(), Path::new(env!("CARGO_BIN_EXE_mvcc-lsm")));
    let path = format!("{}:/usr/bin:/bin", program.parent().unwrap().display());
    let mut blocks = TUTORIAL.split("```").skip(1).step_by(2).peekable();
    let mut count = 0;
    while let Some(block) = blocks.next() {
        let script = block.strip_prefix("sh\n").unwrap();
        let shown = blocks.next_if(|next| next.starts_with("text\n")).map_or("", |next| &next[5..]);
        let mut shell = s.program("/bin/sh");
        let ran = shell.env("PATH", &path).arg("-ec").arg(format!("exec 2>&1\n{script}")).output();
        let ran = ran.unwrap();
        let printed = String::from_utf8(ran.stdout).unwrap();
        assert!(ran.status.success(), "{script}{printed}");
        assert_eq!(without_times(&printed), without_times(shown), "{script}");
        count += 1;
    }
    assert!(count > 10);
}
