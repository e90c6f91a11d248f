//! Where a member listens, or can be reached.

use std::fmt;
use std::str::FromStr;

use http::Uri;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Url {
    pub uses_tls: bool,
    /// An IPv6 address is without its brackets.
    pub host: String,
    pub port: u16,
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let uri: Uri = text.trim().parse().ok()?;
            let uses_tls =
                ["http", "https"].iter().position(|scheme| uri.scheme_str() == Some(scheme))? == 1;
            let host = uri.host()?.trim_matches(['[', ']']).to_ascii_lowercase();
            let is_bare = uri.path() == "/"
                && uri.query().is_none()
                && !text.contains('@')
                && !host.is_empty();
            is_bare.then_some(Self { uses_tls, host, port: uri.port_u16()? })
        };
        parse().ok_or_else(|| {
            format!("{text:?} is not of the form http://HOST:PORT or https://HOST:PORT")
        })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, Self { host, port, .. }) =
            (if self.uses_tls { "https" } else { "http" }, self);
        if host.contains(':') {
            write!(f, "{scheme}://[{host}]:{port}")
        } else {
            write!(f, "{scheme}://{host}:{port}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_has_a_scheme_a_host_a_port_and_nothing_else() {
        for text in ["http://127.0.0.1:2379", "https://[::1]:1", "http://localhost:80"] {
            assert_eq!(text.parse::<Url>().unwrap().to_string(), text);
        }
        for text in [
            "",
            "localhost:1",
            "http://localhost",
            "ftp://localhost:1",
            "http://localhost:1/v3",
            "http://me@localhost:1",
        ] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
