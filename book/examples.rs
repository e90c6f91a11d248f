//! Makes `cargo test` run the Rust examples of the book and the README.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[cfg(doctest)]
        #[doc = include_str!($path)]
        mod $name {}
    )*};
}

pages! {
    readme: "../README.md",
    getting_started: "src/getting-started.md",
    time_travel: "src/time-travel.md",
    transactions: "src/transactions.md",
    keyspaces: "src/keyspaces.md",
    expiry: "src/expiry.md",
    durability: "src/durability.md",
    backup: "src/backup.md",
    async_callers: "src/async.md",
}
