//! Values with deadlines. Histories are dated in 2020, so no test depends on how fast it runs.

mod commits;
mod copies;
mod reads;
mod ttl;

use crate::harness::Sandbox;

const HEADER: &str = r#"{"export_format":2}"#;
const FAR: &str = "2999-01-01T00:00:00.000Z";

/// The start of that day in January 2020.
fn day(day: u32) -> String {
    format!("2020-01-{day:02}T00:00:00.000Z")
}

/// A row of a history, as `export` writes it. Each timestamp is dated on the day of its number.
fn put(ts: u32, key: &str, value: &str, expires: Option<&str>) -> String {
    let expires = expires.map_or(String::new(), |time| format!(r#""expires":"{time}","#));
    format!(r#"{{"ts":{ts},"key":"{key}","value":"{value}",{expires}"time":"{}"}}"#, day(ts))
}

fn lines(rows: &[impl AsRef<str>]) -> String {
    rows.iter().map(|row| format!("{}\n", row.as_ref())).collect()
}

/// `brief` expires on day 10, after the last commit. `long` and `plain` are still there.
fn three_lifetimes() -> Sandbox {
    let s = Sandbox::new();
    let rows = [
        HEADER,
        &put(1, "plain", "p", None),
        &put(2, "brief", "b", Some(&day(10))),
        &put(3, "long", "l", Some(FAR)),
    ];
    s.feed("import -", lines(&rows)).ok();
    s
}
