//! The data directory.
//!
//! | Folder | Holds |
//! |---|---|
//! | `data` | the keys and the state, as one database |
//! | `log` | a second database: the Raft log, the vote, and the facts that are kept here |
//! | `incoming` | data that is about to take the place of `data` |
//! | `tmp` | snapshots on their way in or out |

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use mini_mvcc_lsm::{Db, Durability, Keyspace, Options, Retention, WriteBatch};
use prost::Message;
use tempfile::TempDir;

use crate::error::{Error, Result};
use crate::record::{Identity, Pending};

/// The command refuses to write into a folder that has a file of this name.
pub const MARK: &str = "SERVER";

const IDENTITY: &str = "identity";
const SETTING_UP: &str = "setting-up";
const PENDING: &str = "pending";
const INSTALLING: &str = "installing";
const SET_BACK: &str = "set-back";

pub struct Directory {
    pub path: PathBuf,
    /// Its keyspace `default` holds the entries. Commits are synced only on request.
    pub log: Db,
    facts: Keyspace,
}

impl Directory {
    /// Creates it if it is not there. One process at a time can have it open.
    pub fn open(path: &Path, options: Options) -> Result<Self> {
        let options = options.durability(Durability::Buffered).retention(Retention::None);
        let log = options.open(path.join("log"))?;
        log.sync()?;
        let directory = Self { path: path.to_owned(), facts: log.keyspace("facts")?, log };
        remove_all(&directory.path.join("tmp"))?;
        Ok(directory)
    }

    /// Another member's directory, which may be in use.
    pub fn open_read_only(path: &Path) -> Result<Self> {
        let log = Options::new().cache_bytes(0).read_only(true).open(path.join("log"))?;
        Ok(Self { path: path.to_owned(), facts: log.keyspace("facts")?, log })
    }

    pub fn data(&self) -> PathBuf {
        self.path.join("data")
    }

    /// A folder that is removed when it is dropped, or else at the next start.
    pub fn temporary(&self) -> Result<TempDir> {
        let tmp = self.path.join("tmp");
        fs::create_dir_all(&tmp).and_then(|()| TempDir::new_in(&tmp)).map_err(about(&tmp))
    }

    pub fn fact<M: Message + Default>(&self, name: &str) -> Result<Option<M>> {
        Ok(self.facts.get(name)?.map(M::decode).transpose()?)
    }

    pub fn set_fact(&self, batch: &mut WriteBatch, name: &str, fact: &impl Message) {
        batch.on(&self.facts).put(name, fact.encode_to_vec());
    }

    /// Returns once it is durable, and so is every entry before it.
    pub fn save_fact(&self, name: &str, fact: &impl Message) -> Result<()> {
        let mut batch = WriteBatch::new();
        self.set_fact(&mut batch, name, fact);
        self.save(batch)
    }

    pub fn save(&self, mut batch: WriteBatch) -> Result<()> {
        batch.durability(Durability::Sync);
        Ok(self.log.write(batch).map(drop)?)
    }

    /// It has none until it has been set up in full.
    pub fn identity(&self) -> Result<Option<Identity>> {
        self.fact(IDENTITY)
    }

    pub fn save_identity(&self, identity: &Identity) -> Result<()> {
        self.save_fact(IDENTITY, identity)
    }

    /// Whether it has ever been found to lack entries that it had acknowledged.
    pub fn is_set_back(&self) -> Result<bool> {
        Ok(self.fact(SET_BACK)? == Some(true))
    }

    pub fn note_set_back(&self) -> Result<()> {
        self.save_fact(SET_BACK, &true)
    }

    /// Readies a directory without an identity for being set up, by clearing what an interrupted try has left.
    pub fn begin_set_up(&self) -> Result<()> {
        if self.fact(SETTING_UP)? != Some(true)
            && self.data().try_exists().map_err(about(&self.data()))?
        {
            return Err(Error::Damaged(format!(
                "{} has no log beside it, so this member has forgotten its votes; move it away, and add a new member, \
                 or start a new cluster --from it",
                self.data().display()
            )));
        }
        self.save_fact(SETTING_UP, &true)?;
        remove_all(&self.data())?;
        self.save_pending(&Pending::default())
    }

    pub fn pending(&self) -> Result<Option<Pending>> {
        self.fact(PENDING)
    }

    pub(super) fn save_pending(&self, pending: &Pending) -> Result<()> {
        self.save_fact(PENDING, pending)
    }

    pub(super) fn mark_folders(&self) -> Result<()> {
        let text = "This folder belongs to mvcc-lsm-server. Nothing else may write to it.\n";
        for mark in ["", "data", "log"].map(|name| self.path.join(name).join(MARK)) {
            if !mark.exists() {
                fs::write(&mark, text).map_err(about(&mark))?;
            }
        }
        Ok(())
    }

    /// Puts a durable database in the place of `data`, which must be closed. A crash leaves either the old one
    /// or, at the next start, the new one with `pending`.
    pub fn install(&self, database: &Path, pending: &Pending) -> Result<()> {
        let incoming = self.path.join("incoming");
        remove_all(&incoming)?;
        fs::rename(database, &incoming).map_err(about(&incoming))?;
        sync_folder(&self.path)?;
        let mut batch = WriteBatch::new();
        self.set_fact(&mut batch, PENDING, pending);
        self.set_fact(&mut batch, INSTALLING, &true);
        self.save(batch)?;
        self.finish_installing()
    }

    pub(super) fn finish_installing(&self) -> Result<()> {
        let incoming = self.path.join("incoming");
        if self.fact(INSTALLING)? != Some(true) {
            return remove_all(&incoming);
        }
        if incoming.try_exists().map_err(about(&incoming))? {
            remove_all(&self.data())?;
            fs::rename(&incoming, self.data()).map_err(about(&incoming))?;
        }
        sync_folder(&self.path)?;
        self.save_fact(INSTALLING, &false)
    }

    pub(super) fn close(&self) -> Result<()> {
        Ok(self.log.close()?)
    }
}

fn remove_all(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(about(folder)(error)),
        _ => Ok(()),
    }
}

pub(super) fn sync_folder(folder: &Path) -> Result<()> {
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(about(folder))
}

/// Has an error name its file.
pub(super) fn about(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display())).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interrupted_install_leaves_the_old_data_or_the_new() {
        // What `data` and `incoming` hold, whether the decision was durable, and what must remain.
        let crashes: [(&[&str], &[&str], bool, &str); 5] = [
            (&["old", "older"], &["new", "newer"], false, "old older"),
            (&["old", "older"], &["new", "newer"], true, "new newer"),
            (&["older"], &["new", "newer"], true, "new newer"),
            (&[], &["new", "newer"], true, "new newer"),
            (&["new", "newer"], &[], true, "new newer"),
        ];
        for (data, incoming, is_decided, expected) in crashes {
            let folder = TempDir::new().unwrap();
            for (name, files) in [("data", data), ("incoming", incoming)] {
                for file in files {
                    fs::create_dir_all(folder.path().join(name).join(file)).unwrap();
                }
            }
            let directory = Directory::open(folder.path(), Options::new()).unwrap();
            directory.save_fact(INSTALLING, &is_decided).unwrap();
            directory.finish_installing().unwrap();
            let name = |entry: io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string();
            let mut found: Vec<_> =
                fs::read_dir(directory.data()).unwrap().flat_map(name).collect();
            found.sort();
            assert_eq!(found.join(" "), expected);
            assert!(!folder.path().join("incoming").exists());
            assert_eq!(directory.fact(INSTALLING).unwrap(), Some(false));
        }
    }
}
