//! Sessions that expire unless they are used, behind a limit on login attempts.
//!
//! Run it with `cargo run -p mini-mvcc-lsm --example session_store`.

use std::thread;
use std::time::Duration;

use mini_mvcc_lsm::{Bytes, Db, Isolation, Keyspace, Result};

const SESSION_LIFETIME: Duration = Duration::from_millis(600);
const WINDOW: Duration = Duration::from_secs(1);
const ATTEMPTS_A_WINDOW: i64 = 3;

struct Sessions {
    db: Db,
    /// From a token to its user.
    tokens: Keyspace,
    /// From a user to the number of logins in the current window.
    attempts: Keyspace,
}

impl Sessions {
    fn open(db: Db) -> Result<Self> {
        Ok(Self { tokens: db.keyspace("tokens")?, attempts: db.keyspace("attempts")?, db })
    }

    /// False if the user has tried too often. The first attempt opens the window and later ones keep its
    /// deadline. Any number of threads may count at once, and none has to retry.
    fn log_in(&self, user: &str, token: &str) -> Result<bool> {
        let (attempts, _) = self.attempts.add_expiring(user, 1, WINDOW)?;
        if attempts <= ATTEMPTS_A_WINDOW {
            self.tokens.put_expiring(token, user, SESSION_LIFETIME)?;
        }
        Ok(attempts <= ATTEMPTS_A_WINDOW)
    }

    /// The token's user, whose session is then extended. A serializable commit fails if what it read has
    /// expired meanwhile, so this never brings a session back.
    fn authenticate(&self, token: &str) -> Result<Option<Bytes>> {
        self.db.transact(Isolation::Serializable, |txn| {
            let user = txn.on(&self.tokens).get(token)?;
            if let Some(user) = &user {
                txn.on_mut(&self.tokens).put_expiring(token, user, SESSION_LIFETIME)?;
            }
            Ok(user)
        })
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let sessions = Sessions::open(Db::open(dir.path())?)?;

    for token in ["laptop", "phone", "tablet", "watch"] {
        println!(
            "ada logs in from her {token}: {}",
            if sessions.log_in("ada", token)? { "welcome" } else { "too many attempts" }
        );
    }
    for _ in 0..4 {
        thread::sleep(SESSION_LIFETIME / 2);
        sessions.authenticate("laptop")?;
    }
    for token in ["laptop", "phone"] {
        let state =
            if sessions.authenticate(token)?.is_some() { "is still open" } else { "has expired" };
        println!("The session of the {token} {state}.");
    }
    println!("A second later the watch may log in: {}", sessions.log_in("ada", "watch")?);
    Ok(sessions.db.close()?)
}
