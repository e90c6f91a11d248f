//! The whole disk at one moment, synced or not. Clones share their bytes.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use fastrand::Rng;

use super::content::Content;
use super::names::{Directory, Node};

/// Files and directories are numbered apart.
pub type Inode = usize;

const ROOT: Inode = 0;

#[derive(Clone)]
pub struct Image {
    /// Never reused or freed, so a removed file stays readable.
    files: Vec<Arc<Content>>,
    directories: Vec<Arc<Directory>>,
    /// Where each lock starts, by inode and open file. They are kept here so that a frame shows what
    /// another process would have found at that moment.
    pub(super) range_locks: BTreeMap<(Inode, u64), u64>,
    pub(super) ids_given: u64,
    /// What the machine's clock shows.
    pub time: SystemTime,
}

/// How much of what was not synced outlives a power cut.
#[derive(Clone, Copy, Debug)]
pub enum Survival {
    Nothing,
    /// Every change to a directory, and no change to a file.
    NamesOnly,
    /// Any subset of the changes to directories, and of the pages of files.
    Random,
}

impl Default for Image {
    fn default() -> Self {
        Self {
            files: Vec::new(),
            directories: vec![Arc::default()],
            range_locks: BTreeMap::new(),
            ids_given: 0,
            time: UNIX_EPOCH,
        }
    }
}

impl Image {
    /// What the next boot finds.
    pub fn after_power_cut(&self, survival: Survival, rng: &mut Rng) -> Self {
        let mut after = Self { ids_given: self.ids_given, time: self.time, ..Self::default() };
        let mut renumbered = BTreeMap::new();
        let mut reachable = vec![(ROOT, ROOT)];
        while let Some((old, new)) = reachable.pop() {
            let mut names = self.directories[old].surviving(survival, rng);
            for node in names.values_mut() {
                match node {
                    Node::Directory(inode) => {
                        let old = std::mem::replace(inode, after.add_directory());
                        reachable.push((old, *inode));
                    }
                    Node::File(inode) => {
                        let content = &self.files[*inode];
                        *inode = *renumbered.entry(*inode).or_insert_with(|| {
                            after.add(Content::synced(match survival {
                                Survival::Nothing | Survival::NamesOnly => content.durable(),
                                Survival::Random => content.torn(rng),
                            }))
                        });
                    }
                }
            }
            after.directories[new] = Arc::new(Directory::synced(names));
        }
        after
    }

    /// The name and the bytes of each file in `dir`.
    pub fn files_in(&self, dir: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
        let inode = self.directory_at(dir.as_ref());
        let names = inode.iter().flat_map(|&inode| &self.directories[inode].visible);
        let read = |(name, node): (_, &Node)| match *node {
            Node::File(inode) => {
                Some((dir.as_ref().join(name), self.content(inode).visible().to_vec()))
            }
            Node::Directory(_) => None,
        };
        names.filter_map(read).collect()
    }

    /// A copy in which the file at `path` holds `bytes`, or is missing.
    pub fn with_file(&self, path: &Path, bytes: Option<Vec<u8>>) -> io::Result<Self> {
        let (mut image, (dir, name)) = (self.clone(), self.split(path)?);
        let node = bytes.map(|bytes| Node::File(image.add(Content::synced(Arc::new(bytes)))));
        image.directory_mut(dir).edit(vec![(name.into(), node)]);
        Ok(image)
    }

    pub fn inode(&self, path: &Path) -> io::Result<Inode> {
        self.split(path).and_then(|(dir, name)| self.file(dir, name))
    }

    pub(super) fn directory_at(&self, path: &Path) -> io::Result<Inode> {
        if path.parent().is_none() {
            return Ok(ROOT);
        }
        match self.split(path).and_then(|(dir, name)| self.node(dir, name))? {
            Node::Directory(inode) => Ok(inode),
            Node::File(_) => Err(ErrorKind::NotADirectory.into()),
        }
    }

    /// The directory that holds the last part of `path`, and that part.
    pub(super) fn split<'a>(&self, path: &'a Path) -> io::Result<(Inode, &'a OsStr)> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::AlreadyExists)?;
        Ok((self.directory_at(parent)?, name))
    }

    pub(super) fn node(&self, dir: Inode, name: impl AsRef<OsStr>) -> io::Result<Node> {
        Ok(*self.directories[dir].visible.get(name.as_ref()).ok_or(ErrorKind::NotFound)?)
    }

    pub(super) fn file(&self, dir: Inode, name: impl AsRef<OsStr>) -> io::Result<Inode> {
        match self.node(dir, name)? {
            Node::File(inode) => Ok(inode),
            Node::Directory(_) => Err(ErrorKind::IsADirectory.into()),
        }
    }

    pub(super) fn links_to(&self, node: Node) -> u64 {
        self.directories
            .iter()
            .flat_map(|dir| dir.visible.values())
            .filter(|&&named| named == node)
            .count() as u64
    }

    pub(super) fn content(&self, inode: Inode) -> &Content {
        &self.files[inode]
    }

    pub(super) fn content_mut(&mut self, inode: Inode) -> &mut Content {
        Arc::make_mut(&mut self.files[inode])
    }

    pub(super) fn directory(&self, inode: Inode) -> &Directory {
        &self.directories[inode]
    }

    pub(super) fn directory_mut(&mut self, inode: Inode) -> &mut Directory {
        Arc::make_mut(&mut self.directories[inode])
    }

    pub(super) fn create(&mut self, dir: Inode, name: impl AsRef<OsStr>) -> io::Result<Inode> {
        self.add_name(dir, name, Node::File(self.files.len()))?;
        Ok(self.add(Content::default()))
    }

    pub(super) fn create_dir(&mut self, path: &Path) -> io::Result<Inode> {
        let (dir, name) = self.split(path)?;
        self.add_name(dir, name, Node::Directory(self.directories.len()))?;
        Ok(self.add_directory())
    }

    pub(super) fn add_name(
        &mut self,
        dir: Inode,
        name: impl AsRef<OsStr>,
        node: Node,
    ) -> io::Result<()> {
        if self.directory(dir).is_removed {
            return Err(ErrorKind::NotFound.into());
        }
        if self.node(dir, &name).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.directory_mut(dir).edit(vec![(name.as_ref().into(), Some(node))]);
        Ok(())
    }

    pub(super) fn rename(
        &mut self,
        dir: Inode,
        from: impl AsRef<OsStr>,
        to: impl AsRef<OsStr>,
    ) -> io::Result<()> {
        let node = self.node(dir, &from)?;
        self.directory_mut(dir)
            .edit(vec![(from.as_ref().into(), None), (to.as_ref().into(), Some(node))]);
        Ok(())
    }

    pub(super) fn remove(&mut self, dir: Inode, name: impl AsRef<OsStr>) -> io::Result<()> {
        self.node(dir, &name)?;
        self.directory_mut(dir).edit(vec![(name.as_ref().into(), None)]);
        Ok(())
    }

    fn add(&mut self, content: Content) -> Inode {
        self.files.push(Arc::new(content));
        self.files.len() - 1
    }

    fn add_directory(&mut self) -> Inode {
        self.directories.push(Arc::default());
        self.directories.len() - 1
    }
}
