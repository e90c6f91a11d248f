//! A table of users and an index of them by city, which never disagree.
//!
//! Run it with `cargo run -p mini-mvcc-lsm --example secondary_index`.

use std::thread;

use mini_mvcc_lsm::{Db, Isolation, KeyRange, Keyspace, Result, Retention, Snapshot};

const CITIES: [&str; 3] = ["Lagos", "Lima", "Oslo"];

struct Directory {
    db: Db,
    /// From a user to a city.
    users: Keyspace,
    /// A key for each user: the city, a zero byte, and the user.
    by_city: Keyspace,
}

fn index_key(city: &[u8], user: &str) -> Vec<u8> {
    [city, b"\0", user.as_bytes()].concat()
}

impl Directory {
    fn open(db: Db) -> Result<Self> {
        let (users, by_city) = (db.keyspace("users")?, db.keyspace("users by city")?);
        // The index can be worked out from the table, so only the table keeps its past.
        users.set_retention(Retention::Forever)?;
        by_city.set_retention(Retention::None)?;
        Ok(Self { db, users, by_city })
    }

    /// The row and its index entries change in one commit. Two moves of one user conflict on the row,
    /// and the loser runs again.
    fn move_to(&self, user: &str, city: &str) -> Result<()> {
        self.db.transact(Isolation::Snapshot, |txn| {
            if let Some(old_city) = txn.on(&self.users).get(user)? {
                txn.on_mut(&self.by_city).delete(index_key(&old_city, user))?;
            }
            txn.on_mut(&self.users).put(user, city)?;
            txn.on_mut(&self.by_city).put(index_key(city.as_bytes(), user), "")
        })
    }

    fn living_in(&self, snapshot: &Snapshot, city: &str) -> Result<Vec<String>> {
        let prefix = index_key(city.as_bytes(), "");
        let keys = snapshot.on(&self.by_city).keys(KeyRange::prefix(&prefix));
        keys.map(|key| Ok(String::from_utf8_lossy(&key?[prefix.len()..]).into_owned())).collect()
    }

    /// One snapshot reads both keyspaces at the same moment.
    fn check(&self) -> Result<()> {
        let (snapshot, mut indexed) = (self.users.snapshot(), 0);
        for city in CITIES {
            let rows = snapshot.get_many(self.living_in(&snapshot, city)?)?;
            assert!(rows.iter().all(|row| row.as_deref() == Some(city.as_bytes())));
            indexed += rows.len();
        }
        assert_eq!(indexed, snapshot.keys(..).count());
        Ok(())
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let directory = &Directory::open(Db::open(dir.path())?)?;

    thread::scope(|scope| {
        let movers = CITIES.map(|city| {
            scope.spawn(move || {
                (0..30).try_for_each(|n| {
                    directory.move_to(&format!("user-{}", n % 6), city)?;
                    directory.check()
                })
            })
        });
        movers.into_iter().try_for_each(|mover| {
            Ok::<_, Box<dyn std::error::Error>>(mover.join().map_err(|_| "a mover panicked")??)
        })
    })?;

    let now = directory.db.snapshot();
    for city in CITIES {
        println!("{city}: {:?}", directory.living_in(&now, city)?);
    }
    println!("user-0 has {} versions.", directory.users.history("user-0").count());
    Ok(directory.db.close()?)
}
