//! The database behind a command, opened when first needed and no further than needed.

use std::path::{Path, PathBuf};
use std::time::Duration;

use mini_mvcc_lsm::{Changes, Db, Error, Keyspace, Options, Retention};

use crate::args::{DEFAULT_DIRECTORY, default_directory};
use crate::clock::future_commits_note;
use crate::failure::{Failure, Kind, Result};
use crate::housekeeping::Housekeeping;
use crate::keyspaces;
use crate::output::{Progress, note};
use crate::text::{DEFAULT_KEYSPACE, one_line, shell_flag};

/// How long a writing command waits for another writer.
const LOCK_WAIT: Duration = Duration::from_secs(10);
/// Commands mostly read a block once, so a larger cache would only take memory.
const CACHE_BYTES: usize = 32 << 20;
/// The file by which `mvcc-lsm-server` marks a folder as its own.
const SERVER_MARK: &str = "SERVER";
/// Where in a server's directory the keys are.
const SERVER_DATA: &str = "data";

pub struct Store {
    directory: PathBuf,
    /// The keyspace that `--keyspace` or the shell's `use` names.
    selected: Option<String>,
    writer: Option<Db>,
    /// What a shell has in place of a writer on a server's database.
    follower: Option<Db>,
    housekeeping: Housekeeping,
    /// Whether the user knows that the database is new.
    is_temporary: bool,
    is_in_shell: bool,
    /// Never read. Nothing is collected above where an open feed stands.
    history_holds: Vec<Changes>,
}

impl Store {
    pub fn new(directory: PathBuf) -> Self {
        Self {
            directory,
            selected: None,
            writer: None,
            follower: None,
            housekeeping: Housekeeping::default(),
            is_temporary: false,
            is_in_shell: false,
            history_holds: Vec::new(),
        }
    }

    pub fn temporary(directory: PathBuf) -> Self {
        Self { is_temporary: true, ..Self::new(directory) }
    }

    /// Opens the database for all statements of a shell: for writing, unless it is a server's.
    pub fn enter_shell(&mut self) -> Result<Db> {
        let db = if self.belongs_to_a_server() {
            let db = self.reader()?;
            self.follower.insert(db).clone()
        } else {
            self.create_or_open()?
        };
        self.is_in_shell = true;
        Ok(db)
    }

    pub fn is_in_shell(&self) -> bool {
        self.is_in_shell
    }

    /// For a message: what to type to run `words` on this database.
    pub fn command(&self, words: &str) -> String {
        if self.is_in_shell {
            format!("`{words}`")
        } else if self.directory == default_directory() {
            format!("`mvcc-lsm {words}`")
        } else {
            format!("`mvcc-lsm {words} {}`", shell_flag("db", &self.directory.to_string_lossy()))
        }
    }

    /// For such a command: a space and the flag that chooses a keyspace. Only outside the shell can
    /// the default one go without saying, because in it `use` may have chosen another.
    pub fn keyspace_flag(&self, name: &str) -> String {
        if name == DEFAULT_KEYSPACE && !self.is_in_shell {
            String::new()
        } else {
            format!(" {}", shell_flag("keyspace", name))
        }
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn select(&mut self, keyspace: Option<String>) {
        self.selected = keyspace;
    }

    /// `None` leaves the choice to the command: the default keyspace, or the whole database.
    pub fn selected(&self) -> Option<&str> {
        self.selected.as_deref()
    }

    /// The name of the keyspace that keys are read from and written to.
    pub fn keyspace_name(&self) -> &str {
        self.selected().unwrap_or(DEFAULT_KEYSPACE)
    }

    /// That keyspace of `db`, which must exist.
    pub fn keyspace(&self, db: &Db) -> Result<Keyspace> {
        keyspaces::find(db, self.keyspace_name())
    }

    pub fn is_open_for_writing(&self) -> bool {
        self.writer.is_some()
    }

    /// The latest state. It takes no lock, so it works beside a writer in another process.
    pub fn reader(&self) -> Result<Db> {
        match (&self.writer, &self.follower) {
            (Some(db), _) => Ok(db.clone()),
            (None, Some(db)) => db.refresh().map(|_| db.clone()).map_err(|error| match error {
                Error::Replaced { .. } => Failure::from(error).hint("start the shell again"),
                error => error.into(),
            }),
            (None, None) => {
                options().read_only(true).open(&self.directory).map_err(|error| self.explain(error))
            }
        }
    }

    /// The same, or `None` where a write would create the database.
    pub fn reader_if_any(&self) -> Result<Option<Db>> {
        match self.reader() {
            Err(Failure { kind: Kind::NoDatabase, .. }) => Ok(None),
            opened => opened.map(Some),
        }
    }

    fn belongs_to_a_server(&self) -> bool {
        self.directory.join(SERVER_MARK).is_file()
    }

    /// Refuses a server's database, even while the server is stopped: a write that does not go through
    /// its log would make this member differ from the others.
    pub fn check_writable(&self) -> Result {
        if !self.belongs_to_a_server() {
            return Ok(());
        }
        let message = format!(
            "{} belongs to mvcc-lsm-server, as its file {SERVER_MARK} says, and nothing else may change it",
            self.directory.display()
        );
        Err(Failure::other("read_only", message).hint(format!(
            "write through the server, with etcdctl; or make a copy with {}, and write to that",
            self.command("backup DIR")
        )))
    }

    /// Write access to a database that must exist already.
    pub fn writer(&mut self) -> Result<Db> {
        self.open_for_writing(options().create_if_missing(false))
    }

    pub fn create_or_open(&mut self) -> Result<Db> {
        self.create_or_open_with(options())
    }

    /// Stores the retention `forever` before any background work can start under the old one.
    pub fn open_keeping_all_history(&mut self) -> Result<Db> {
        self.create_or_open_with(options().retention(Retention::Forever))
    }

    /// Stores that setting, which the library takes only when it opens a database.
    pub fn open_with_expiry_commits(&mut self, allowed: bool) -> Result<Db> {
        if self.is_open_for_writing() {
            return Err(Failure::usage("this setting cannot change while the database is open")
                .hint("leave the shell, and run the command by itself"));
        }
        self.create_or_open_with(options().expiry_commits(allowed))
    }

    fn create_or_open_with(&mut self, options: Options) -> Result<Db> {
        match self.open_for_writing(options.clone().create_if_missing(false)) {
            Err(Failure { kind: Kind::NoDatabase, .. }) => {}
            opened => return opened,
        }
        let db = self.open_for_writing(options.initial_retention(Retention::Forever))?;
        if !self.is_temporary {
            // Someone in the wrong directory should learn why their data seems to be gone.
            note(format!("created {}", self.new_database_text()));
        }
        Ok(db)
    }

    /// Such as `a new database in prcies; did you mean prices?`
    pub fn new_database_text(&self) -> String {
        let meant = similar_database(&self.directory).map(|it| one_line(it.display()));
        let question = meant.map_or(String::new(), |meant| format!("; did you mean {meant}?"));
        format!("a new database in {}{question}", one_line(self.directory.display()))
    }

    /// Has [`close`](Self::close) look for garbage, after a change that may have made much of it.
    pub fn reclaim_at_close(&mut self) {
        self.housekeeping.expect_garbage();
    }

    /// Keeps this run from collecting any history of `keyspaces`. A shell's later statements must be
    /// free to, so there it does nothing.
    pub fn hold_history<'a>(&mut self, keyspaces: impl Iterator<Item = &'a Keyspace>) -> Result {
        for keyspace in keyspaces.filter(|_| !self.is_in_shell) {
            self.history_holds.push(keyspace.changes(.., keyspace.oldest_ts())?);
        }
        Ok(())
    }

    /// Has [`close`](Self::close) make no commit for expiry: the next run may choose that timestamp.
    pub fn leave_next_timestamp_free(&mut self) {
        self.housekeeping.note_chosen_timestamps();
    }

    /// Does the work that a long-lived process leaves to the background, and frees the directory.
    pub fn close(self) -> Result {
        let Some(db) = self.writer else { return Ok(()) };
        future_commits_note(&db).into_iter().for_each(note);
        let _progress = Progress::spinner("closing");
        let settled = self.housekeeping.run(&db);
        settled.and(db.close()).map_err(|error| {
            let failure = Failure::from(error);
            Failure {
                message: format!("while closing the database: {}", failure.message),
                ..failure
            }
        })
    }

    fn open_for_writing(&mut self, options: Options) -> Result<Db> {
        if let Some(db) = &self.writer {
            return Ok(db.clone());
        }
        self.check_writable()?;
        let opened = match options.open(&self.directory) {
            Err(Error::Locked { pid, .. }) => {
                let _progress = Progress::spinner(&format!("waiting for {}", holder(pid)));
                options.open_timeout(LOCK_WAIT).open(&self.directory)
            }
            opened => opened,
        };
        let db = opened.map_err(|error| self.explain(error))?;
        self.housekeeping.note_start(&db);
        Ok(self.writer.insert(db).clone())
    }

    /// Adds what the surroundings tell about a failure to open.
    pub fn explain(&self, error: Error) -> Failure {
        let inner = if self.belongs_to_a_server() { SERVER_DATA } else { DEFAULT_DIRECTORY };
        let inner = self.directory.join(inner);
        match error {
            Error::Locked { pid, .. } => {
                let (directory, seconds) = (self.directory.display(), LOCK_WAIT.as_secs());
                let message =
                    format!("{directory} is locked by {}; gave up after {seconds} s", holder(pid));
                Failure::other("locked", message)
                    .hint("a database has one writer at a time; reading commands work beside it")
            }
            Error::NoDatabase { .. } if inner.is_dir() => {
                Failure::from(error).hint(format!("try --db {}", inner.display()))
            }
            error => error.into(),
        }
    }
}

fn options() -> Options {
    // Only the shell takes key locks, and its one thread would be waiting for itself.
    Options::new().cache_bytes(CACHE_BYTES).lock_timeout(Duration::ZERO)
}

/// A database beside `directory` whose name is a slip of the keyboard away.
fn similar_database(directory: &Path) -> Option<PathBuf> {
    let name = directory.file_name()?.to_str()?;
    let parent = directory.parent().filter(|parent| !parent.as_os_str().is_empty());
    let is_similar = |other: &str| {
        let slips = strsim::osa_distance(&name.to_lowercase(), &other.to_lowercase());
        other != name && (slips <= name.len() / 4 && slips <= 2 || other == format!("{name}.db"))
    };
    // This is only advice, so what cannot be read is passed over.
    let neighbours = parent.unwrap_or(Path::new(".")).read_dir().ok()?.flatten();
    let similar = neighbours.filter(|entry| entry.file_name().to_str().is_some_and(is_similar));
    let mut paths = similar.map(|entry| directory.with_file_name(entry.file_name()));
    paths.find(|path| options().read_only(true).open(path).is_ok())
}

fn holder(pid: Option<u32>) -> String {
    let Some(pid) = pid else { return "another process".to_owned() };
    match std::fs::read_to_string(format!("/proc/{pid}/comm")) {
        Ok(name) => format!("process {pid} ({})", name.trim_end().escape_debug()),
        Err(_) => format!("process {pid}"),
    }
}
