//! Where a daemon is, and which other daemons may be sent the same key.

use crate::cli::output::shown;
use anyhow::{Context, Result, bail, ensure};
use std::fmt;
use std::path::PathBuf;
use url::Url;

const FORMS: &str = "give http://HOST:PORT, https://HOST:PORT or unix:/PATH";
const THIS_HOST: [&str; 3] = ["localhost", "127.0.0.1", "[::1]"];

#[derive(Clone)]
pub struct Address {
    /// What comes before `/v1`.
    base: Url,
    /// To connect to, in place of the host of `base`.
    pub socket: Option<PathBuf>,
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        let path = text.strip_prefix("unix://").or(text.strip_prefix("unix:"));
        if path.is_some() || text.starts_with('/') {
            return Ok(Self { base: "http://localhost".parse()?, socket: Some(path.unwrap_or(text).into()) });
        }
        let text = text.trim_end_matches('/');
        let base = Url::parse(text.strip_suffix("/v1").unwrap_or(text)).ok().context(FORMS)?;
        ensure!(matches!(base.scheme(), "http" | "https") && base.query().is_none(), FORMS);
        ensure!(
            base.username().is_empty() && base.password().is_none(),
            "put the key in CORDON_API_KEY, not here"
        );
        Ok(Self { base, socket: None })
    }

    /// Each of `segments` stays one part of the path, whatever it holds.
    pub fn url(&self, segments: &[&str], query: &[(&str, &str)]) -> Url {
        let mut url = self.base.clone();
        url.path_segments_mut().expect("an HTTP URL has a path").pop_if_empty().push("v1").extend(segments);
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        url
    }

    /// The daemon that a 421 names. It must be on this one's host and no less encrypted, or else among `trusted`.
    pub fn redirected_to(&self, location: &str, trusted: &[Self]) -> Result<Self> {
        let base = location.split("/v1/").next().unwrap_or_default();
        let Some(other) = Self::parse(base).ok().filter(|other| other.socket.is_none()) else {
            bail!("the daemon says that the session is at {}, which is no daemon's address", shown(location));
        };
        let is_this_host = |url: &Url| THIS_HOST.contains(&url.host_str().unwrap_or_default());
        let is_same_host =
            other.base.host() == self.base.host() || (is_this_host(&other.base) && is_this_host(&self.base));
        let drops_tls = self.base.scheme() == "https" && other.base.scheme() != "https";
        let is_trusted =
            trusted.iter().any(|node| node.socket.is_none() && node.base.origin() == other.base.origin());
        ensure!(
            is_trusted || (is_same_host && !drops_tls),
            "the session is on the daemon at {other}, which {}. The key was not sent there; to allow that, add the \
             address to CORDON_NODES",
            if is_same_host { "has no TLS" } else { "is another host" }
        );
        Ok(other)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.socket {
            Some(path) => write!(formatter, "unix:{}", shown(path)),
            None => formatter.write_str(self.base.as_str().trim_end_matches('/')),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_stays_on_its_host_and_under_tls_unless_the_other_daemon_is_listed() {
        let trusted = [Address::parse("https://b.test:8700").unwrap()];
        for (from, to, is_followed) in [
            ("https://a.test", "https://a.test:8701/v1/sessions/x", true),
            ("https://a.test", "https://b.test:8700/v1/sessions/x", true),
            ("unix:/run/cordon.sock", "http://127.0.0.1:8701/v1/sessions/x", true),
            ("https://a.test", "http://a.test/v1/sessions/x", false),
            ("https://a.test", "http://b.test:8700/v1/sessions/x", false),
            ("https://a.test", "https://a.test@c.test/v1/sessions/x", false),
            ("http://a.test", "http://127.0.0.1/v1/sessions/x", false),
            ("http://localhost", "/run/other.sock/v1/sessions/x", false),
        ] {
            let followed = Address::parse(from).unwrap().redirected_to(to, &trusted);
            assert_eq!(followed.is_ok(), is_followed, "{from} to {to}");
        }
    }
}
