//! The engine's filesystem interface on a simulated disk.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use mini_mvcc_lsm::testing::{File, Fs, LockAttempt, OsFs};

use super::faults::{Fate, Op};
use super::image::Inode;
use super::machine::Disk;

struct OpenFile {
    disk: Disk,
    path: PathBuf,
    inode: Inode,
    writable: bool,
}

struct Lock(Disk, PathBuf);

impl Disk {
    fn open_as(&self, op: Op, path: &Path) -> io::Result<Box<dyn File>> {
        let inode = self.call(op, path, |machine, _| match op {
            Op::Create => machine.image.create(path),
            _ => machine.image.inode(path),
        })?;
        let writable = op != Op::Open;
        Ok(Box::new(OpenFile { disk: self.clone(), path: path.to_owned(), inode, writable }))
    }
}

impl Fs for Disk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open_as(Op::Create, path)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open_as(Op::Open, path)
    }

    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.open_as(Op::OpenWritable, path)
    }

    fn temporary(&self) -> io::Result<Box<dyn File>> {
        OsFs.temporary()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(Op::Rename, to, |machine, _| machine.image.rename(from, to))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call(Op::Link, to, |machine, _| machine.image.link(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call(Op::Remove, path, |machine, _| machine.image.remove(path))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.call(Op::CreateDir, path, |machine, _| machine.image.create_dir(path))
    }

    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.call(Op::List, path, |machine, _| machine.image.list(path))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.call(Op::SyncDir, path, |machine, _| {
            if machine.honours_sync() { machine.image.sync_dir(path) } else { Ok(()) }
        })
    }

    fn try_lock(&self, path: &Path) -> io::Result<LockAttempt> {
        self.call(Op::Lock, path, |machine, _| {
            machine.image.inode(path).or_else(|_| machine.image.create(path))?;
            Ok(if machine.locks.insert(path.to_owned()) {
                LockAttempt::Taken(Box::new(Lock(self.clone(), path.to_owned())))
            } else {
                LockAttempt::HeldBy(None)
            })
        })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.0.0.lock().locks.remove(&self.1);
    }
}

impl OpenFile {
    fn check_writable(&self) -> io::Result<()> {
        if self.writable { Ok(()) } else { Err(io::ErrorKind::PermissionDenied.into()) }
    }
}

impl File for OpenFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.disk.call(Op::Read, &self.path, |machine, _| {
            let file = machine.image.content(self.inode).visible();
            let rest = file.get(offset as usize..).unwrap_or_default();
            let count = rest.len().min(buf.len());
            buf[..count].copy_from_slice(&rest[..count]);
            Ok(count)
        })
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.check_writable()?;
        self.disk.call(Op::Write, &self.path, |machine, fate| {
            let count = if fate == Fate::WritesHalf {
                buf.len().div_ceil(2)
            } else if machine.splits_writes && !buf.is_empty() && machine.rng.u8(..8) == 0 {
                machine.rng.usize(1..=buf.len())
            } else {
                buf.len()
            };
            machine.image.content_mut(self.inode).write(offset as usize, &buf[..count]);
            Ok(count)
        })
    }

    fn size(&self) -> io::Result<u64> {
        self.disk.call(Op::Size, &self.path, |machine, _| {
            Ok(machine.image.content(self.inode).visible().len() as u64)
        })
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.check_writable()?;
        self.disk.call(Op::Truncate, &self.path, |machine, _| {
            machine.image.content_mut(self.inode).truncate(size as usize);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        let result = self.disk.call(Op::Sync, &self.path, |machine, fate| {
            if let Fate::Fails(_) = fate {
                machine.image.content_mut(self.inode).fail_sync(&mut machine.rng);
            } else if machine.honours_sync() {
                machine.image.content_mut(self.inode).sync();
            }
            Ok(())
        });
        // A real sync takes long enough for other threads to act before its outcome is known.
        // Runs on one thread have no use for that, and would only give their time to other processes.
        match &result {
            _ if thread::current().id() == self.disk.0.lock().booted_by => {}
            Ok(()) => thread::yield_now(),
            Err(_) => thread::sleep(Duration::from_micros(500)),
        }
        result
    }
}
