//! The unpacker: a child with no privileges that can touch only the image's root folder. This file is its parent's
//! side, and the others run in the child.

mod adapt;
mod archive;
mod budget;
mod child;
mod content;
mod decompress;
mod entries;
mod layer;
mod protocol;
mod tree;

pub use child::main;

use super::blob::Blob;
use super::limits::Limits;
use crate::cli::progress::Progress;
use anyhow::{Context, Result, bail};
use indicatif::HumanBytes;
use oci_spec::image::Digest;
use protocol::{HIDDEN_FOLDERS, Reply, Request};
use std::fs::{self, DirBuilder, Permissions};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use wire::Fd;
use wire::channel::Channel;

/// The first argument, which makes cordon's binary the unpacker.
pub const ARGUMENT: &str = "unpack-image";
const UNEXPECTED_REPLY: &str = "the unpacker gave the wrong kind of reply";

pub struct Unpacker<'a> {
    process: Child,
    channel: Channel,
    progress: &'a Progress,
}

impl<'a> Unpacker<'a> {
    /// Creates `root` and the private folder above it, and returns once the child is confined.
    pub fn start(root: &Path, limits: Limits, progress: &'a Progress) -> Result<Self> {
        create_root(root).with_context(|| format!("cannot prepare {}", root.display()))?;
        let (channel, theirs) = Channel::pair()?;
        // It gets neither the operator's variables nor the terminal.
        let process = Command::new("/proc/self/exe")
            .arg0("cordon")
            .arg(ARGUMENT)
            .env_clear()
            .current_dir(root)
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .context("cannot start the unpacker")?;
        let unpacker = Self { process, channel, progress };
        unpacker.ask(&limits).context("cannot confine the unpacker")?;
        Ok(unpacker)
    }

    /// Gives the file that the offsets of [`Self::find_member`] are in: `archive`, or its copy in `scratch`.
    pub fn open_archive(&self, archive: Fd, scratch: Fd) -> Result<Fd> {
        match self.ask(&Request::OpenArchive { archive: archive.clone(), scratch: scratch.clone() })? {
            Reply::Opened { is_copied: true } => Ok(scratch),
            Reply::Opened { is_copied: false } => Ok(archive),
            _ => bail!(UNEXPECTED_REPLY),
        }
    }

    /// Gives its offset and size.
    pub fn find_member(&self, name: &str) -> Result<Option<(u64, u64)>> {
        if name.len() > archive::MAX_NAME_BYTES {
            return Ok(None);
        }
        match self.ask(&Request::FindMember { name: name.to_owned() })? {
            Reply::Member(extent) => Ok(extent),
            _ => bail!(UNEXPECTED_REPLY),
        }
    }

    pub fn apply_layer(&self, blob: Blob, diff_id: &Digest) -> Result<()> {
        self.ask(&Request::ApplyLayer { blob, diff_id: diff_id.clone() }).map(drop)
    }

    /// Adapts the root folder for cells. Gives the folders with files that no job will see.
    pub fn finish(&self) -> Result<Vec<&'static str>> {
        let Reply::Finished(has_files) = self.ask(&Request::Finish)? else { bail!(UNEXPECTED_REPLY) };
        let folders = HIDDEN_FOLDERS.into_iter().zip(has_files);
        Ok(folders.filter(|(_, has_files)| *has_files).map(|(folder, _)| folder).collect())
    }

    fn ask(&self, request: &impl serde::Serialize) -> Result<Reply> {
        self.channel.send(request).context("the unpacker died")?;
        loop {
            match self.channel.receive().context("the unpacker died")? {
                Reply::Progress { files, bytes } => {
                    self.progress.detail(format!("{files} files, {}", HumanBytes(bytes)));
                }
                Reply::Failed(cause) => bail!(cause),
                reply => return Ok(reply),
            }
        }
    }
}

impl Drop for Unpacker<'_> {
    /// Nothing may change the root folder once its owner goes on to use or delete it.
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn create_root(root: &Path) -> Result<()> {
    DirBuilder::new().mode(0o700).create(root.parent().context("it has no parent")?)?;
    fs::create_dir(root)?;
    if nix::unistd::geteuid().is_root() {
        chown(root, Some(child::NOBODY), Some(child::NOBODY)).context("cannot give it to the user nobody")?;
    }
    // This also clears a setgid bit, which every folder beneath would inherit.
    Ok(fs::set_permissions(root, Permissions::from_mode(0o755))?)
}
