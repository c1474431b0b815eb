//! Reads where a request to the proxy is bound, and rewrites messages for the next hop.

use hyper::header::{CONNECTION, CONTENT_LENGTH, HOST, HeaderMap, HeaderValue, TRANSFER_ENCODING};
use hyper::{Method, Request, Uri, Version};

const HOP_BY_HOP: [&str; 7] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "upgrade",
];

/// A request's destination. It comes from the request line alone, and the `Host` header is ignored.
#[derive(Debug, PartialEq)]
pub struct Target {
    pub host: String,
    pub port: u16,
    /// The host and any port, as they were written.
    authority: HeaderValue,
}

impl Target {
    pub fn of(method: &Method, uri: &Uri) -> Result<Self, &'static str> {
        let (authority, usual_port) = match (method == Method::CONNECT, uri.scheme_str(), uri.authority()) {
            (true, None, Some(authority)) => (authority, None),
            (true, ..) => return Err("CONNECT takes HOST:PORT"),
            (false, Some("http"), Some(authority)) => (authority, Some(80)),
            (false, Some(_), _) => return Err("only http:// URLs are forwarded; use CONNECT for the rest"),
            (false, ..) => return Err("this is a proxy; give a whole URL, such as http://example.com/"),
        };
        let host = authority.host();
        let written = authority.as_str().rsplit('@').next().unwrap_or_default();
        let port = match written.strip_prefix(host) {
            Some("" | ":") => usual_port,
            rest => rest
                .and_then(|rest| rest.strip_prefix(':'))
                .filter(|digits| !digits.starts_with('+'))
                .and_then(|digits| digits.parse().ok()),
        };
        Ok(Self {
            host: host.to_owned(),
            port: port.filter(|port| *port > 0).ok_or("the port must be a number from 1 to 65535")?,
            authority: written.parse().map_err(|_| "the host cannot be sent in a header")?,
        })
    }

    /// Turns a proxy request into one for the origin server. `Host` is overwritten, since the job could
    /// otherwise use it to reach another virtual host at the same address.
    pub fn rewrite_for_origin<B>(&self, request: &mut Request<B>) {
        let uri = request.uri();
        let path =
            uri.query().map_or_else(|| uri.path().to_owned(), |query| format!("{}?{query}", uri.path()));
        *request.uri_mut() = path.parse().unwrap_or_default();
        *request.version_mut() = Version::HTTP_11;
        drop_hop_headers(request.headers_mut());
        request.headers_mut().insert(HOST, self.authority.clone());
    }
}

/// Removes the hop-by-hop headers. `Transfer-Encoding` stays, because hyper needs it to frame the body again.
pub fn drop_hop_headers(headers: &mut HeaderMap) {
    let lists = headers.get_all(CONNECTION).iter().filter_map(|list| list.to_str().ok());
    let named: Vec<_> = lists.flat_map(|list| list.split(',')).map(|name| name.trim().to_owned()).collect();
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn read(line: &str) -> Option<(Target, Request<()>)> {
        let (method, uri) = line.split_once(' ')?;
        let request = Request::builder().method(method).uri(uri).header(HOST, "decoy").body(()).ok()?;
        Some((Target::of(request.method(), request.uri()).ok()?, request))
    }

    #[test]
    fn a_line_with_no_clear_destination_is_refused() {
        let gets = "/ * a.com:80 https://a.com/ ftp://a.com/ http://a.com:0/ http://a.com:65616/ http://a.com:x/ \
            http://a.com:+80/ http://[::1]x/";
        for (method, uris) in [("GET", gets), ("CONNECT", "a.com a.com: / http://a.com:80/ a.com:-1")] {
            for uri in uris.split_whitespace() {
                assert!(read(&format!("{method} {uri}")).is_none(), "{method} {uri}");
            }
        }
    }

    proptest! {
        #![proptest_config(crate::job::seeded())]

        #[test]
        fn a_well_formed_line_is_read_as_written(
            user in "([a-z.]{1,9}(:[0-9]{1,3})?@)?",
            host in r"[a-zA-Z0-9.-]{1,20}|\[[0-9a-f]{1,4}::[0-9a-f]{1,4}\]",
            port in proptest::option::of(1..=u16::MAX),
            path in "(/[a-z/@:.]{0,9})?",
            query in r"(\?[a-z/@:=]{1,9})?",
        ) {
            let written = port.map_or(host.clone(), |port| format!("{host}:{port}"));
            let (target, mut request) = read(&format!("GET http://{user}{written}{path}{query}")).unwrap();
            prop_assert_eq!((&target.host, target.port), (&host, port.unwrap_or(80)));
            target.rewrite_for_origin(&mut request);
            prop_assert_eq!(&request.headers()[HOST], &written);
            prop_assert_eq!(request.uri().to_string(), format!("{}{query}", if path.is_empty() { "/" } else { &path }));
            prop_assert_eq!(read(&format!("CONNECT {written}")).map(|(target, _)| target), port.map(|_| target));
        }

        #[test]
        fn whatever_is_forwarded_names_the_destination_that_was_checked(
            line in r"(GET http://|CONNECT )(a\.com|\[::1\]|:80|:|@|[\[\]/?#%\\+0]|\PC){1,6}",
        ) {
            if let Some((target, mut request)) = read(&line) {
                target.rewrite_for_origin(&mut request);
                prop_assert!(request.uri().authority().is_none());
                let sent = request.headers()[HOST].to_str().unwrap();
                let (again, _) = read(&format!("GET http://{sent}/")).unwrap();
                prop_assert_eq!(again, target);
            }
        }
    }
}
