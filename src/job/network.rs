//! Where a job may connect, and where it did.

use super::quoted;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

const WEB_PORTS: [u16; 2] = [80, 443];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    Any,
    /// `*.example.com`, which leaves out `example.com` itself. It holds the part after `*.`.
    Beneath(String),
    Name(String),
    Address(IpAddr),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
pub struct Destination {
    pub host: Host,
    /// Absent means 80 and 443.
    pub port: Option<u16>,
}

impl Destination {
    /// Whether this matches every host and port that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let beneath =
            |name: &str, suffix: &str| name.strip_suffix(suffix).is_some_and(|start| start.ends_with('.'));
        let host = match (&self.host, &other.host) {
            (Host::Any, _) => true,
            (Host::Beneath(suffix), Host::Name(name) | Host::Beneath(name)) if beneath(name, suffix) => true,
            (ours, theirs) => ours == theirs,
        };
        host && (self.port == other.port
            || (self.port.is_none() && other.port.is_some_and(|port| WEB_PORTS.contains(&port))))
    }
}

impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || {
            format!(
                "{} is no destination; give HOST:PORT, such as api.example.com:443 or *.example.com:443",
                quoted(text)
            )
        };
        let lower = text.trim().to_ascii_lowercase();
        let (host, port) = match lower.rsplit_once(':') {
            // In an IPv6 address without brackets, the last colon does not start a port.
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => match port.parse() {
                Ok(port @ 1..) => (host, Some(port)),
                _ => return Err(wrong()),
            },
            _ => (lower.as_str(), None),
        };
        let host = host.strip_suffix('.').unwrap_or(host);
        let bare = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
        let host = if host == "*" {
            Host::Any
        } else if let Ok(address) = bare.parse::<IpAddr>() {
            Host::Address(address.to_canonical())
        } else if let Some(suffix) = host.strip_prefix("*.")
            && is_domain_name(suffix)
        {
            Host::Beneath(suffix.to_owned())
        } else if is_domain_name(host) {
            Host::Name(host.to_owned())
        } else {
            return Err(wrong());
        };
        Ok(Self { host, port })
    }
}

fn is_domain_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    name.len() <= 253 && name.split('.').all(is_label)
}

impl TryFrom<String> for Destination {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Destination> for String {
    fn from(destination: Destination) -> Self {
        destination.to_string()
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Any => f.write_str("*"),
            Host::Beneath(suffix) => write!(f, "*.{suffix}"),
            Host::Name(name) => f.write_str(name),
            Host::Address(IpAddr::V6(address)) => write!(f, "[{address}]"),
            Host::Address(address) => write!(f, "{address}"),
        }?;
        if let Some(port) = self.port {
            write!(f, ":{port}")?;
        }
        Ok(())
    }
}

/// `network` in a request.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `allow`")]
pub struct NetworkChoice {
    pub allow: Option<Vec<Destination>>,
}

/// `network` in a result.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Network {
    pub reached: Vec<Visit>,
    pub refused: Vec<Visit>,
    pub bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Visit {
    pub destination: String,
    pub count: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_covers_only_what_lies_within_it() {
        let covers = |a: &str, b: &str| a.parse::<Destination>().unwrap().covers(&b.parse().unwrap());
        for inside in ["A.Example.com.:443", "*.a.example.com:443", "*.example.com:443"] {
            assert!(covers("*.example.com:443", inside), "{inside}");
        }
        for outside in ["example.com:443", "badexample.com:443", "a.example.com:80", "a.example.com", "*:443"]
        {
            assert!(!covers("*.example.com:443", outside), "{outside}");
        }
        assert!(covers("127.0.0.1", "[::ffff:127.0.0.1]:80") && !covers("127.0.0.1", "127.0.0.1:81"));
        assert!(
            ["https://a.com", "a.com:0", "a b", "", "a.*.com"]
                .iter()
                .all(|text| text.parse::<Destination>().is_err())
        );
    }
}
