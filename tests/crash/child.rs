//! A writer in a process of its own: this test binary, run again.

use std::io::{self, BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{self, Child, ChildStdout, Command, Stdio};
use std::{env, thread};

use mini_mvcc_lsm::{Durability, Options};

use crate::harness::{Outcome, bail, ensure};
use crate::load::{self, Counts};

/// The test that calls [`write_if_child`].
const HOST: &str = "sigkill::a_killed_process_loses_no_acknowledged_commit";
const DIRECTORY: &str = "CRASH_CHILD_DIRECTORY";
const BUFFERED: &str = "CRASH_CHILD_BUFFERED";

/// A command that runs one test of this binary.
pub fn rerun(test: &str) -> Outcome<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.args([test, "--exact", "--include-ignored", "--nocapture", "--quiet"]);
    Ok(command)
}

/// In a child, writes the load and prints each acknowledgement until it is killed.
pub fn write_if_child() -> Outcome {
    let Some(directory) = env::var_os(DIRECTORY) else { return Ok(()) };
    let durability =
        if env::var(BUFFERED)?.parse()? { Durability::Buffered } else { Durability::Sync };
    // The pipe closes with the parent, so a child is never left behind.
    thread::spawn(|| process::exit(io::stdin().lines().count() as i32 + 1));
    println!("opening");
    let db = load::tiny(Options::new()).open(directory)?;
    load::on_each_writer(&db, |writer, first| {
        for number in first.. {
            if let Err(error) = load::commit(&db, writer, number, durability) {
                eprintln!("the child's commit failed: {error}");
                process::exit(1);
            }
            println!("acknowledged {writer} {number}");
        }
    })?;
    bail!("the writers stopped")
}

pub struct Writer {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
    /// As far as the output has been read.
    pub acknowledged: Counts,
}

impl Writer {
    /// Returns when the child is about to open the database.
    pub fn spawn(directory: &Path, durability: Durability) -> Outcome<Self> {
        let mut process = rerun(HOST)?
            .env(DIRECTORY, directory)
            .env(BUFFERED, (durability == Durability::Buffered).to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let Some(output) = process.stdout.take() else { bail!("the child has no output") };
        let mut output = BufReader::new(output).lines();
        let started = output.any(|line| line.is_ok_and(|line| line.ends_with("opening")));
        let writer = Self { process, output, acknowledged: Counts::default() };
        ensure!(started, "the child did not start");
        Ok(writer)
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn wait_for_commits(&mut self, commits: usize) -> Outcome {
        for _ in 0..commits {
            ensure!(self.read_acknowledgement()?, "the child ended by itself");
        }
        Ok(())
    }

    /// Sends SIGKILL, and returns all that the child acknowledged.
    pub fn kill(mut self) -> Outcome<Counts> {
        ensure!(self.process.try_wait()?.is_none(), "the child ended by itself");
        self.process.kill()?;
        while self.read_acknowledgement()? {}
        Ok(self.acknowledged)
    }

    fn read_acknowledgement(&mut self) -> Outcome<bool> {
        let Some(line) = self.output.next().transpose()? else { return Ok(false) };
        let ["acknowledged", writer, number] = line.split(' ').collect::<Vec<_>>()[..] else {
            bail!("the child said {line:?}")
        };
        self.acknowledged[writer.parse::<usize>()?] = number.parse()?;
        Ok(true)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Err(error) = self.process.kill().and_then(|()| self.process.wait()) {
            eprintln!("cannot end the child: {error}");
        }
    }
}
