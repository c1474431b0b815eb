//! The image's root folder. Paths are resolved one name at a time, as if it were `/`, and the kernel follows no
//! symlink.

use super::budget::Budget;
use crate::job::quoted;
use anyhow::{Context, Result, bail, ensure};
use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, readlinkat};
use nix::sys::stat::{Mode, SFlag, fstatat, mkdirat};
use nix::unistd::{UnlinkatFlags, unlinkat};
use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;

/// This also bounds the recursion, and the open descriptors, of whatever walks the image.
const MAX_DEPTH: usize = 128;
/// The most names that are looked up for one path, with those in the targets of its symlinks.
const MAX_STEPS: usize = 512;
const FOLDER_FLAGS: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);

pub struct Tree<'a> {
    root: &'a File,
    budget: &'a Budget<'a>,
}

pub struct Folder {
    pub file: File,
    /// From the image's root, through no symlink.
    pub path: Vec<Vec<u8>>,
}

/// What to do about a folder that a path names and that does not exist.
#[derive(Clone, Copy, PartialEq)]
enum Missing {
    Create,
    GiveUp,
}

struct Step {
    name: Vec<u8>,
    /// The symlink whose target has this name.
    symlink: Option<String>,
}

impl<'a> Tree<'a> {
    pub fn new(root: &'a File, budget: &'a Budget<'a>) -> Self {
        Self { root, budget }
    }

    pub fn find_folder(&self, path: &[&[u8]]) -> Result<Option<Folder>> {
        self.resolve(path, Missing::GiveUp)
    }

    /// Creates the folders along `path` that do not exist, but never the target of a symlink.
    pub fn create_folders(&self, path: &[&[u8]]) -> Result<Folder> {
        self.resolve(path, Missing::Create)?.context("its folder cannot be created")
    }

    fn root(&self) -> Result<Folder> {
        Ok(Folder { file: self.root.try_clone()?, path: Vec::new() })
    }

    fn resolve(&self, path: &[&[u8]], missing: Missing) -> Result<Option<Folder>> {
        let mut steps: VecDeque<_> =
            path.iter().map(|name| Step { name: name.to_vec(), symlink: None }).collect();
        let mut folder = self.root()?;
        for _ in 0..MAX_STEPS {
            let Some(Step { name, symlink }) = steps.pop_front() else { return Ok(Some(folder)) };
            if name == b".." {
                let symlink = symlink.unwrap_or_default();
                ensure!(folder.path.pop().is_some(), "the symlink {symlink} leads outside the image");
                folder.file = openat(&folder.file, "..", FOLDER_FLAGS, Mode::empty())?.into();
                continue;
            }
            match folder.file_type(&name)? {
                Some(SFlag::S_IFDIR) => folder = folder.into_child(&name)?,
                Some(SFlag::S_IFLNK) => {
                    let target = readlinkat(&folder.file, name.as_slice())?;
                    if target.as_bytes().starts_with(b"/") {
                        folder = self.root()?;
                    }
                    let symlink = quoted(&String::from_utf8_lossy(&name));
                    for part in target.as_bytes().rsplit(|byte| *byte == b'/') {
                        if !matches!(part, b"" | b".") {
                            steps.push_front(Step { name: part.to_vec(), symlink: Some(symlink.clone()) });
                        }
                    }
                }
                _ if missing == Missing::GiveUp => return Ok(None),
                Some(_) => bail!("{} is not a folder", quoted(&String::from_utf8_lossy(&name))),
                None => {
                    if let Some(symlink) = symlink {
                        bail!("the symlink {symlink} leads outside the image, or to a folder that it lacks");
                    }
                    self.budget.add_file()?;
                    folder.create_folder(&name)?;
                    folder = folder.into_child(&name)?;
                }
            }
        }
        bail!("the path is too deep, or its symlinks form a loop")
    }
}

impl Folder {
    /// `None` if nothing has that name.
    pub fn file_type(&self, name: &[u8]) -> Result<Option<SFlag>> {
        match fstatat(&self.file, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
            Ok(found) => Ok(Some(SFlag::from_bits_truncate(found.st_mode & libc::S_IFMT))),
            Err(Errno::ENOENT) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub fn child(&self, name: &[u8]) -> Result<Self> {
        Self { file: self.file.try_clone()?, path: self.path.clone() }.into_child(name)
    }

    fn into_child(mut self, name: &[u8]) -> Result<Self> {
        self.file = openat(&self.file, name, FOLDER_FLAGS, Mode::empty())?.into();
        self.path.push(name.to_vec());
        Ok(self)
    }

    pub fn names(&self) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        for entry in Dir::openat(&self.file, ".", FOLDER_FLAGS, Mode::empty())?.iter() {
            let name = entry?.file_name().to_bytes().to_vec();
            if name != b"." && name != b".." {
                names.push(name);
            }
        }
        Ok(names)
    }

    /// Keeps a folder of that name, and replaces anything else.
    pub fn create_folder(&self, name: &[u8]) -> Result<()> {
        if self.file_type(name)? == Some(SFlag::S_IFDIR) {
            return Ok(());
        }
        ensure!(self.path.len() < MAX_DEPTH, "folders are nested deeper than the limit of {MAX_DEPTH}");
        let path_bytes = self.path.iter().map(|name| name.len() + 1).sum::<usize>() + name.len();
        ensure!(
            path_bytes < libc::PATH_MAX as usize,
            "the path is longer than the limit of {} bytes",
            libc::PATH_MAX
        );
        self.remove(name)?;
        Ok(mkdirat(&self.file, name, Mode::from_bits_truncate(0o755))?)
    }

    /// Replaces whatever has that name, so that other hard links to it keep their content.
    pub fn create_file(&self, name: &[u8], is_executable: bool) -> Result<File> {
        self.remove(name)?;
        let mode = Mode::from_bits_truncate(if is_executable { 0o755 } else { 0o644 });
        Ok(openat(
            &self.file,
            name,
            OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC,
            mode,
        )?
        .into())
    }

    pub fn open_file(&self, name: &[u8]) -> Result<File> {
        Ok(openat(&self.file, name, OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC, Mode::empty())?.into())
    }

    /// Replaces whatever has that name. The target is stored as it is, and means something only in a cell.
    pub fn create_symlink(&self, name: &[u8], target: &[u8]) -> Result<()> {
        self.remove(name)?;
        Ok(nix::unistd::symlinkat(target, &self.file, name)?)
    }

    /// With all that is beneath it. It need not exist.
    pub fn remove(&self, name: &[u8]) -> Result<()> {
        match unlinkat(&self.file, name, UnlinkatFlags::NoRemoveDir) {
            Ok(()) | Err(Errno::ENOENT) => Ok(()),
            Err(Errno::EISDIR) => {
                let child = self.child(name)?;
                for inner in child.names()? {
                    child.remove(&inner)?;
                }
                Ok(unlinkat(&self.file, name, UnlinkatFlags::RemoveDir)?)
            }
            Err(error) => Err(error.into()),
        }
    }
}
