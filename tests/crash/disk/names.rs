//! The names in one directory: what lookups see, and what is safe.

use std::collections::BTreeMap;
use std::ffi::OsString;

use fastrand::Rng;

use super::image::{Inode, Survival};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Node {
    File(Inode),
    Directory(Inode),
}

impl Node {
    pub fn id(self) -> (u64, u64) {
        match self {
            Self::File(inode) => (0, inode as u64),
            Self::Directory(inode) => (1, inode as u64),
        }
    }
}

pub type Names = BTreeMap<OsString, Node>;

/// Names that are set or removed in one step.
type Edit = Vec<(OsString, Option<Node>)>;

#[derive(Clone, Default)]
pub struct Directory {
    pub visible: Names,
    durable: Names,
    unsynced: Vec<Edit>,
    /// Whoever still holds it open can create nothing in it.
    pub is_removed: bool,
}

impl Directory {
    pub fn synced(names: Names) -> Self {
        Self { visible: names.clone(), durable: names, ..Self::default() }
    }

    pub fn edit(&mut self, edit: Edit) {
        apply(&edit, &mut self.visible);
        self.unsynced.push(edit);
    }

    pub fn sync(&mut self) {
        self.durable = self.visible.clone();
        self.unsynced.clear();
    }

    pub fn surviving(&self, survival: Survival, rng: &mut Rng) -> Names {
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
