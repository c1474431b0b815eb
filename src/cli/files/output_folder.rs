//! A folder of the host that takes files whose names a cell chose. No name can leave it, and no link in it is followed.

use crate::cli::output::shown;
use crate::job::random_hex;
use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, renameat};
use nix::sys::stat::{Mode, fchmod, fstatat, mkdirat};
use nix::unistd::{AccessFlags, UnlinkatFlags, access, symlinkat, unlinkat};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::fchown;
use std::path::{Component, Path};

pub struct OutputFolder {
    folder: OwnedFd,
    was_empty: bool,
}

impl OutputFolder {
    /// `path` is the user's own, so links in it are followed.
    pub fn create(path: &Path) -> Result<Self> {
        let open = || -> io::Result<Self> {
            fs::create_dir_all(path)?;
            access(path, AccessFlags::W_OK)?;
            Ok(Self { folder: File::open(path)?.into(), was_empty: path.read_dir()?.next().is_none() })
        };
        open().with_context(|| format!("cannot use {} as a folder", shown(path)))
    }

    /// Git runs commands that a `.git` names, as soon as the user works in the folder around it. So one may be
    /// saved only where the user has nothing else.
    pub fn refuses_as_git(&self, path: &Path) -> bool {
        !self.was_empty && path.components().any(|part| part.as_os_str().eq_ignore_ascii_case(".git"))
    }

    pub fn make_folder(&self, path: &Path) -> Result<()> {
        self.descend(&names_in(path)?).map(drop)
    }

    /// The file appears whole or not at all. One that it replaces passes on its owner and its permissions, but for
    /// those to execute. Otherwise it gets `mode`, less the umask and any set-id bits.
    pub fn save_file(&self, path: &Path, mut content: impl Read, mode: u32) -> Result<()> {
        let (folder, name) = self.parent_of(path)?;
        let replaced = fstatat(&folder, name, AtFlags::AT_SYMLINK_NOFOLLOW).ok();
        match replaced.map(|stat| stat.st_mode & libc::S_IFMT) {
            None | Some(libc::S_IFREG) => {}
            Some(libc::S_IFLNK) => bail!("a link has that name, and links are not followed"),
            Some(_) => bail!("a folder or a special file has that name"),
        }
        // A new file, so that a hard link to the old one is not written through.
        let temporary = format!(".cordon-{}", random_hex(8));
        let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
        let created = openat(&folder, temporary.as_str(), flags, Mode::from_bits_truncate(mode & 0o777));
        let mut file = File::from(created.map_err(io::Error::from)?);
        let mut fill = || -> io::Result<()> {
            if let Some(old) = replaced {
                // Only root can give a file away.
                let _ = fchown(&file, Some(old.st_uid), Some(old.st_gid));
                let readers_may_execute = (old.st_mode & 0o444) >> 2;
                fchmod(
                    &file,
                    Mode::from_bits_truncate((old.st_mode & 0o666) | (mode & readers_may_execute)),
                )?;
            }
            io::copy(&mut content, &mut file)?;
            Ok(renameat(&folder, temporary.as_str(), &folder, name)?)
        };
        let filled = fill();
        if filled.is_err() {
            let _ = unlinkat(&folder, temporary.as_str(), UnlinkatFlags::NoRemoveDir);
        }
        Ok(filled?)
    }

    /// Refuses a link that could lead out of this folder.
    pub fn save_link(&self, path: &Path, target: &Path) -> Result<()> {
        // After a name, which may be another link, `..` could lead anywhere. So it may only come first.
        let parts = || target.components().filter(|part| *part != Component::CurDir);
        let steps_up = parts().take_while(|part| *part == Component::ParentDir).count();
        let then_descends = parts().skip(steps_up).all(|part| matches!(part, Component::Normal(_)));
        ensure!(
            then_descends && steps_up < names_in(path)?.len(),
            "it is a link that leads outside the folder"
        );
        let (folder, name) = self.parent_of(path)?;
        let old = fstatat(&folder, name, AtFlags::AT_SYMLINK_NOFOLLOW);
        if old.is_ok_and(|stat| stat.st_mode & libc::S_IFMT == libc::S_IFLNK) {
            unlinkat(&folder, name, UnlinkatFlags::NoRemoveDir).map_err(io::Error::from)?;
        }
        Ok(symlinkat(target, &folder, name).map_err(io::Error::from)?)
    }

    fn parent_of<'a>(&self, path: &'a Path) -> Result<(OwnedFd, &'a OsStr)> {
        let mut names = names_in(path)?;
        let name = names.pop().context("it has no name")?;
        Ok((self.descend(&names)?, name))
    }

    /// Opens each folder from the one above it, and makes those that are missing.
    fn descend(&self, names: &[&OsStr]) -> Result<OwnedFd> {
        let mut folder = self.folder.try_clone()?;
        for name in names {
            match mkdirat(&folder, *name, Mode::from_bits_truncate(0o777)) {
                Ok(()) | Err(Errno::EEXIST) => {}
                Err(errno) => bail!("cannot make the folder {}: {}", shown(name), errno.desc()),
            }
            let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
            folder = match openat(&folder, *name, flags, Mode::empty()) {
                Ok(inner) => inner,
                Err(Errno::ENOTDIR | Errno::ELOOP) => {
                    bail!("{} is a file or a link, and links are not followed", shown(name))
                }
                Err(errno) => bail!("cannot open the folder {}: {}", shown(name), errno.desc()),
            };
        }
        Ok(folder)
    }
}

fn names_in(path: &Path) -> Result<Vec<&OsStr>> {
    let mut names = Vec::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => names.push(name),
            Component::CurDir => {}
            _ => bail!("its name leads outside the folder"),
        }
    }
    Ok(names)
}
