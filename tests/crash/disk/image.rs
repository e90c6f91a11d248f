//! The whole disk at one moment, synced or not. Clones share their bytes.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;

use super::content::Content;

pub type Inode = usize;

#[derive(Clone)]
pub struct Image {
    /// Never reused or freed, so a removed file stays readable.
    files: Vec<Arc<Content>>,
    directories: BTreeMap<PathBuf, Arc<Directory>>,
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

#[derive(Clone, Copy)]
enum Node {
    File(Inode),
    Directory,
}

type Names = BTreeMap<OsString, Node>;

/// Names that are set or removed in one step.
type Edit = Vec<(OsString, Option<Node>)>;

#[derive(Clone, Default)]
struct Directory {
    visible: Names,
    durable: Names,
    unsynced: Vec<Edit>,
}

impl Default for Image {
    fn default() -> Self {
        Self { files: Vec::new(), directories: BTreeMap::from([("/".into(), Arc::default())]) }
    }
}

impl Image {
    /// What the next boot finds.
    pub fn after_power_cut(&self, survival: Survival, rng: &mut Rng) -> Self {
        let mut after = Self { files: Vec::new(), directories: BTreeMap::new() };
        let mut renumbered = BTreeMap::new();
        let mut reachable = vec![PathBuf::from("/")];
        while let Some(path) = reachable.pop() {
            let mut names = self.directories[&path].surviving(survival, rng);
            for (name, node) in &mut names {
                let Node::File(inode) = node else {
                    reachable.push(path.join(name));
                    continue;
                };
                let content = &self.files[*inode];
                *inode = *renumbered.entry(*inode).or_insert_with(|| {
                    after.add(Content::synced(match survival {
                        Survival::Nothing | Survival::NamesOnly => content.durable(),
                        Survival::Random => content.torn(rng),
                    }))
                });
            }
            let directory = Directory { visible: names.clone(), durable: names, unsynced: vec![] };
            after.directories.insert(path, Arc::new(directory));
        }
        after
    }

    /// The name and the bytes of each file in `dir`.
    pub fn files_in(&self, dir: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
        let paths = self.list(dir.as_ref()).into_iter().flatten().map(|n| dir.as_ref().join(n));
        let read = |path: PathBuf| {
            let bytes = self.content(self.inode(&path).ok()?).visible().to_vec();
            Some((path, bytes))
        };
        paths.filter_map(read).collect()
    }

    /// A copy in which the file at `path` holds `bytes`, or is missing.
    pub fn with_file(&self, path: &Path, bytes: Option<Vec<u8>>) -> io::Result<Self> {
        let mut image = self.clone();
        let node = bytes.map(|bytes| Node::File(image.add(Content::synced(Arc::new(bytes)))));
        image.edit(&[(path, node)])?;
        Ok(image)
    }

    pub fn inode(&self, path: &Path) -> io::Result<Inode> {
        match self.node(path)? {
            Some(Node::File(inode)) => Ok(inode),
            Some(Node::Directory) => Err(ErrorKind::IsADirectory.into()),
            None => Err(ErrorKind::NotFound.into()),
        }
    }

    pub(super) fn content(&self, inode: Inode) -> &Content {
        &self.files[inode]
    }

    pub(super) fn content_mut(&mut self, inode: Inode) -> &mut Content {
        Arc::make_mut(&mut self.files[inode])
    }

    fn add(&mut self, content: Content) -> Inode {
        self.files.push(Arc::new(content));
        self.files.len() - 1
    }

    pub(super) fn create(&mut self, path: &Path) -> io::Result<Inode> {
        self.add_name(path, Node::File(self.files.len()))?;
        Ok(self.add(Content::default()))
    }

    pub(super) fn create_dir(&mut self, path: &Path) -> io::Result<()> {
        self.add_name(path, Node::Directory)?;
        self.directories.insert(path.to_owned(), Arc::default());
        Ok(())
    }

    pub(super) fn link(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        self.add_name(to, Node::File(self.inode(from)?))
    }

    pub(super) fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        if from.parent() != to.parent() {
            return Err(ErrorKind::CrossesDevices.into());
        }
        self.edit(&[(from, None), (to, Some(Node::File(self.inode(from)?)))])
    }

    pub(super) fn remove(&mut self, path: &Path) -> io::Result<()> {
        self.inode(path)?;
        self.edit(&[(path, None)])
    }

    pub(super) fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        Ok(self.directories.get(path).ok_or(ErrorKind::NotFound)?.visible.keys().cloned().collect())
    }

    pub(super) fn sync_dir(&mut self, path: &Path) -> io::Result<()> {
        let directory = self.directory_mut(path)?;
        directory.durable = directory.visible.clone();
        directory.unsynced.clear();
        Ok(())
    }

    fn node(&self, path: &Path) -> io::Result<Option<Node>> {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Ok(Some(Node::Directory));
        };
        Ok(self.directories.get(parent).ok_or(ErrorKind::NotFound)?.visible.get(name).copied())
    }

    fn add_name(&mut self, path: &Path, node: Node) -> io::Result<()> {
        match self.node(path)? {
            Some(_) => Err(ErrorKind::AlreadyExists.into()),
            None => self.edit(&[(path, Some(node))]),
        }
    }

    /// The paths share a parent.
    fn edit(&mut self, paths: &[(&Path, Option<Node>)]) -> io::Result<()> {
        let directory = self.directory_mut(paths[0].0.parent().ok_or(ErrorKind::InvalidInput)?)?;
        let name = |path: &Path| path.file_name().unwrap_or_default().to_owned();
        let edit = paths.iter().map(|(path, node)| (name(path), *node)).collect();
        apply(&edit, &mut directory.visible);
        directory.unsynced.push(edit);
        Ok(())
    }

    fn directory_mut(&mut self, path: &Path) -> io::Result<&mut Directory> {
        Ok(Arc::make_mut(self.directories.get_mut(path).ok_or(ErrorKind::NotFound)?))
    }
}

impl Directory {
    fn surviving(&self, survival: Survival, rng: &mut Rng) -> Names {
        let mut names = self.durable.clone();
        for edit in &self.unsynced {
            let survives = match survival {
                Survival::Nothing => false,
                Survival::NamesOnly => true,
                Survival::Random => rng.bool(),
            };
            if survives {
                apply(edit, &mut names);
            }
        }
        names
    }
}

fn apply(edit: &Edit, names: &mut Names) {
    for (name, node) in edit {
        match node {
            Some(node) => names.insert(name.clone(), *node),
            None => names.remove(name),
        };
    }
}
