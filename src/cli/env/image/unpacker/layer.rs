//! Applies one layer over those before it.

use super::super::blob::Blob;
use super::super::digest::Verifier;
use super::budget::Budget;
use super::content::{self, Details};
use super::decompress::{BUFFER_BYTES, decompress};
use super::entries::{self, Entry, components};
use super::tree::{Folder, Tree};
use crate::job::quoted;
use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::sys::stat::SFlag;
use oci_spec::image::Digest;
use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use tar::EntryType;

/// `.wh.NAME` deletes the lower layers' NAME.
const WHITEOUT_PREFIX: &[u8] = b".wh.";
/// Deletes all that the lower layers have in its folder.
const OPAQUE_MARKER: &[u8] = b".wh..wh..opq";

pub fn apply(tree: &Tree, budget: &Budget, blob: Blob, diff_id: &Digest) -> Result<()> {
    budget.begin_input(blob.size);
    let mut input = Verifier::new(decompress(blob)?.reader, diff_id)?;
    let mut layer = Layer {
        tree,
        budget,
        written: PathSet::default(),
        cleared: PathSet::default(),
        left_out: PathSet::default(),
        buffer: vec![0; BUFFER_BYTES],
    };
    entries::for_each(&mut input, budget, |entry| layer.apply_entry(entry))?;
    input.finish().context("uncompressed, it does not match its diff_id")
}

struct Layer<'a> {
    tree: &'a Tree<'a>,
    budget: &'a Budget<'a>,
    /// This layer's entries and the folders above them, which its own whiteouts leave alone.
    written: PathSet,
    /// Folders that hold nothing of the lower layers, so that a repeated marker costs nothing.
    cleared: PathSet,
    /// Devices and FIFOs. Hard links to them are left out too.
    left_out: PathSet,
    buffer: Vec<u8>,
}

/// Keeps a keyed hash of each path, so that long paths take no more memory than short ones.
#[derive(Default)]
struct PathSet {
    key: RandomState,
    hashes: HashSet<u64>,
}

impl PathSet {
    /// Returns whether it is new.
    fn insert(&mut self, path: &[Vec<u8>]) -> bool {
        self.hashes.insert(self.key.hash_one(path))
    }

    fn contains(&self, path: &[Vec<u8>]) -> bool {
        self.hashes.contains(&self.key.hash_one(path))
    }
}

fn path_of(folder: &Folder, name: &[u8]) -> Vec<Vec<u8>> {
    [folder.path.as_slice(), &[name.to_vec()]].concat()
}

impl Layer<'_> {
    fn apply_entry(&mut self, entry: &mut Entry) -> Result<()> {
        let details = Details::of(entry)?;
        let path = components(&details.path)?;
        let Some((name, parents)) = path.split_last() else {
            ensure!(is_folder(entry, &details), "it would replace the image's root folder");
            return Ok(());
        };
        // AUFS keeps its own records in such folders.
        if parents.iter().any(|parent| parent.starts_with(WHITEOUT_PREFIX)) {
            return Ok(());
        }
        let hidden = name.strip_prefix(WHITEOUT_PREFIX);
        let folder = match self.tree.find_folder(parents)? {
            Some(folder) => folder,
            None if hidden.is_some() && *name != OPAQUE_MARKER => return Ok(()),
            None => self.tree.create_folders(parents)?,
        };
        let folder_modified = folder.file.metadata()?.modified()?;
        match hidden {
            Some(_) if *name == OPAQUE_MARKER => {
                self.mark_written(&folder.path);
                self.clear_lower(&folder)?;
            }
            Some(b"" | b"." | b"..") => bail!("this whiteout names no file in its folder"),
            Some(hidden) => self.remove_lower(&folder, hidden)?,
            None => {
                self.create(entry, &details, &folder, name)?;
                self.mark_written(&path_of(&folder, name));
            }
        }
        // A folder keeps the time that its own entry gave it.
        Ok(folder.file.set_modified(folder_modified)?)
    }

    fn mark_written(&mut self, mut path: &[Vec<u8>]) {
        while !path.is_empty() && self.written.insert(path) {
            path = &path[..path.len() - 1];
        }
    }

    fn create(&mut self, entry: &mut Entry, details: &Details, folder: &Folder, name: &[u8]) -> Result<()> {
        if is_folder(entry, details) {
            folder.create_folder(name)?;
            return Ok(folder.child(name)?.file.set_modified(details.modified)?);
        }
        let target = entry.link_name_bytes().unwrap_or_default().into_owned();
        match entry.header().entry_type() {
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                let file = folder.create_file(name, entry.header().mode()? & 0o111 != 0)?;
                content::write(entry, details, &file, self.budget, &mut self.buffer)
            }
            EntryType::Symlink => folder.create_symlink(name, &target),
            EntryType::Link => self
                .create_hard_link(folder, name, &target)
                .with_context(|| format!("a hard link to {}", quoted(&String::from_utf8_lossy(&target)))),
            EntryType::Char | EntryType::Block | EntryType::Fifo => self.leave_out(folder, name),
            other => bail!("it has the unknown type {:?}", char::from(other.as_byte())),
        }
    }

    fn leave_out(&mut self, folder: &Folder, name: &[u8]) -> Result<()> {
        self.left_out.insert(&path_of(folder, name));
        folder.remove(name)
    }

    fn create_hard_link(&mut self, folder: &Folder, name: &[u8], target: &[u8]) -> Result<()> {
        const NOT_IN_IMAGE: &str = "that file is missing, or outside the image";
        let target = components(target)?;
        let (source_name, parents) = target.split_last().context(NOT_IN_IMAGE)?;
        let source = self.tree.find_folder(parents)?.context(NOT_IN_IMAGE)?;
        match source.file_type(source_name)? {
            None if self.left_out.contains(&path_of(&source, source_name)) => {
                return self.leave_out(folder, name);
            }
            None => bail!(NOT_IN_IMAGE),
            Some(SFlag::S_IFDIR) => bail!("that is a folder"),
            // GNU tar stores a file that it is given twice as a link to itself.
            Some(_) if source.path == folder.path && *source_name == name => return Ok(()),
            Some(_) => folder.remove(name)?,
        }
        match nix::unistd::linkat(&source.file, *source_name, &folder.file, name, AtFlags::empty()) {
            // Before Linux 5.19, Landlock refuses every link from one folder to another.
            Err(Errno::EXDEV | Errno::EMLINK) => self.copy(&source, source_name, folder, name),
            other => Ok(other?),
        }
    }

    fn copy(&mut self, source: &Folder, source_name: &[u8], folder: &Folder, name: &[u8]) -> Result<()> {
        let mut original = source.open_file(source_name)?;
        let metadata = original.metadata()?;
        self.budget.add_bytes(metadata.len())?;
        self.budget.check_room(metadata.len())?;
        let mut copy = folder.create_file(name, metadata.mode() & 0o111 != 0)?;
        // Between two files, `io::copy` would use system calls that the unpacker's filter refuses.
        std::io::copy(&mut original as &mut dyn Read, &mut copy)?;
        Ok(copy.set_modified(metadata.modified()?)?)
    }

    fn remove_lower(&mut self, folder: &Folder, name: &[u8]) -> Result<()> {
        if !self.written.contains(&path_of(folder, name)) {
            folder.remove(name)
        } else if folder.file_type(name)? == Some(SFlag::S_IFDIR) {
            self.clear_lower(&folder.child(name)?)
        } else {
            Ok(())
        }
    }

    fn clear_lower(&mut self, folder: &Folder) -> Result<()> {
        if self.cleared.insert(&folder.path) {
            for name in folder.names()? {
                self.remove_lower(folder, &name)?;
            }
        }
        Ok(())
    }
}

/// The oldest tar format has no type for folders, and ends their names with `/`.
fn is_folder(entry: &Entry, details: &Details) -> bool {
    let entry_type = entry.header().entry_type();
    entry_type.is_dir() || (entry_type.is_file() && details.path.ends_with(b"/"))
}
