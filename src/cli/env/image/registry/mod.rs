//! Pulls from a registry, by the OCI distribution protocol.

mod credentials;

use super::blob::Blob;
use super::digest::{Verifier, sha256, verify, verify_size};
use super::limits::check_room;
use super::resolve::{self, BlobSource, Image, Layer, LayerLocation, read_document};
use crate::cli::http::{Client, Response, is_loopback};
use crate::cli::progress::Progress;
use crate::job::quoted;
use anyhow::{Context, Result, anyhow, bail, ensure};
use backon::{BlockingRetryable, ExponentialBuilder};
use base64::prelude::{BASE64_STANDARD, Engine};
use docker_credential::DockerCredential;
use http_auth::ChallengeRef;
use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderValue};
use indicatif::HumanBytes;
use oci_spec::distribution::Reference;
use oci_spec::image::Digest;
use serde::Deserialize;
use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::time::Duration;
use url::Url;

const MANIFEST_TYPES: &str = "application/vnd.oci.image.index.v1+json, application/vnd.oci.image.manifest.v1+json, \
                              application/vnd.docker.distribution.manifest.list.v2+json, \
                              application/vnd.docker.distribution.manifest.v2+json";
const MAX_REDIRECTS: usize = 10;
/// Of a download that breaks off.
const MAX_RETRIES: usize = 3;

pub struct Registry<'a> {
    client: Client,
    reference: Reference,
    /// `SCHEME://HOST/v2/`
    api: Url,
    /// What the last challenge was answered with.
    authorization: RefCell<Option<HeaderValue>>,
    /// Layers are downloaded to files with no name in this folder.
    scratch_folder: &'a Path,
    progress: &'a Progress,
}

#[derive(Deserialize)]
struct TokenResponse {
    token: Option<String>,
    access_token: Option<String>,
}

impl<'a> Registry<'a> {
    pub fn connect(reference: Reference, scratch_folder: &'a Path, progress: &'a Progress) -> Result<Self> {
        let client = Client::new(
            "Plain HTTP is for loopback alone; to trust a private certificate authority, set SSL_CERT_FILE",
        )?;
        let mut api = api_url(&reference, "https")?;
        if is_loopback(&api) {
            // A server that expects TLS closes the connection, or answers 400.
            let plain = api_url(&reference, "http")?;
            if client
                .send(&plain, HeaderMap::new(), None)
                .is_ok_and(|answer| answer.status != StatusCode::BAD_REQUEST)
            {
                api = plain;
            }
        }
        Ok(Self { client, reference, api, authorization: RefCell::default(), scratch_folder, progress })
    }

    pub fn image(&self) -> Result<Image> {
        if let Some(digest) = self.reference.digest() {
            return resolve::by_digest(self, &digest.parse()?, None);
        }
        let response = self.get("manifests", self.reference.tag().unwrap_or("latest"))?;
        let stated =
            response.headers.get("docker-content-digest").and_then(|value| value.to_str().ok()?.parse().ok());
        let bytes = read_document(response).context("the manifest")?;
        let digest = stated.unwrap_or_else(|| sha256(&bytes));
        verify(bytes.as_slice(), &digest).context("the manifest")?;
        resolve::from_document(self, bytes, digest)
    }

    /// `collection` is `manifests` or `blobs`. A token can expire at any time, so any request may be challenged.
    fn get(&self, collection: &str, name: &str) -> Result<Response<'_>> {
        let url = self.api.join(&format!("{}/{collection}/{name}", self.reference.repository()))?;
        let accept = if collection == "manifests" { MANIFEST_TYPES } else { "*/*" };
        let mut response = self.follow(&url, accept, self.authorization.borrow().as_ref())?;
        // A server that the registry redirected to may not ask for the registry's credentials.
        if response.status == StatusCode::UNAUTHORIZED && response.url.origin() == self.api.origin() {
            self.authorization.replace(Some(self.answer_challenge(&response.headers)?));
            response = self.follow(&url, accept, self.authorization.borrow().as_ref())?;
        }
        self.check_status(response)
    }

    /// Follows redirects. Only the server of `first` is sent `authorization`.
    fn follow(
        &self,
        first: &Url,
        accept: &'static str,
        authorization: Option<&HeaderValue>,
    ) -> Result<Response<'_>> {
        let mut url = first.clone();
        for _ in 0..=MAX_REDIRECTS {
            check_destination(&self.api, &url)?;
            let mut headers = HeaderMap::new();
            headers.insert(header::ACCEPT, HeaderValue::from_static(accept));
            if let Some(authorization) = authorization
                && url.origin() == first.origin()
            {
                headers.insert(header::AUTHORIZATION, authorization.clone());
            }
            let response = self.client.send(&url, headers, None)?;
            match response.headers.get(header::LOCATION) {
                Some(location) if response.status.is_redirection() => {
                    url = url.join(location.to_str()?).context("the registry sent a malformed redirect")?;
                }
                _ => return Ok(response),
            }
        }
        bail!("the registry redirects more than {MAX_REDIRECTS} times")
    }

    fn check_status<'r>(&self, response: Response<'r>) -> Result<Response<'r>> {
        let remedy = match response.status {
            StatusCode::OK => return Ok(response),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => self.login_advice(),
            StatusCode::NOT_FOUND => "check the image's name and tag".to_owned(),
            StatusCode::TOO_MANY_REQUESTS => "wait, or use `docker login` for a higher rate limit".to_owned(),
            _ => "try again later".to_owned(),
        };
        let (status, server) = (response.status, response.url.origin().ascii_serialization());
        let body: serde_json::Value =
            serde_json::from_slice(&read_document(response).unwrap_or_default()).unwrap_or_default();
        match body["errors"][0]["message"].as_str() {
            Some(message) => bail!("{server} answered {status}, {}; {remedy}", quoted(message)),
            None => bail!("{server} answered {status}; {remedy}"),
        }
    }

    fn login_advice(&self) -> String {
        format!(
            "check the image's name, and if it is private, run `docker login {}`. Credentials are read from {}",
            self.reference.registry(),
            credentials::file().unwrap_or_else(|| "$DOCKER_CONFIG/config.json".into()).display()
        )
    }

    /// Gives the value for the `Authorization` header.
    fn answer_challenge(&self, headers: &HeaderMap) -> Result<HeaderValue> {
        let mut challenges = Vec::new();
        for value in headers.get_all(header::WWW_AUTHENTICATE) {
            challenges
                .extend(http_auth::parse_challenges(value.to_str().unwrap_or_default()).unwrap_or_default());
        }
        let offered = |scheme: &str| challenges.iter().find(|one| one.scheme.eq_ignore_ascii_case(scheme));
        let credential = credentials::find(self.reference.registry(), self.progress)?;
        if let Some(challenge) = offered("bearer") {
            let token = self.fetch_token(challenge, credential).context("cannot get a token")?;
            return format!("Bearer {token}").parse().context("the registry's token is malformed");
        }
        ensure!(offered("basic").is_some(), "the registry asks for neither Bearer nor Basic authentication");
        match credential {
            Some(DockerCredential::UsernamePassword(user, password)) => basic(&user, &password),
            _ => bail!("the registry asks for a password; {}", self.login_advice()),
        }
    }

    fn fetch_token(&self, challenge: &ChallengeRef, credential: Option<DockerCredential>) -> Result<String> {
        let parameter = |wanted: &str| {
            let found = challenge.params.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted));
            found.map(|(_, value)| value.to_unescaped())
        };
        let realm = parameter("realm").and_then(|realm| Url::parse(&realm).ok());
        let realm = realm.context("the registry's challenge names no token server")?;
        let mut fields = vec![("scope", format!("repository:{}:pull", self.reference.repository()))];
        if let Some(service) = parameter("service") {
            fields.push(("service", service));
        }
        let mut with_query = realm.clone();
        with_query.query_pairs_mut().extend_pairs(&fields);
        let response = match credential {
            None => self.follow(&with_query, "application/json", None)?,
            Some(DockerCredential::UsernamePassword(user, password)) => {
                self.follow(&with_query, "application/json", Some(&basic(&user, &password)?))?
            }
            Some(DockerCredential::IdentityToken(token)) => {
                check_destination(&self.api, &realm)?;
                fields.push(("grant_type", "refresh_token".to_owned()));
                fields.push(("client_id", "cordon".to_owned()));
                fields.push(("refresh_token", token));
                self.client.send(&realm, HeaderMap::new(), Some(serde_urlencoded::to_string(&fields)?))?
            }
        };
        // The parser's message could quote the token.
        let answer: TokenResponse = serde_json::from_slice(&read_document(self.check_status(response)?)?)
            .map_err(|_| anyhow!("the token server's answer is malformed"))?;
        let mut tokens = [answer.token, answer.access_token].into_iter().flatten();
        tokens.find(|token| !token.is_empty()).context("the token server's answer has no token")
    }

    fn download(&self, digest: &Digest, size: u64) -> Result<Blob> {
        let mut file = tempfile::tempfile_in(self.scratch_folder)?;
        check_room(&file, size)?;
        // One byte more than is due shows that the blob is too long.
        let body = self.get("blobs", digest.as_ref())?.take(size.saturating_add(1));
        let mut body = Verifier::new(body, digest)?;
        let mut buffer = vec![0; 1 << 18];
        let mut received = 0;
        loop {
            let count = body.read(&mut buffer).context("the download broke off")?;
            if count == 0 {
                break;
            }
            file.write_all(&buffer[..count]).context("cannot store the layer")?;
            received += count as u64;
            self.progress.detail(format!("downloaded {}", HumanBytes(received)));
        }
        verify_size(received, size)?;
        body.finish()?;
        Ok(Blob::whole(file)?)
    }
}

impl BlobSource for Registry<'_> {
    fn manifest(&self, digest: &Digest) -> Result<Vec<u8>> {
        read_document(self.get("manifests", digest.as_ref())?)
    }

    fn config(&self, digest: &Digest) -> Result<Vec<u8>> {
        read_document(self.get("blobs", digest.as_ref())?)
    }

    fn layer(&self, layer: &Layer) -> Result<Blob> {
        let LayerLocation::Digest(digest) = &layer.location else { bail!("the layer has no digest") };
        let broke_off = |error: &anyhow::Error| {
            error
                .downcast_ref::<io::Error>()
                .is_some_and(|cause| cause.kind() == ErrorKind::ConnectionAborted)
        };
        let pauses =
            ExponentialBuilder::new().with_min_delay(Duration::from_millis(250)).with_max_times(MAX_RETRIES);
        (|| self.download(digest, layer.size)).retry(pauses).sleep(std::thread::sleep).when(broke_off).call()
    }
}

fn api_url(reference: &Reference, scheme: &str) -> Result<Url> {
    let server = match reference.registry() {
        "docker.io" => "registry-1.docker.io",
        other => other,
    };
    Url::parse(&format!("{scheme}://{server}/v2/")).context("the registry's address is malformed")
}

/// For redirects and token servers. A registry elsewhere may not send cordon to this host's own services.
fn check_destination(registry: &Url, url: &Url) -> Result<()> {
    let is_allowed = match is_loopback(url) {
        true => is_loopback(registry) && matches!(url.scheme(), "http" | "https"),
        false => url.scheme() == "https",
    };
    ensure!(
        is_allowed,
        "the registry points to {}, and only a registry on loopback may point to loopback, with plain HTTP \
         nowhere else",
        quoted(&url.origin().ascii_serialization())
    );
    Ok(())
}

fn basic(user: &str, password: &str) -> Result<HeaderValue> {
    Ok(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))).parse()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn docker_hub_has_another_address_than_its_name() {
        let url = api_url(&"python:3.13-slim".parse().unwrap(), "https").unwrap();
        assert_eq!(url.as_str(), "https://registry-1.docker.io/v2/");
    }

    #[test]
    fn plain_http_and_loopback_are_for_registries_on_loopback() {
        for (registry, url, is_allowed) in [
            ("https://a.example", "https://b.example", true),
            ("https://a.example", "http://b.example", false),
            ("https://a.example", "https://127.0.0.1", false),
            ("http://localhost:5000", "http://[::1]:5001", true),
            ("http://localhost:5000", "http://localhost.example", false),
            ("http://localhost:5000", "ftp://localhost", false),
        ] {
            let outcome = check_destination(&registry.parse().unwrap(), &url.parse().unwrap());
            assert_eq!(outcome.is_ok(), is_allowed, "{registry} to {url}");
        }
    }
}
