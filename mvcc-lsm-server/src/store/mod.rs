//! A member's state, and how each entry of the log changes it.
//!
//! Keys lie in the data, where each change of them is one commit. The rest of the state (leases, members,
//! alarms, the compacted revision) takes no revision, and so can make no commit. Its changes are *pending*
//! until the next commit takes them along, with the position in the log. So the data always holds the whole
//! state as of one entry, and a restart replays the log from there. Before the log is purged, what is pending
//! is saved beside it.

mod apply;
mod archive;
mod control;
mod directory;
mod leases;
mod snapshot;

use std::collections::BTreeMap;
use std::sync::Arc;

use mini_mvcc_lsm::{Db, Options, WriteBatch};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use prost::Message;
use tokio::sync::watch;

pub use archive::{Packer, Unpacker};
pub use control::Control;
pub use directory::{Directory, MARK};
pub use leases::Leases;
pub use snapshot::Checkpoint;

use crate::error::{Error, Result};
use crate::etcd::Revision;
use crate::kv::Data;
use crate::record::{Item, LogId, Pending, Position, Row};
use crate::watchers::Watchers;

/// Any thread may read it. Entries are applied by one at a time.
pub struct Store {
    pub directory: Arc<Directory>,
    pub watchers: Watchers,
    options: Options,
    /// It is replaced when a snapshot is installed.
    data: RwLock<Arc<Data>>,
    /// Never held during I/O.
    control: RwLock<Control>,
    /// Held while an entry is applied.
    unstored: Mutex<Unstored>,
    applied: watch::Sender<Option<LogId>>,
    /// Held by what saves, copies or replaces the data as a whole, and is taken before `unstored`.
    upkeep: Mutex<()>,
}

/// What the data does not say yet.
struct Unstored {
    position: Position,
    /// By key.
    rows: BTreeMap<Vec<u8>, Row>,
}

impl Unstored {
    fn pending(&self) -> Pending {
        Pending { position: Some(self.position), rows: self.rows.values().cloned().collect() }
    }
}

impl Store {
    /// Creates the data if there is none.
    pub fn open(directory: Arc<Directory>, options: Options) -> Result<Self> {
        directory.finish_installing()?;
        let data = Data::open(&options, &directory.data())?;
        if data.revision() == 0 {
            let mut batch = WriteBatch::new();
            batch
                .on(&data.state)
                .put(Data::POSITION, Position { applied: None, revision: 1 }.encode_to_vec());
            data.db.write(batch)?;
        }
        // A killed process may have left commits that are readable and not durable.
        data.db.sync()?;
        directory.mark_folders()?;
        let (control, unstored) = load(&data, directory.pending()?)?;
        Ok(Self {
            directory,
            watchers: Watchers::new(data.revision()),
            options,
            data: RwLock::new(Arc::new(data)),
            control: RwLock::new(control),
            applied: watch::Sender::new(unstored.position.applied),
            unstored: Mutex::new(unstored),
            upkeep: Mutex::default(),
        })
    }

    pub fn data(&self) -> Arc<Data> {
        self.data.read().clone()
    }

    pub fn control(&self) -> RwLockReadGuard<'_, Control> {
        self.control.read()
    }

    /// The timers of leases are the leader's own, and no part of the state.
    pub fn with_leases<T>(&self, time: impl FnOnce(&mut Leases) -> T) -> T {
        time(&mut self.control.write().leases)
    }

    pub fn compacted(&self) -> Revision {
        self.control().compacted
    }

    /// The last entry that has been applied.
    pub fn applied(&self) -> Option<LogId> {
        *self.applied.borrow()
    }

    pub async fn wait_until_applied(&self, index: u64) {
        let is_there = |applied: &Option<LogId>| applied.is_some_and(|id| id.index >= index);
        // It fails only without a sender, which is in `self`.
        _ = self.applied.subscribe().wait_for(is_there).await;
    }

    /// Makes the state durable as it is now, and lets the engine free what has been compacted.
    pub fn persist(&self) -> Result<()> {
        let _alone = self.upkeep.lock();
        let (pending, compacted) = {
            let unstored = self.unstored.lock();
            (unstored.pending(), self.compacted())
        };
        let data = self.data();
        data.db.sync()?;
        self.directory.save_pending(&pending)?;
        // Only now, since a replayed entry may read below the floor that a later one has set.
        data.forget_before(compacted)
    }

    pub fn close(&self) -> Result<()> {
        self.persist()?;
        self.data().db.close()?;
        self.directory.close()
    }

    fn set(&self, unstored: &mut Unstored, item: Item) {
        let row = Row { item: Some(item), is_removed: false };
        self.control.write().take(&row);
        unstored.rows.insert(control::key(&row), row);
    }

    fn unset(&self, unstored: &mut Unstored, item: Item) -> Result<()> {
        let row = Row { item: Some(item), is_removed: true };
        self.control.write().take(&row);
        // Or leases that come and go between two commits would pile up.
        match self.data().state.get(control::key(&row))? {
            Some(_) => unstored.rows.insert(control::key(&row), row),
            None => unstored.rows.remove(&control::key(&row)),
        };
        Ok(())
    }
}

/// Fails unless the last commit of `db` is the one that stored `position`.
pub fn check_unchanged(db: &Db, position: Position) -> Result<()> {
    if u64::try_from(position.revision) == Ok(db.latest_ts()) {
        return Ok(());
    }
    Err(Error::Damaged(format!(
        "{} is at timestamp {}, but the server left it at {}; something else has written to it. \
         To keep its keys, export them into a new database, and start --from that",
        db.path().display(),
        db.latest_ts(),
        position.revision
    )))
}

/// The state that `data` holds, with `pending` if no commit has come after that.
fn load(data: &Data, pending: Option<Pending>) -> Result<(Control, Unstored)> {
    let (mut control, mut position) = (Control::default(), Position::default());
    for stored in data.state.scan(..) {
        match stored? {
            (key, value) if key == Data::POSITION => position = Position::decode(value)?,
            (_, value) => control.take(&Row::decode(value)?),
        }
    }
    check_unchanged(&data.db, position)?;
    let mut unstored = Unstored { position, rows: BTreeMap::new() };
    if let Some(Pending { position: Some(later), rows }) = pending {
        if later.revision > position.revision {
            return Err(Error::Damaged(format!(
                "{} has lost revisions that were durable",
                data.db.path().display()
            )));
        }
        if later.revision == position.revision {
            rows.iter().for_each(|row| control.take(row));
            unstored = Unstored {
                position: later,
                rows: rows.into_iter().map(|row| (control::key(&row), row)).collect(),
            };
        }
    }
    Ok((control, unstored))
}
