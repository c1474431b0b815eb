//! Images in files: an OCI layout, as a folder or an archive, and what `docker save` writes.

use super::blob::Blob;
use super::digest::{sha256, verify, verify_size};
use super::name::LocalName;
use super::resolve::{self, BlobSource, Image, Layer, LayerLocation, parse, read_document};
use super::unpacker::Unpacker;
use crate::job::quoted;
use anyhow::{Context, Result, bail, ensure};
use oci_spec::distribution::Reference;
use oci_spec::image::{ANNOTATION_REF_NAME, Descriptor, Digest, ImageIndex};
use serde::Deserialize;
use std::collections::BTreeSet;
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use wire::Fd;

/// Where containerd and Docker put an image's whole name.
const ANNOTATION_IMAGE_NAME: &str = "io.containerd.image.name";
const MAX_TAGS_SHOWN: usize = 20;

pub enum Files<'a> {
    Folder(PathBuf),
    /// The unpacker knows where each member lies in the uncompressed file.
    Archive {
        file: Fd,
        unpacker: &'a Unpacker<'a>,
    },
}

/// An entry of the `manifest.json` that `docker save` writes.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct SavedImage {
    config: String,
    repo_tags: Option<Vec<String>>,
    layers: Vec<String>,
}

impl<'a> Files<'a> {
    /// An uncompressed copy, if one is needed, is a file with no name in `scratch_folder`.
    pub fn open_archive(path: &Path, scratch_folder: &Path, unpacker: &'a Unpacker<'a>) -> Result<Self> {
        ensure!(!path.is_dir(), "this is a folder; give oci:FOLDER");
        let archive = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let file =
            unpacker.open_archive(Fd::new(archive), Fd::new(tempfile::tempfile_in(scratch_folder)?))?;
        Ok(Self::Archive { file, unpacker })
    }

    pub fn oci_image(&self, name: &LocalName) -> Result<Image> {
        let index = self.find("index.json")?.context(
            "it has no index.json, so it is no OCI layout; for a file from `docker save`, give docker-archive:FILE",
        )?;
        if let Some(digest) = &name.digest {
            return resolve::by_digest(self, digest, None);
        }
        let index: ImageIndex = parse(&read_document(index).context("index.json")?, "index.json")?;
        let mut entries = index.manifests().clone();
        entries.retain(|entry| !resolve::is_attestation(entry));
        let tags: BTreeSet<String> =
            entries.iter().filter_map(|entry| tags_of(entry).into_iter().next()).collect();
        match &name.tag {
            Some(wanted) => {
                entries.retain(|entry| tags_of(entry).iter().any(|tag| is_same_tag(tag, wanted)));
                ensure!(!entries.is_empty(), "it has no tag {}; {}", quoted(wanted), list_tags(&tags));
            }
            None => ensure!(tags.len() <= 1, "it holds several images, so add :TAG; {}", list_tags(&tags)),
        }
        let chosen = resolve::choose_platform(&entries)?;
        resolve::by_digest(self, chosen.digest(), Some(chosen.size()))
    }

    /// Not every such file has an image manifest, so the digest is the configuration's: Docker's image ID.
    pub fn docker_image(&self, name: &LocalName) -> Result<Image> {
        let list = self.find("manifest.json")?.context(
            "it has no manifest.json, so `docker save` did not write it; for an OCI archive, give oci-archive:FILE",
        )?;
        let mut images: Vec<SavedImage> =
            parse(&read_document(list).context("manifest.json")?, "manifest.json")?;
        let tags: BTreeSet<String> =
            images.iter().flat_map(|image| image.repo_tags.iter().flatten().cloned()).collect();
        if let Some(digest) = &name.digest {
            images.retain(|image| digest_in_name(&image.config).as_ref() == Some(digest));
        } else if let Some(wanted) = &name.tag {
            images.retain(|image| image.repo_tags.iter().flatten().any(|tag| is_same_tag(tag, wanted)));
        }
        let image = match images.as_slice() {
            [only] => only,
            [] => bail!("it holds no such image; {}", list_tags(&tags)),
            _ => bail!("it holds several images, so add :NAME:TAG; {}", list_tags(&tags)),
        };
        let config = read_document(self.open(&image.config)?).context("the image's configuration")?;
        let digest = digest_in_name(&image.config).unwrap_or_else(|| sha256(&config));
        verify(config.as_slice(), &digest).context("the image's configuration")?;
        let mut layers = Vec::new();
        for member in &image.layers {
            // Other names are not digests of what is stored. The diff_id covers those layers.
            let location = match digest_in_name(member) {
                Some(digest) if *member == blob_path(&digest) => LayerLocation::Digest(digest),
                _ => LayerLocation::Member(member.clone()),
            };
            layers.push((location, self.open(member)?.size));
        }
        resolve::from_config(&config, layers, digest)
    }

    fn open(&self, name: &str) -> Result<Blob> {
        self.find(name)?.with_context(|| format!("{} is missing; save the image again", quoted(name)))
    }

    fn find(&self, name: &str) -> Result<Option<Blob>> {
        match self {
            Self::Folder(folder) => find_in_folder(folder, name),
            Self::Archive { file, unpacker } => Ok(unpacker.find_member(name)?.map(|(offset, size)| Blob {
                file: file.clone(),
                offset,
                size,
            })),
        }
    }
}

impl BlobSource for Files<'_> {
    fn manifest(&self, digest: &Digest) -> Result<Vec<u8>> {
        read_document(self.open(&blob_path(digest))?)
    }

    fn config(&self, digest: &Digest) -> Result<Vec<u8>> {
        self.manifest(digest)
    }

    fn layer(&self, layer: &Layer) -> Result<Blob> {
        match &layer.location {
            LayerLocation::Member(name) => self.open(name),
            LayerLocation::Digest(digest) => {
                let blob = self.open(&blob_path(digest))?;
                verify_size(blob.size, layer.size)?;
                verify(blob.clone(), digest)?;
                Ok(blob)
            }
        }
    }
}

fn find_in_folder(folder: &Path, name: &str) -> Result<Option<Blob>> {
    ensure!(folder.is_dir(), "this is a file; give oci-archive:FILE or docker-archive:FILE");
    let path = folder.join(name);
    let cannot_read = || format!("cannot read {}", path.display());
    let metadata = match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.with_context(cannot_read)?,
    };
    // Opening a device or a FIFO could have effects, or wait for ever.
    ensure!(metadata.is_file(), "{} is not a regular file", path.display());
    let file =
        File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path).with_context(cannot_read)?;
    Ok(Some(Blob::whole(file)?))
}

/// A parsed digest holds no `/` and neither part can be `..`, so this stays inside the layout.
fn blob_path(digest: &Digest) -> String {
    format!("blobs/{}/{}", digest.algorithm(), digest.digest())
}

/// Tools name a file `HEX.json`, `sha256:HEX` or `blobs/sha256/HEX`.
fn digest_in_name(name: &str) -> Option<Digest> {
    let hex = name.rsplit(['/', ':']).next()?.trim_end_matches(".json");
    format!("sha256:{hex}").parse().ok()
}

/// The most exact comes first.
fn tags_of(entry: &Descriptor) -> Vec<String> {
    let Some(annotations) = entry.annotations() else { return Vec::new() };
    [ANNOTATION_IMAGE_NAME, ANNOTATION_REF_NAME]
        .iter()
        .filter_map(|key| annotations.get(*key).cloned())
        .collect()
}

/// `app:1` is the same as `docker.io/library/app:1`.
fn is_same_tag(tag: &str, wanted: &str) -> bool {
    match (tag.parse::<Reference>(), wanted.parse::<Reference>()) {
        (Ok(tag), Ok(wanted)) => tag == wanted,
        _ => tag == wanted,
    }
}

fn list_tags(tags: &BTreeSet<String>) -> String {
    if tags.is_empty() {
        return "it has no tags".to_owned();
    }
    let shown: Vec<_> = tags.iter().take(MAX_TAGS_SHOWN).map(|tag| quoted(tag)).collect();
    format!("it has {}", shown.join(", "))
}
