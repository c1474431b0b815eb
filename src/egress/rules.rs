//! Decides where a job may connect.

use super::ranges;
use super::resolver::Resolver;
use crate::job::{Destination, Host, quoted};
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

pub struct Rules {
    /// The job's `network.allow`.
    pub allowed: Vec<Destination>,
    /// The operator's list. An entry with a literal address and a port opens that, even if it is not public.
    pub listed: Vec<Destination>,
    /// The daemon's listeners.
    pub own: Vec<SocketAddr>,
    /// The limit on traffic, in both directions together.
    pub max_bytes: u64,
    pub resolver: Arc<dyn Resolver>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Refusal {
    BadHost,
    NotAllowed,
    /// With the kind of address, but not the address: a job is not told what internal names stand for.
    NotPublic(&'static str),
    OwnListener,
    TooManyBytes(u64),
    TooManyDestinations(usize),
    /// The tenant's share of the gateway's sockets is in use. Unlike the others, this one passes with time.
    TooManyConnections,
    /// It is allowed, but could not be looked up or reached.
    Failed(String),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadHost => f.write_str("it is neither a host name nor an address"),
            Self::NotAllowed => f.write_str("it is not in the job's network.allow"),
            Self::NotPublic(kind) => write!(
                f,
                "it is {kind} address, and the tenant's egress list does not give that address and port"
            ),
            Self::OwnListener => f.write_str("it is one of cordon's own listeners"),
            Self::TooManyBytes(most) => {
                write!(f, "the job's limit of {most} bytes is used up (egress.max_mb)")
            }
            Self::TooManyDestinations(most) => write!(f, "the job has already reached {most} destinations"),
            Self::TooManyConnections => f.write_str(
                "this tenant's share of outbound connections is in use; close some in its jobs or sessions, \
                 or try again later",
            ),
            Self::Failed(why) => f.write_str(why),
        }
    }
}

impl std::error::Error for Refusal {}

impl Rules {
    /// Resolves `host`, and returns those of its addresses that the job may reach: at least one. Connect only
    /// to these, since a second lookup could give others (DNS rebinding).
    pub async fn admit(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>, Refusal> {
        let asked = destination(host, port).ok_or(Refusal::BadHost)?;
        // Checked before the lookup, since a DNS query alone could carry data out in the name.
        if !self.allowed.iter().any(|allowed| allowed.covers(&asked)) {
            return Err(Refusal::NotAllowed);
        }
        let failed = |what, error| Refusal::Failed(format!("cannot {what}: {error}"));
        let found = match asked.host {
            Host::Address(address) => vec![address],
            Host::Name(name) => {
                self.resolver.resolve(&name).await.map_err(|why| failed("resolve it", why))?
            }
            Host::Any | Host::Beneath(_) => return Err(Refusal::BadHost),
        };
        let local = self.resolver.host_addresses().map_err(|why| failed("list the host's addresses", why))?;
        let mut passed = Vec::new();
        let mut refusal = None;
        for address in found.iter().map(|found| SocketAddr::new(found.to_canonical(), port)) {
            match self.check(address, &local) {
                Ok(()) => passed.push(address),
                // Report this refusal in preference to others, since no change to the egress list would lift
                // it.
                Err(Refusal::OwnListener) => refusal = Some(Refusal::OwnListener),
                Err(other) => refusal = refusal.or(Some(other)),
            }
        }
        if passed.is_empty() {
            return Err(refusal.unwrap_or_else(|| Refusal::Failed("it has no address".to_owned())));
        }
        Ok(passed)
    }

    fn check(&self, address: SocketAddr, local: &[IpAddr]) -> Result<(), Refusal> {
        let ip = ranges::unwrapped(address.ip());
        let is_local = ip.is_loopback() || local.contains(&ip);
        let mut own =
            self.own.iter().filter(|own| own.port() == address.port()).map(|own| own.ip().to_canonical());
        // Linux takes a connection to the unspecified address to the host itself.
        if own.any(|own| own == ip || ip.is_unspecified() || (own.is_unspecified() && is_local)) {
            return Err(Refusal::OwnListener);
        }
        let literal = Destination { host: Host::Address(address.ip()), port: Some(address.port()) };
        // The host's public addresses lead to its services from behind its firewall.
        let kind = match ranges::kind(ip) {
            Some(kind) => kind,
            None if is_local => "the host's own",
            None => return Ok(()),
        };
        if self.listed.contains(&literal) { Ok(()) } else { Err(Refusal::NotPublic(kind)) }
    }
}

/// Reads a host as browsers do, so that `0x7f.1` and `2130706433` are addresses and never reach a resolver.
fn destination(host: &str, port: u16) -> Option<Destination> {
    let host = match host.parse::<IpAddr>() {
        Ok(address) => Host::Address(address.to_canonical()),
        Err(_) => url::Host::parse(host).ok()?.to_string().parse::<Destination>().ok()?.host,
    };
    match host {
        Host::Name(_) | Host::Address(_) => Some(Destination { host, port: Some(port) }),
        Host::Any | Host::Beneath(_) => None,
    }
}

/// How a report names a destination: alike for all its spellings, and of bounded length.
pub fn label(host: &str, port: u16) -> String {
    destination(host, port).map_or_else(|| format!("{}:{port}", quoted(host)), String::from)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io;
    use std::sync::Mutex;

    const HOSTS_OWN: &str = "93.184.216.9";

    /// Gives every name the same addresses, and remembers what it was asked.
    struct Fake(&'static str, Mutex<Vec<String>>);

    #[async_trait::async_trait]
    impl Resolver for Fake {
        async fn resolve(&self, name: &str) -> io::Result<Vec<IpAddr>> {
            self.1.lock().unwrap().push(name.to_owned());
            Ok(each(self.0))
        }

        fn host_addresses(&self) -> io::Result<Vec<IpAddr>> {
            Ok(each(HOSTS_OWN))
        }
    }

    fn each<T: std::str::FromStr<Err: fmt::Debug>>(words: &str) -> Vec<T> {
        words.split_whitespace().map(|word| word.parse().unwrap()).collect()
    }

    /// What the job asked for, what the operator lists, and the daemon's listeners.
    type Lists<'a> = [&'a str; 3];

    /// The decision for port 80, and the names that were looked up.
    async fn decide(
        lists: Lists<'_>,
        host: &str,
        found: &'static str,
    ) -> (Result<Vec<SocketAddr>, Refusal>, Vec<String>) {
        let ([allowed, listed, own], fake) = (lists, Arc::new(Fake(found, Mutex::default())));
        let rules = Rules {
            allowed: each(allowed),
            listed: each(listed),
            own: each(own),
            max_bytes: 0,
            resolver: fake.clone(),
        };
        (rules.admit(host, 80).await, fake.1.lock().unwrap().clone())
    }

    #[tokio::test]
    async fn a_name_is_looked_up_once_and_only_if_it_is_allowed() {
        let lists = ["*.example.com:80 other.org:443", "*", ""];
        let decided = decide(lists, "API.Example.com.", "8.8.8.8").await;
        assert_eq!(decided, (Ok(each("8.8.8.8:80")), each("api.example.com")));
        for host in ["example.com", "badexample.com", "a.example.com.evil.org", "other.org", "8.8.8.8"] {
            assert_eq!(decide(lists, host, "8.8.8.8").await, (Err(Refusal::NotAllowed), vec![]), "{host}");
        }
    }

    #[tokio::test]
    async fn no_spelling_hides_an_address() {
        let loopback = "127.0.0.1 127.1 127.0.1 2130706433 0x7f000001 0X7F.1 0177.0.0.01 017700000001 127.0.0.1. \
            %31%32%37.0.0.1 １２７。０。０。１ ::1 [::1] [0:0:0:0:0:0:0:1] [::ffff:127.0.0.1] [::FFFF:7f00:1] \
            [64:ff9b::7f00:1]";
        let metadata =
            "169.254.169.254 2852039166 0xa9fea9fe 0251.0376.0251.0376 169.254.43518 [::ffff:a9fe:a9fe]";
        let unreadable = "[fe80::1%eth0] [fe80::1%25eth0] fe80::1%1 127.0.0.1.1 127.0.0.256 4294967296 08.0.0.1 \
            127.0.0.1.. * *.example.com a..com a.com:80 a@b.com a.com/ a.com\0";
        for (hosts, refusal) in [
            (loopback, Refusal::NotPublic("a loopback")),
            (metadata, Refusal::NotPublic("a cloud metadata")),
            ("0 0x0 0.0 [::]", Refusal::NotPublic("an unspecified")),
            ("[2002:7f00:1::] [2002:a9fe:a9fe::]", Refusal::NotPublic("a tunnelling")),
            (HOSTS_OWN, Refusal::NotPublic("the host's own")),
            (unreadable, Refusal::BadHost),
        ] {
            for host in hosts.split_whitespace() {
                let decided = decide(["*", "*", ""], host, "8.8.8.8").await;
                assert_eq!(decided, (Err(refusal.clone()), vec![]), "{host}");
            }
        }
    }

    #[tokio::test]
    async fn only_the_public_addresses_of_a_name_are_given() {
        let lists = ["a.com", "a.com:80", ""];
        let mixed = decide(lists, "a.com", "10.0.0.1 8.8.8.8 ::ffff:127.0.0.1 2606:4700::1").await.0;
        assert_eq!(mixed, Ok(each("8.8.8.8:80 [2606:4700::1]:80")));
        assert_eq!(decide(lists, "a.com", "10.0.0.1").await.0, Err(Refusal::NotPublic("a private")));
        assert!(matches!(decide(lists, "a.com", "").await.0, Err(Refusal::Failed(_))));
    }

    #[tokio::test]
    async fn only_the_operators_literal_address_and_port_opens_a_private_one() {
        for host in ["10.0.0.1", "0xa.1", "db.internal"] {
            let opened = decide(["*", "10.0.0.1:80", ""], host, "10.0.0.1").await.0;
            assert_eq!(opened, Ok(each("10.0.0.1:80")));
            let lists =
                ["10.0.0.1:80 db.internal", "*:80 db.internal:80 10.0.0.1 10.0.0.1:81 10.0.0.2:80", ""];
            assert_eq!(decide(lists, host, "10.0.0.1").await.0, Err(Refusal::NotPublic("a private")));
        }
    }

    #[tokio::test]
    async fn the_daemons_listeners_are_refused_though_listed() {
        let local = format!("127.0.0.1 127.9.9.9 [::1] 0.0.0.0 [::] {HOSTS_OWN} [64:ff9b::{HOSTS_OWN}]");
        for (own, hosts, refused) in [
            ("127.0.0.1:80", "127.0.0.1 [::ffff:127.0.0.1] 0.0.0.0", true),
            ("[::ffff:127.0.0.1]:80", "127.0.0.1", true),
            ("0.0.0.0:80", &local, true),
            ("[::]:80", &local, true),
            ("0.0.0.0:81", &local, false),
            ("0.0.0.0:80", "8.8.8.8 10.0.0.1", false),
            ("127.0.0.1:80", "127.0.0.2", false),
        ] {
            for host in hosts.split_whitespace() {
                let decided = decide(["*", &format!("{host}:80"), own], host, "").await.0;
                assert_eq!(decided.err(), refused.then_some(Refusal::OwnListener), "{host} with {own}");
            }
        }
    }
}
