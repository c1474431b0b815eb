//! What `--image` names.

use anyhow::{Context, Result, bail, ensure};
use oci_spec::distribution::Reference;
use oci_spec::image::Digest;
use std::path::{Path, PathBuf};

const FORMS: &str = "give a name such as python:3.13-slim or registry.example.com/team/app:1.0, with the \
                     repository in lower case, or oci:FOLDER, oci-archive:FILE or docker-archive:FILE";

pub enum ImageName {
    Registry(Reference),
    OciFolder(LocalName),
    OciArchive(LocalName),
    DockerArchive(LocalName),
}

/// `PATH[:TAG][@DIGEST]`
pub struct LocalName {
    pub path: PathBuf,
    pub tag: Option<String>,
    pub digest: Option<Digest>,
}

impl ImageName {
    pub fn parse(text: &str) -> Result<Self> {
        let (transport, rest) = text.split_once(':').unwrap_or_default();
        match transport.to_ascii_lowercase().as_str() {
            "oci" => Ok(Self::OciFolder(LocalName::parse(rest)?)),
            "oci-archive" => Ok(Self::OciArchive(LocalName::parse(rest)?)),
            "docker-archive" => Ok(Self::DockerArchive(LocalName::parse(rest)?)),
            "docker-daemon" | "containers-storage" => {
                bail!("write the image to a file with `docker save -o FILE`, and give docker-archive:FILE")
            }
            "http" | "https" if rest.starts_with("//") => bail!("leave out {transport}://"),
            _ => Ok(Self::Registry(parse_reference(text.strip_prefix("docker://").unwrap_or(text))?)),
        }
    }
}

fn parse_reference(text: &str) -> Result<Reference> {
    // `app.tar` is also a valid name, and asking Docker Hub for it would only confuse.
    let is_archive = [".tar", ".tgz", ".tar.gz"].iter().any(|ending| text.ends_with(ending));
    ensure!(
        !is_archive && !text.starts_with(['/', '.']),
        "this looks like a path; put oci:, oci-archive: or docker-archive: before it"
    );
    match text.parse() {
        Ok(reference) => Ok(reference),
        Err(cause) => bail!("{cause}; {FORMS}"),
    }
}

impl LocalName {
    fn parse(text: &str) -> Result<Self> {
        let (text, digest) = match text.rsplit_once('@') {
            Some((before, digest)) if digest.starts_with("sha256:") || digest.starts_with("sha512:") => {
                (before, Some(digest.parse().context("the digest is malformed")?))
            }
            _ => (text, None),
        };
        // Both a path and a tag can hold colons, so the path is the longest beginning that exists.
        let colons = text.rmatch_indices(':').map(|(index, _)| index);
        for end in [text.len()].into_iter().chain(colons) {
            if Path::new(&text[..end])
                .try_exists()
                .with_context(|| format!("cannot read {}", &text[..end]))?
            {
                let tag = text.get(end + 1..).filter(|tag| !tag.is_empty()).map(str::to_owned);
                return Ok(Self { path: text[..end].into(), tag, digest });
            }
        }
        bail!("there is no such file or folder")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_names_resolve_as_in_docker() {
        for (short, whole) in [
            ("python:3.13-slim", "docker.io/library/python:3.13-slim"),
            ("alpine", "docker.io/library/alpine:latest"),
            ("docker://team/app", "docker.io/team/app:latest"),
            ("index.docker.io/alpine:3", "docker.io/library/alpine:3"),
            ("localhost/app", "localhost/app:latest"),
            ("localhost:5000/app:1", "localhost:5000/app:1"),
            ("registry.example.com/a/b/c:1", "registry.example.com/a/b/c:1"),
        ] {
            let Ok(ImageName::Registry(reference)) = ImageName::parse(short) else { panic!("{short}") };
            assert_eq!(reference.whole(), whole);
        }
    }

    #[test]
    fn paths_and_urls_are_not_sent_to_a_registry() {
        for text in
            ["", "app.tar", "./layout", "/srv/app", "https://example.com/app", "Python", "docker-daemon:app"]
        {
            assert!(ImageName::parse(text).is_err(), "{text}");
        }
    }
}
