//! Standard output behind a buffer that can be held back or taken back.

use std::fs::File;
use std::io::{self, Seek, Write};

use crate::failure::{Failure, Kind, Result};
use crate::text::Sink;

/// A buffer of this size is passed on at the end of a row.
const BUFFER_BYTES: usize = 64 << 10;
/// One of this size is passed on at once, so that a large value is not held a second time.
const MOST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Stdout {
    buffer: Vec<u8>,
    /// Whether a full buffer goes into a temporary file, instead of being printed.
    pub holds_back: bool,
    /// What is held back and came before the buffer.
    held: Option<File>,
    /// What went wrong in the middle of a row. The rest of the row is discarded.
    failure: Option<Failure>,
    printed: bool,
    /// Whether a closed pipe only discards the output, instead of ending the work.
    pub optional: bool,
    pub closed: bool,
}

impl Sink for Stdout {
    fn append(&mut self, bytes: &[u8]) {
        for piece in bytes.chunks(MOST_BYTES) {
            if self.failure.is_some() {
                return;
            }
            self.buffer.extend_from_slice(piece);
            if self.buffer.len() >= MOST_BYTES {
                self.failure = self.pass_on().err();
            }
        }
    }
}

impl Stdout {
    /// Reports a failure to write the row, and empties a full buffer.
    pub fn end_row(&mut self) -> Result {
        self.failure.take().map_or(Ok(()), Err)?;
        if self.buffer.len() < BUFFER_BYTES { Ok(()) } else { self.pass_on() }
    }

    fn pass_on(&mut self) -> Result {
        if !self.holds_back {
            return self.flush();
        }
        let mut held = self
            .held
            .take()
            .map_or_else(tempfile::tempfile, Ok)
            .map_err(Failure::temporary_file)?;
        held.write_all(&self.buffer).map_err(Failure::temporary_file)?;
        self.held = Some(held);
        self.buffer.clear();
        Ok(())
    }

    pub fn flush(&mut self) -> Result {
        self.failure.take().map_or(Ok(()), Err)?;
        self.printed |= !self.buffer.is_empty();
        let written = self.write_out(&mut io::stdout().lock());
        self.buffer.clear();
        match written {
            Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => {
                self.closed = true;
                if self.optional { Ok(()) } else { Err(Failure::new(Kind::ClosedPipe, "")) }
            }
            written => written
                .map_err(|cause| Failure::other("io", format!("cannot write the output: {cause}"))),
        }
    }

    fn write_out(&mut self, stdout: &mut impl Write) -> io::Result<()> {
        if let Some(mut held) = self.held.take() {
            held.rewind()?;
            io::copy(&mut held, stdout)?;
        }
        stdout.write_all(&self.buffer)?;
        stdout.flush()
    }

    /// Drops what has not been printed, and says whether that was everything.
    pub fn retract(&mut self) -> bool {
        self.held = None;
        self.buffer.clear();
        !self.printed
    }
}

pub fn check_reader() -> Result {
    #[cfg(unix)]
    {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};

        let stdout = io::stdout();
        let mut polled = [PollFd::new(&stdout, PollFlags::empty())];
        if poll(&mut polled, Some(&Timespec::default())).is_ok()
            && polled[0].revents().intersects(PollFlags::ERR | PollFlags::HUP)
        {
            return Err(Failure::new(Kind::ClosedPipe, ""));
        }
    }
    Ok(())
}

pub fn is_file() -> bool {
    #[cfg(unix)]
    return rustix::fs::fstat(io::stdout())
        .is_ok_and(|stat| rustix::fs::FileType::from_raw_mode(stat.st_mode).is_file());
    #[cfg(not(unix))]
    false
}
