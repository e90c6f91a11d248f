//! Several threads move money between accounts, and every snapshot shows the same total.
//!
//! Run it with `cargo run -p mini-mvcc-lsm --example bank_transfer`.

use std::thread;

use mini_mvcc_lsm::{Db, Isolation, Snapshot};

const ACCOUNTS: u64 = 5;
const OPENING_BALANCE: u64 = 100;

/// `transact` takes any error type that an engine error converts into.
#[derive(Debug, thiserror::Error)]
enum BankError {
    #[error("the balance is too low")]
    InsufficientFunds,
    #[error("the account is missing, or does not hold a balance")]
    BadAccount,
    #[error(transparent)]
    Store(#[from] mini_mvcc_lsm::Error),
}

fn account(number: u64) -> String {
    format!("account/{}", number % ACCOUNTS)
}

fn balance(stored: Option<&[u8]>) -> Result<u64, BankError> {
    stored
        .and_then(|bytes| bytes.try_into().ok())
        .map(u64::from_be_bytes)
        .ok_or(BankError::BadAccount)
}

/// Both balances change, or neither does. If another transfer writes either account first, the
/// closure runs again on the new balances.
fn transfer(db: &Db, from: &str, to: &str, amount: u64) -> Result<(), BankError> {
    db.transact(Isolation::Snapshot, |txn| {
        let left = balance(txn.get(from)?.as_deref())?
            .checked_sub(amount)
            .ok_or(BankError::InsufficientFunds)?;
        txn.put(from, left.to_be_bytes())?;
        let received = balance(txn.get(to)?.as_deref())? + amount;
        Ok(txn.put(to, received.to_be_bytes())?)
    })
}

/// A snapshot never shows half of a transfer, and holds up none.
fn total(snapshot: &Snapshot) -> Result<u64, BankError> {
    snapshot.scan_prefix("account/").map(|row| balance(Some(&row?.1))).sum()
}

fn teller(db: &Db, desk: u64) -> Result<(), BankError> {
    for turn in 0..50 {
        match transfer(db, &account(desk + turn), &account(desk + turn + 1), 10 + turn) {
            Ok(()) | Err(BankError::InsufficientFunds) => {}
            Err(error) => return Err(error),
        }
        assert_eq!(total(&db.snapshot())?, ACCOUNTS * OPENING_BALANCE);
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Db::open(dir.path())?;
    db.ingest((0..ACCOUNTS).map(|number| (account(number), OPENING_BALANCE.to_be_bytes())))?;

    let overdraft = transfer(&db, &account(0), &account(1), OPENING_BALANCE + 1);
    assert!(matches!(overdraft, Err(BankError::InsufficientFunds)));
    println!("An overdraft is refused.");

    let tellers = [0, 1, 2, 3].map(|desk| {
        let db = db.clone();
        thread::spawn(move || teller(&db, desk))
    });
    for teller in tellers {
        teller.join().map_err(|_| "a teller panicked")??;
    }

    let (stats, total) = (db.stats(), total(&db.snapshot())?);
    assert_eq!(total, ACCOUNTS * OPENING_BALANCE);
    println!(
        "{} transfers and {} retries later, the total is still {total}.",
        stats.commits - 1,
        stats.conflicts
    );
    Ok(db.close()?)
}
