//! Refuses requests that a web page could have made, on routes where a key does not rule that out.

use crate::job::{Code, Problem, quoted};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, header};
use std::net::IpAddr;

fn host(headers: &HeaderMap) -> Option<Authority> {
    headers.get(header::HOST)?.to_str().ok()?.parse().ok()
}

/// By DNS rebinding, a page can point its own host name at this daemon. It cannot do that with an IP address or
/// `localhost`.
fn is_ours(authority: &Authority, listed: &[String]) -> bool {
    let name = authority.host().trim_end_matches('.');
    let matches =
        |entry: &String| [name, authority.as_str()].iter().any(|own| entry.trim().eq_ignore_ascii_case(own));
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || name.eq_ignore_ascii_case("localhost")
        || listed.iter().any(matches)
}

pub fn check_host(headers: &HeaderMap, hosts: &[String]) -> Result<(), Problem> {
    match host(headers) {
        Some(host) if is_ours(&host, hosts) => Ok(()),
        other => {
            let name = quoted(other.as_ref().map_or("", Authority::host));
            Err(Problem::new(Code::Forbidden, format!("Host: {name} is not in this [[listener]]'s `hosts`")))
        }
    }
}

/// Passes a request that has no `Origin` header, since only browsers send one.
pub fn check_origin(headers: &HeaderMap, hosts: &[String], origins: &[String]) -> Result<(), Problem> {
    let refusal = |what: &str| {
        Err(Problem::new(Code::Forbidden, format!("Origin: {what} is not in the configuration's `origins`")))
    };
    // A browser leaves out `Origin` for some requests, but `Sec-Fetch-Site` still shows where they came from.
    if !headers.contains_key(header::ORIGIN)
        && headers.get("sec-fetch-site").is_some_and(|site| site != "none" && site != "same-origin")
    {
        return refusal("the page that sent this");
    }
    let own = host(headers).filter(|host| is_ours(host, hosts));
    for origin in
        headers.get_all(header::ORIGIN).iter().map(|origin| String::from_utf8_lossy(origin.as_bytes()))
    {
        let is_own = origin
            .split_once("://")
            .is_some_and(|(_, authority)| own.as_ref().is_some_and(|own| own == authority));
        if !is_own
            && !origins.iter().any(|listed| listed.trim().trim_end_matches('/').eq_ignore_ascii_case(&origin))
        {
            return refusal(&quoted(&origin));
        }
    }
    Ok(())
}
