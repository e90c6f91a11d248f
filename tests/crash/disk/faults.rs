//! Which call fails, and how.

use std::fmt;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

/// The text of every injected error and panic.
pub const INJECTED: &str = "injected fault";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Create,
    CreateDir,
    Link,
    List,
    Lock,
    LockRange,
    Open,
    OpenWritable,
    Read,
    Remove,
    Rename,
    Status,
    Sync,
    SyncDir,
    Truncate,
    Write,
}

impl Op {
    pub fn only_reads(self) -> bool {
        matches!(self, Self::List | Self::Open | Self::Read | Self::Status)
    }

    pub fn is_sync(self) -> bool {
        matches!(self, Self::Sync | Self::SyncDir)
    }

    fn needs_descriptor(self) -> bool {
        matches!(self, Self::Create | Self::List | Self::Lock | Self::Open | Self::OpenWritable)
    }

    fn needs_space(self) -> bool {
        self.is_sync() || matches!(self, Self::Create | Self::CreateDir | Self::Link | Self::Write)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub op: Op,
    pub path: PathBuf,
}

impl Call {
    /// Whether this is `op` on a file whose name ends with `suffix`.
    pub fn is(&self, op: Op, suffix: &str) -> bool {
        self.op == op && self.path.to_string_lossy().ends_with(suffix)
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}", self.op, self.path.display())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The call fails. A sync of a file also loses some of its dirty pages for good.
    Error,
    /// A sync or a rename takes effect, and reports failure all the same.
    ErrorAfterEffect,
    /// A write stores half of its bytes, and the next write fails.
    ShortWrite,
    /// A write stores half of its bytes, and every call that needs space fails until the disk is mended.
    DiskFull,
    /// Every call that needs a descriptor fails until the disk is mended.
    NoDescriptors,
    /// A signal interrupts the call before it has done anything.
    Interrupted,
    /// Opening is not permitted, until the disk is mended.
    Forbidden,
    Panic,
}

impl Fault {
    /// The ways in which any call of a workload may fail.
    pub const COMMON: [Self; 6] = [
        Self::Error,
        Self::ErrorAfterEffect,
        Self::ShortWrite,
        Self::DiskFull,
        Self::NoDescriptors,
        Self::Interrupted,
    ];

    pub fn can_strike(self, op: Op) -> bool {
        match self {
            Self::Error | Self::Interrupted | Self::Panic => true,
            Self::NoDescriptors => op.needs_descriptor(),
            Self::ErrorAfterEffect => op.is_sync() || op == Op::Rename,
            Self::Forbidden => op == Op::Open,
            Self::ShortWrite => op == Op::Write,
            Self::DiskFull => op.needs_space(),
        }
    }
}

/// What becomes of one call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Succeeds,
    Fails(ErrorKind),
    FailsAfterEffect,
    Interrupted,
    WritesHalf,
    Panics,
}

pub type Trigger = Box<dyn FnMut(&Call) -> bool + Send>;

#[derive(Default)]
pub enum Injector {
    #[default]
    Healthy,
    Armed(Fault, Trigger),
    FailsNextWrite,
    Full,
    OutOfDescriptors,
}

impl Injector {
    pub fn fate_of(&mut self, call: &Call) -> Fate {
        let (fate, next) = match self {
            Self::FailsNextWrite if call.op == Op::Write => {
                (Fate::Fails(ErrorKind::Other), Self::Healthy)
            }
            Self::Full if call.op.needs_space() => return Fate::Fails(ErrorKind::StorageFull),
            Self::OutOfDescriptors if call.op.needs_descriptor() => {
                return Fate::Fails(ErrorKind::Other);
            }
            Self::Armed(fault, trigger) => match fault {
                _ if !(trigger(call) && fault.can_strike(call.op)) => return Fate::Succeeds,
                Fault::Error => (Fate::Fails(ErrorKind::Other), Self::Healthy),
                Fault::ErrorAfterEffect => (Fate::FailsAfterEffect, Self::Healthy),
                Fault::ShortWrite => (Fate::WritesHalf, Self::FailsNextWrite),
                Fault::DiskFull if call.op == Op::Write => (Fate::WritesHalf, Self::Full),
                Fault::DiskFull => (Fate::Fails(ErrorKind::StorageFull), Self::Full),
                Fault::NoDescriptors => (Fate::Fails(ErrorKind::Other), Self::OutOfDescriptors),
                Fault::Interrupted => (Fate::Interrupted, Self::Healthy),
                Fault::Forbidden => return Fate::Fails(ErrorKind::PermissionDenied),
                Fault::Panic => (Fate::Panics, Self::Healthy),
            },
            _ => return Fate::Succeeds,
        };
        *self = next;
        fate
    }
}

pub fn injected(kind: ErrorKind) -> io::Error {
    io::Error::new(kind, INJECTED)
}
