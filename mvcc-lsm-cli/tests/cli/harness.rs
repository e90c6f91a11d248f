//! A scratch directory to run commands in.

use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::Arc;

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use serde_json::Value;
use signal_hook::consts::SIGINT;

pub const BINARY: &str = env!("CARGO_BIN_EXE_mvcc-lsm");

/// What the first write in a sandbox says.
pub const CREATED: &str = "note: created a new database in ./mvcc-lsm.db\n";

pub struct Sandbox(tempfile::TempDir);

pub struct Ran {
    pub status: Option<i32>,
    pub bytes: Vec<u8>,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With a database on which `script` has run.
    pub fn after(script: &str) -> Self {
        let sandbox = Self::new();
        sandbox.feed("shell", script).ok();
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn db(&self) -> PathBuf {
        self.path("mvcc-lsm.db")
    }

    /// The names in the sandbox itself, or in a directory inside it.
    pub fn list(&self, directory: &str) -> Vec<String> {
        self.path(directory)
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = self.program(BINARY);
        command.args(shlex::split(line).unwrap());
        command
    }

    /// The command as a script starts it after `setup`, such as a `ulimit` or a `trap`.
    pub fn command_after(&self, setup: &str, line: &str) -> Command {
        let mut command = self.program("/bin/sh");
        command.args(["-ec", &format!("{setup}; exec \"$0\" {line}"), BINARY]);
        command
    }

    pub fn program(&self, path: &str) -> Command {
        let mut command = Command::new(path);
        command.current_dir(self.0.path()).env_clear().env("TMPDIR", self.0.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn spawn(&self, line: &str) -> Child {
        self.command(line).spawn().unwrap()
    }

    /// The command obeys SIGINT, even if the tests were started with that ignored, as `cargo test &` in
    /// a script is. A child inherits an ignored signal, but starts afresh with one that has a handler.
    pub fn spawn_interruptible(&self, line: &str) -> Child {
        signal_hook::flag::register_conditional_default(SIGINT, Arc::new(true.into())).unwrap();
        self.spawn(line)
    }

    pub fn feed(&self, line: &str, input: impl AsRef<[u8]>) -> Ran {
        let mut child = self.spawn(line);
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref());
        std::thread::scope(|scope| {
            // A command that refuses its input stops reading it.
            scope.spawn(move || stdin.write_all(input).ok());
            child.wait_with_output().unwrap().into()
        })
    }

    pub fn run(&self, line: &str) -> Ran {
        self.feed(line, "")
    }

    /// What the command prints where its stdout is a terminal with colours.
    pub fn at_a_terminal(&self, line: &str) -> String {
        let terminal = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        grantpt(&terminal).and_then(|()| unlockpt(&terminal)).unwrap();
        let name = ptsname(&terminal, Vec::new()).unwrap().into_string().unwrap();
        let screen = File::options().write(true).open(name).unwrap();
        let child = self.command(line).env("TERM", "xterm").stdout(screen).spawn().unwrap();
        let mut shown = Vec::new();
        // Linux reports the end as an error.
        File::from(terminal).read_to_end(&mut shown).ok();
        Ran::from(child.wait_with_output().unwrap()).ok();
        String::from_utf8(shown).unwrap().replace("\r\n", "\n")
    }

    pub fn ok(&self, line: &str) -> String {
        self.run(line).ok()
    }

    pub fn json(&self, line: &str) -> Vec<Value> {
        self.ok(&format!("--json {line}"))
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let (stdout, stderr) = (
            String::from_utf8_lossy(&output.stdout).into(),
            String::from_utf8(output.stderr).unwrap(),
        );
        Self { status: output.status.code(), bytes: output.stdout, stdout, stderr }
    }
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn noting(self, note: &str) -> String {
        assert!(self.stderr.contains(note), "no {note:?} in {:?}", self.stderr);
        self.ok()
    }

    #[track_caller]
    pub fn fails(self, status: i32, reason: &str) {
        assert!(self.stderr.contains(reason), "no {reason:?} in {:?}", self.stderr);
        assert_eq!((self.status, self.stdout.as_str()), (Some(status), ""), "{}", self.stderr);
    }
}

/// Text that does not compress.
pub fn noise(seed: u64, length: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..length).map(|_| random.alphanumeric()).collect()
}
