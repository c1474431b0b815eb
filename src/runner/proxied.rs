//! Tells the programs of a job with a network where the proxy is.

use crate::job::Destination;
use wire::PROXY_ADDRESS;

const LOOPBACK: [&str; 4] = ["localhost", "127.0.0.1", "0.0.0.0", "::1"];

/// The job's own loopback bypasses the proxy, but for a name by which the job asked for the host's.
fn direct(allowed: &[Destination]) -> Vec<&'static str> {
    let asked_for = |name: &str| {
        name.parse().is_ok_and(|own: Destination| allowed.iter().any(|allowed| allowed.host == own.host))
    };
    LOOPBACK.into_iter().filter(|name| !asked_for(name)).collect()
}

pub fn variables(allowed: &[Destination]) -> impl Iterator<Item = (String, String)> {
    let proxy = format!("http://{PROXY_ADDRESS}");
    [("http_proxy", proxy.clone()), ("https_proxy", proxy), ("no_proxy", direct(allowed).join(","))]
        .into_iter()
        .flat_map(|(name, value)| [(name.to_uppercase(), value.clone()), (name.to_owned(), value)])
        .chain([("NODE_USE_ENV_PROXY".to_owned(), "1".to_owned())])
}

/// A runtime's `network_args`, filled in.
pub fn arguments(words: &[String], allowed: &[Destination]) -> impl Iterator<Item = String> {
    let (host, port) = PROXY_ADDRESS.split_once(':').expect("it has a port");
    let own = if direct(allowed) == LOOPBACK { LOOPBACK[0] } else { "" };
    words.iter().map(move |word| {
        word.replace("{proxy_host}", host).replace("{proxy_port}", port).replace("{own_loopback}", own)
    })
}
