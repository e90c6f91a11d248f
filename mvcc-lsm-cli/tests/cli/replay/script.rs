//! The steps to replay, and running them.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};

use super::mask;
use super::recording::{Recording, Reply};
use crate::harness::{Ran, Sandbox};

/// A feed that prints too little would otherwise be waited on for ever.
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Notation {
    Text,
    Json,
}

/// How much of a step's output is promised.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Promise {
    Everything,
    /// Its JSON, where more lines may come. The text is for people.
    Json,
    /// That there is some.
    Output,
    /// The commands, flags and choices that it lists, of which there may be more.
    Names,
}

pub struct Step {
    /// A line of `sh`, in which `m` is the command.
    pub line: String,
    pub stdin: String,
    pub promise: Promise,
}

pub struct Script {
    pub name: String,
    pub steps: Vec<Step>,
}

pub fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release-1")
}

impl Script {
    pub fn all() -> Vec<Self> {
        let paths = folder().read_dir().unwrap().map(|entry| entry.unwrap().path());
        let scripts: Vec<_> = paths
            .filter(|path| path.extension().is_some_and(|extension| extension == "steps"))
            .map(|path| Self::read(&path))
            .collect();
        assert!(!scripts.is_empty());
        scripts
    }

    fn read(path: &Path) -> Self {
        let mut steps: Vec<Step> = Vec::new();
        for line in std::fs::read_to_string(path).unwrap().lines() {
            if let Some(input) = line.strip_prefix("    ") {
                steps.last_mut().unwrap().stdin += &format!("{input}\n");
            } else if !line.is_empty() && !line.starts_with('#') {
                let (line, promise) = match line.rsplit_once(" # ") {
                    None => (line, Promise::Everything),
                    Some((line, "json")) => (line, Promise::Json),
                    Some((line, "output")) => (line, Promise::Output),
                    Some((line, "names")) => (line, Promise::Names),
                    Some((_, other)) => panic!("{}: no promise {other:?}", path.display()),
                };
                steps.push(Step { line: line.to_owned(), stdin: String::new(), promise });
            }
        }
        Self { name: path.file_stem().unwrap().to_str().unwrap().to_owned(), steps }
    }

    /// Runs the steps one after the other in a new directory.
    pub fn run(&self, binary: &str, notation: Notation) -> Recording {
        let sandbox = Sandbox::new();
        let reply = |step: &Step| {
            let ran = step.run(&sandbox, binary, notation);
            Reply {
                step: step.line.clone(),
                lines: mask::promised_lines(&ran.bytes, step, notation),
                status: ran.status.unwrap_or(-1),
            }
        };
        Recording(self.steps.iter().map(reply).collect())
    }
}

impl Step {
    /// Other output is compared byte for byte, even where a stored value looks like JSON.
    pub fn prints_json(&self, notation: Notation) -> bool {
        notation == Notation::Json
            || self.line.split(' ').any(|word| word == "export" || word == "--json")
    }

    fn run(&self, sandbox: &Sandbox, binary: &str, notation: Notation) -> Ran {
        let flag = if notation == Notation::Json { "--json" } else { "" };
        let mut child = sandbox
            .program("/bin/sh")
            .args(["-c", &format!("m() {{ \"$BINARY\" {flag} \"$@\"; }}; {}", self.line)])
            .env("BINARY", binary)
            .env("PATH", std::env::var_os("PATH").unwrap())
            // Two hours east of UTC all year, with no need for a time zone database.
            .env("TZ", "EET-2")
            .process_group(0)
            .spawn()
            .unwrap();
        let (group, mut stdin) = (Pid::from_child(&child), child.stdin.take().unwrap());
        let (running, ended) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            // A command that refuses its input stops reading it.
            scope.spawn(move || stdin.write_all(self.stdin.as_bytes()).ok());
            scope.spawn(move || {
                if ended.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout) {
                    kill_process_group(group, Signal::KILL).unwrap();
                }
            });
            let output = child.wait_with_output().unwrap();
            drop(running);
            output.into()
        })
    }
}
