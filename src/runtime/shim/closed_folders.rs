//! Lets an unprivileged shim reach its files beneath a folder that is closed to it, such as a `/root` of mode
//! 0700.
//!
//! In a mount namespace of the shim's own, each such folder is covered with a tmpfs, into which some of the
//! folder's entries are bound read-only. They keep their owners and modes, so the shim can read only what
//! those allow. Other dotfiles are left out, since they often hold tokens that only the closed folder protects.

use super::environment::Environment;
use super::user::ShimUser;
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::{Mode, umask};
use privileged::sys::mount::{attach_tree, clone_tree};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

/// The dotfiles in which version managers keep their interpreters, and the choice among them.
const VERSION_MANAGER_FILES: &[&[&str]] = &[
    &[".asdf", ".asdfrc", ".tool-versions"],
    &[".config/mise", ".local/share/mise", ".local/state/mise", ".mise.toml"],
    &[".pyenv", ".python-version", ".local/share/uv/python", ".conda", ".venv", ".virtualenvs"],
    &[".nvm", ".nvmrc", ".nodenv", ".node-version", ".volta", ".local/share/fnm"],
    &[".rustup"],
    &[".sdkman", ".sdkmanrc", ".jenv", ".java-version"],
    &[".goenv", ".go-version", ".config/go"],
    &[".plenv", ".perl-version", ".rbenv", ".ruby-version"],
];

/// Call this in the process that will become the shim, while it is still root.
///
/// Root's shim is given the way to itself, to `HOME` and to the current folder. Another user's shim is given
/// only the way to itself, so that it shows that user nothing else of root's.
pub fn open_for(user: &ShimUser, shim: &Path, work_folder: &Path, environment: &Environment) -> Result<()> {
    let mut destinations = vec![shim.to_owned()];
    let mut named_paths = Vec::new();
    if user.stands_in_for_root {
        destinations.push(work_folder.to_owned());
        destinations.extend(environment.home().map(Path::to_owned));
        named_paths = environment.paths();
    }
    let on_the_way = steps_to(&destinations);
    let is_closed = |path: &&PathBuf| {
        path.symlink_metadata().is_ok_and(|found| found.is_dir() && !user.may_enter(&found))
    };
    let closed: Vec<&PathBuf> = on_the_way.iter().filter(is_closed).collect();
    if closed.is_empty() {
        return Ok(());
    }
    let wanted = &on_the_way | &steps_to(&named_paths);

    match unshare(CloneFlags::CLONE_NEWNS) {
        Ok(()) => {}
        // Root in a container may not mount. The folders stay closed, which most interpreters do not mind.
        Err(Errno::EPERM) => return Ok(()),
        Err(errno) => return Err(errno).context("cannot create a mount namespace"),
    }
    let none = None::<&str>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)
        .context("cannot make its mounts private")?;
    umask(Mode::from_bits_truncate(0o022));
    // Sorted paths put each folder before those beneath it.
    for folder in closed {
        let shown = paths_to_show(folder, &wanted, user)?;
        cover(folder, &shown).with_context(|| format!("cannot give it a way into {}", folder.display()))?;
    }
    Ok(())
}

/// Every folder, link and file that is passed on the way to one of `paths`, as written and with links followed.
fn steps_to(paths: &[PathBuf]) -> BTreeSet<PathBuf> {
    let mut steps = BTreeSet::new();
    for step in paths.iter().flat_map(|path| path.ancestors()) {
        let Ok(real) = step.canonicalize() else { continue };
        steps.extend(real.ancestors().map(Path::to_owned));
        if let (Some(parent), Some(name)) = (step.parent(), step.file_name())
            && let Ok(real_parent) = parent.canonicalize()
        {
            steps.insert(real_parent.join(name));
        }
    }
    steps
}

/// What the shim will see of `folder`.
fn paths_to_show(folder: &Path, wanted: &BTreeSet<PathBuf>, user: &ShimUser) -> Result<BTreeSet<PathBuf>> {
    let mut shown: BTreeSet<PathBuf> =
        wanted.iter().filter(|path| path.parent() == Some(folder)).cloned().collect();
    if !user.stands_in_for_root {
        return Ok(shown);
    }
    // A wrapper script may name any of these, such as `~/miniconda3`.
    for entry in fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))? {
        let entry = entry?;
        if !entry.file_name().as_encoded_bytes().starts_with(b".") {
            shown.insert(entry.path());
        }
    }
    for name in VERSION_MANAGER_FILES.iter().copied().flatten() {
        let path = folder.join(name);
        let is_shown_already = path.ancestors().any(|above| shown.contains(above));
        if path.exists() && !is_shown_already {
            shown.insert(path);
        }
    }
    Ok(shown)
}

/// Mounts a tmpfs on `folder` that holds only `shown`.
fn cover(folder: &Path, shown: &BTreeSet<PathBuf>) -> Result<()> {
    // The current folder stays the original one, so relative paths still reach what the tmpfs hides.
    std::env::set_current_dir(folder)?;
    mount(Some("tmpfs"), folder, Some("tmpfs"), MsFlags::MS_NOSUID | MsFlags::MS_NODEV, Some("mode=0755"))?;
    for path in shown {
        let original = path.strip_prefix(folder)?;
        fs::create_dir_all(path.parent().unwrap_or(folder))?;
        if original.is_symlink() {
            std::os::unix::fs::symlink(original.read_link()?, path)?;
            continue;
        }
        if original.is_dir() {
            fs::create_dir(path)?;
        } else if original.is_file() {
            File::create_new(path)?;
        } else {
            // A socket, a device, or something that has gone since the folder was listed.
            continue;
        }
        let attributes = libc::MOUNT_ATTR_RDONLY | libc::MOUNT_ATTR_NOSUID | libc::MOUNT_ATTR_NODEV;
        attach_tree(&clone_tree(original, attributes)?, path)?;
    }
    Ok(())
}
