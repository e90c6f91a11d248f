//! The engine's filesystem interface on a simulated disk.

use std::any::Any;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{io, thread};

use mini_mvcc_lsm::testing::{Dir, File, FileId, Fs, LockAttempt, OsFs, Status};

use super::faults::{Fate, Op};
use super::image::{Image, Inode};
use super::machine::{Disk, Machine};
use super::names::Node;

/// Its path is the one that it was opened by, and only labels its calls.
struct OpenDir {
    disk: Disk,
    path: PathBuf,
    inode: Inode,
}

struct OpenFile {
    disk: Disk,
    path: PathBuf,
    inode: Inode,
    writable: bool,
    /// Tells its range lock from those of other open files.
    serial: u64,
}

struct Lock(Disk, Inode);

impl Fs for Disk {
    fn open_dir(&self, path: &Path) -> io::Result<Box<dyn Dir>> {
        let inode = self.call(Op::Open, path, |machine, _| machine.image.directory_at(path))?;
        Ok(Box::new(OpenDir { disk: self.clone(), path: path.to_owned(), inode }))
    }

    fn identify(&self, path: &Path) -> io::Result<FileId> {
        self.call(Op::Status, path, |machine, _| {
            Ok(Node::Directory(machine.image.directory_at(path)?).id())
        })
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.call(Op::CreateDir, path, |machine, _| machine.image.create_dir(path).map(drop))
    }

    fn temporary(&self) -> io::Result<Box<dyn File>> {
        OsFs.temporary()
    }

    fn unique_id(&self) -> u64 {
        let ids = &mut self.0.lock().image.ids_given;
        *ids += 1;
        *ids
    }
}

impl OpenDir {
    fn call<T>(
        &self,
        op: Op,
        name: &str,
        effect: impl FnOnce(&mut Image) -> io::Result<T>,
    ) -> io::Result<T> {
        self.disk.call(op, &self.path.join(name), |machine, _| effect(&mut machine.image))
    }

    fn open_as(&self, op: Op, name: &str) -> io::Result<Box<dyn File>> {
        let inode = self.call(op, name, |image| match op {
            Op::Create => image.create(self.inode, name),
            _ => image.file(self.inode, name),
        })?;
        static SERIALS: AtomicU64 = AtomicU64::new(0);
        let (disk, path) = (self.disk.clone(), self.path.join(name));
        let serial = SERIALS.fetch_add(1, Ordering::Relaxed);
        Ok(Box::new(OpenFile { disk, path, inode, writable: op != Op::Open, serial }))
    }
}

impl Dir for OpenDir {
    fn identify(&self, name: &str) -> io::Result<FileId> {
        self.call(Op::Status, name, |image| match name {
            "." => Ok(Node::Directory(self.inode).id()),
            _ => Ok(image.node(self.inode, name)?.id()),
        })
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_as(Op::Create, name)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_as(Op::Open, name)
    }

    fn open_writable(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_as(Op::OpenWritable, name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(Op::Rename, to, |image| image.rename(self.inode, from, to))
    }

    fn hard_link(&self, name: &str, into: &dyn Dir) -> io::Result<()> {
        let into: &Self = (into as &dyn Any).downcast_ref().ok_or(io::ErrorKind::CrossesDevices)?;
        if !self.disk.0.lock().has_hard_links {
            return Err(io::ErrorKind::CrossesDevices.into());
        }
        into.call(Op::Link, name, |image| {
            image.add_name(into.inode, name, Node::File(image.file(self.inode, name)?))
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(Op::Remove, name, |image| {
            image.file(self.inode, name)?;
            image.remove(self.inode, name)
        })
    }

    fn list(&self) -> io::Result<Vec<OsString>> {
        self.disk.call(Op::List, &self.path, |machine, _| {
            Ok(machine.image.directory(self.inode).visible.keys().cloned().collect())
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.call(Op::SyncDir, &self.path, |machine, _| {
            if machine.honours_sync() {
                machine.image.directory_mut(self.inode).sync();
            }
            Ok(())
        })
    }

    fn try_lock(&self, name: &str) -> io::Result<LockAttempt> {
        self.disk.call(Op::Lock, &self.path.join(name), |machine, _| {
            let image = &mut machine.image;
            let inode = image.file(self.inode, name).or_else(|_| image.create(self.inode, name))?;
            Ok(if machine.locks.insert(inode) {
                LockAttempt::Taken(Box::new(Lock(self.disk.clone(), inode)))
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

    fn status(&self) -> io::Result<Status> {
        self.disk.call(Op::Status, &self.path, |Machine { image, .. }, _| {
            let (node, size) = (Node::File(self.inode), image.content(self.inode).visible().len());
            Ok(Status { id: node.id(), size: size as u64, links: image.links_to(node) })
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

    fn lock_from(&self, offset: u64) -> io::Result<bool> {
        self.disk.call(Op::LockRange, &self.path, |machine, _| {
            let start =
                machine.image.range_locks.entry((self.inode, self.serial)).or_insert(offset);
            *start = offset.min(*start);
            Ok(true)
        })
    }

    fn unlock(&self, below: Option<u64>) -> io::Result<()> {
        self.disk.call(Op::LockRange, &self.path, |machine, _| {
            let (locks, key) = (&mut machine.image.range_locks, (self.inode, self.serial));
            let rest = locks.remove(&key).zip(below);
            locks.extend(rest.map(|(start, below)| (key, start.max(below))));
            Ok(())
        })
    }

    fn find_lock(&self, last: u64) -> io::Result<Option<u64>> {
        self.disk.call(Op::Status, &self.path, |machine, _| {
            let mut locks =
                machine.image.range_locks.range((self.inode, 0)..=(self.inode, u64::MAX));
            let other = locks.find(|&(key, &start)| key.1 != self.serial && start <= last);
            Ok(other.map(|(_, &start)| start))
        })
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.disk.0.lock().image.range_locks.remove(&(self.inode, self.serial));
    }
}
