//! From an index or a manifest to the layers of the image for this host.

use super::blob::Blob;
use super::digest::{verify, verify_size};
use crate::document::to_utf8;
use crate::job::{MIB, quoted};
use anyhow::{Context, Result, bail, ensure};
use oci_spec::image::{Arch, Descriptor, Digest, ImageConfiguration, ImageIndex, ImageManifest, Os};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use std::collections::BTreeMap;
use std::io::Read;

/// For an index, a manifest or a configuration. Registries commonly have the same limit for manifests.
const MAX_DOCUMENT_BYTES: u64 = 4 * MIB;
const MAX_NESTED_INDEXES: usize = 4;
/// Docker itself stops at about 125.
const MAX_LAYERS: usize = 256;
const MAX_ENV_BYTES: usize = 64 * 1024;
const CONFIG_TYPES: [&str; 2] =
    ["application/vnd.oci.image.config.v1+json", "application/vnd.docker.container.image.v1+json"];
/// BuildKit puts this annotation on attestations, which it lists in an index beside the images.
const ATTESTATION_ANNOTATION: &str = "vnd.docker.reference.type";

pub struct Image {
    pub digest: Digest,
    pub env: BTreeMap<String, String>,
    pub layers: Vec<Layer>,
}

pub struct Layer {
    pub location: LayerLocation,
    /// As it is stored, which is usually compressed.
    pub size: u64,
    /// The digest of its tar archive, uncompressed.
    pub diff_id: Digest,
}

#[derive(Clone)]
pub enum LayerLocation {
    Digest(Digest),
    /// In a `docker save` file.
    Member(String),
}

/// A registry, or files.
pub trait BlobSource {
    /// An index or a manifest, not yet verified.
    fn manifest(&self, digest: &Digest) -> Result<Vec<u8>>;
    /// An image's configuration, not yet verified.
    fn config(&self, digest: &Digest) -> Result<Vec<u8>>;
    /// A layer whose size and digest have been verified.
    fn layer(&self, layer: &Layer) -> Result<Blob>;
}

/// The fields that tell the kinds of document apart, since `mediaType` is optional.
#[derive(Deserialize)]
struct DocumentKind {
    manifests: Option<IgnoredAny>,
    #[serde(rename = "fsLayers")]
    schema_1_layers: Option<IgnoredAny>,
}

pub fn read_document(reader: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_DOCUMENT_BYTES,
        "it is larger than the limit of {MAX_DOCUMENT_BYTES} bytes"
    );
    Ok(bytes)
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T> {
    match serde_json::from_slice(&to_utf8(bytes).with_context(|| what.to_owned())?) {
        Ok(value) => Ok(value),
        Err(cause) => bail!("{what} is malformed: {}", wire::shortened(&cause.to_string())),
    }
}

/// `size` is known where a descriptor names the document.
pub fn by_digest(source: &dyn BlobSource, digest: &Digest, size: Option<u64>) -> Result<Image> {
    let bytes = verified(source.manifest(digest), digest, size).context("the manifest")?;
    from_document(source, bytes, digest.clone())
}

/// `bytes` is a verified index or manifest.
pub fn from_document(source: &dyn BlobSource, mut bytes: Vec<u8>, mut digest: Digest) -> Result<Image> {
    for _ in 0..=MAX_NESTED_INDEXES {
        let kind: DocumentKind = parse(&bytes, "the manifest")?;
        ensure!(
            kind.schema_1_layers.is_none(),
            "the image has Docker's obsolete schema 1; push it again with a current tool"
        );
        if kind.manifests.is_none() {
            return from_manifest(source, &parse(&bytes, "the manifest")?, digest);
        }
        let index: ImageIndex = parse(&bytes, "the index")?;
        let chosen = choose_platform(index.manifests())?;
        digest = chosen.digest().clone();
        bytes = verified(source.manifest(&digest), &digest, Some(chosen.size())).context("the manifest")?;
    }
    bail!("the image's indexes are nested more than {MAX_NESTED_INDEXES} deep")
}

fn verified(fetched: Result<Vec<u8>>, digest: &Digest, size: Option<u64>) -> Result<Vec<u8>> {
    let bytes = fetched?;
    verify(bytes.as_slice(), digest)?;
    if let Some(size) = size {
        verify_size(bytes.len() as u64, size)?;
    }
    Ok(bytes)
}

pub fn is_attestation(descriptor: &Descriptor) -> bool {
    descriptor.annotations().as_ref().is_some_and(|all| all.contains_key(ATTESTATION_ANNOTATION))
}

/// The entry for Linux on this architecture, or else one that states no platform.
pub fn choose_platform(entries: &[Descriptor]) -> Result<&Descriptor> {
    let (mut matching, mut unstated, mut others) = (Vec::new(), Vec::new(), Vec::new());
    for entry in entries.iter().filter(|entry| !is_attestation(entry)) {
        match entry.platform() {
            None => unstated.push(entry),
            Some(platform) if is_native(platform.os(), platform.architecture()) => {
                matching.push((platform.variant(), entry));
            }
            Some(platform) => others.push(format!("{}/{}", platform.os(), platform.architecture())),
        }
    }
    // The lowest variant, such as amd64's v1 or arm64's v8, runs on every processor of the architecture.
    if let Some((_, entry)) = matching.into_iter().min_by_key(|(variant, _)| *variant) {
        return Ok(entry);
    }
    match unstated.as_slice() {
        [only] => Ok(only),
        [] if others.is_empty() => bail!("the index lists no image"),
        [] => bail!(wrong_platform(&others.join(", "))),
        [first, ..] => {
            bail!("the index lists several images; add the digest of one, such as @{}", first.digest())
        }
    }
}

fn is_native(os: &Os, architecture: &Arch) -> bool {
    *os == Os::Linux && *architecture == Arch::default()
}

fn wrong_platform(found: &str) -> String {
    let host = format!("linux/{}", Arch::default());
    format!(
        "the image is for {}, and this host's architecture is {host}; build or save it with --platform {host}",
        quoted(found)
    )
}

fn from_manifest(source: &dyn BlobSource, manifest: &ImageManifest, digest: Digest) -> Result<Image> {
    let config = manifest.config();
    let config_type = config.media_type().to_string();
    ensure!(CONFIG_TYPES.contains(&config_type.as_str()), "this is no image, but a {}", quoted(&config_type));
    let bytes = verified(source.config(config.digest()), config.digest(), Some(config.size()))
        .context("the image's configuration")?;
    let mut layers = Vec::new();
    for layer in manifest.layers() {
        ensure!(
            !layer.media_type().to_string().ends_with("+encrypted"),
            "the image is encrypted; decrypt it first"
        );
        layers.push((LayerLocation::Digest(layer.digest().clone()), layer.size()));
    }
    from_config(&bytes, layers, digest)
}

/// `bytes` is a verified configuration, and `stored` has each layer's location and size.
pub fn from_config(bytes: &[u8], stored: Vec<(LayerLocation, u64)>, digest: Digest) -> Result<Image> {
    let config: ImageConfiguration = parse(bytes, "the image's configuration")?;
    ensure!(
        is_native(config.os(), config.architecture()),
        wrong_platform(&format!("{}/{}", config.os(), config.architecture()))
    );
    let diff_ids = config.rootfs().diff_ids();
    ensure!(stored.len() <= MAX_LAYERS, "the image has more than the limit of {MAX_LAYERS} layers");
    ensure!(
        diff_ids.len() == stored.len(),
        "the manifest lists {} layers and the configuration {}; build the image again",
        stored.len(),
        diff_ids.len()
    );
    let mut layers = Vec::new();
    for ((location, size), diff_id) in stored.into_iter().zip(diff_ids) {
        let diff_id =
            diff_id.parse().with_context(|| format!("the diff_id {} is malformed", quoted(diff_id)))?;
        layers.push(Layer { location, size, diff_id });
    }
    let env = config.config().as_ref().and_then(|config| config.env().as_deref());
    Ok(Image { digest, env: variables(env.unwrap_or_default())?, layers })
}

fn variables(entries: &[String]) -> Result<BTreeMap<String, String>> {
    ensure!(
        entries.iter().map(String::len).sum::<usize>() <= MAX_ENV_BYTES,
        "the image's Env is larger than the limit of {MAX_ENV_BYTES} bytes"
    );
    let mut variables = BTreeMap::new();
    for entry in entries {
        ensure!(!entry.contains('\0'), "{} in the image's Env has a NUL character", quoted(entry));
        // To Docker, a name with no `=` is a variable that is not set.
        if let Some((name, value)) = entry.split_once('=')
            && !name.is_empty()
        {
            variables.insert(name.to_owned(), value.to_owned());
        }
    }
    Ok(variables)
}
