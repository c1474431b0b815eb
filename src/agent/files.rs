//! Work on files. A path means what it would to the session's code: it starts in the work folder, and links are
//! followed, but for a last one in [`stat`], [`rename`] and [`remove`].

use super::children::in_thread;
use super::connection::{CHUNK_BYTES, Connection};
use super::protocol::{Entry, EntryKind, Listing, MAX_ENTRIES, Refusal, Reply, UPLOAD_PREFIX};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::{AccessFlags, access};
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use walkdir::WalkDir;

const MAX_LISTED_BYTES: usize = 4 << 20;
const MAX_LINKS: usize = 40;

/// The empty path is the work folder.
pub fn place_of(path: &str) -> &Path {
    Path::new(if path.is_empty() { "." } else { path })
}

/// How a path beneath `root` is shown: beginning as the caller wrote `root`.
pub fn shown(path: &Path) -> String {
    path.strip_prefix(".").unwrap_or(path).to_string_lossy().into_owned()
}

pub fn stat(path: &str) -> Reply<Entry> {
    Ok(entry(place_of(path), &place_of(path).symlink_metadata()?))
}

/// Depth first, by name. A folder that cannot be read is listed without its entries.
pub fn list(path: &str, depth: usize) -> Reply<Listing> {
    fs::read_dir(place_of(path))?;
    let mut listing = Listing { entries: Vec::new(), truncated: false };
    let mut bytes = 0;
    for found in
        WalkDir::new(place_of(path)).min_depth(1).max_depth(depth).sort_by_file_name().into_iter().flatten()
    {
        let Ok(metadata) = found.metadata() else { continue };
        let entry = entry(found.path(), &metadata);
        bytes += serde_json::to_string(&entry).map_or(0, |text| text.len());
        if listing.entries.len() == MAX_ENTRIES || bytes > MAX_LISTED_BYTES {
            listing.truncated = true;
            break;
        }
        listing.entries.push(entry);
    }
    Ok(listing)
}

pub fn make_folder(path: &str) -> Reply<Entry> {
    fs::create_dir_all(path)?;
    stat(path)
}

pub async fn rename(from: String, to: String) -> Reply<Entry> {
    Path::new(&from).symlink_metadata()?;
    make_parent(Path::new(&to))?;
    match fs::rename(&from, &to) {
        // The session's folders are separate mounts.
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
            // Or a copy would be left of what then cannot be removed.
            access(parent_of(Path::new(&from)), AccessFlags::W_OK)?;
            in_thread(move || {
                copy_tree(Path::new(&from), Path::new(&to))?;
                remove_tree(Path::new(&from))?;
                stat(&to)
            })?
            .await
        }
        other => other.map_err(Refusal::from).and_then(|()| stat(&to)),
    }
}

pub async fn remove(path: String, recursive: bool) -> Reply<()> {
    if !Path::new(&path).symlink_metadata()?.is_dir() {
        Ok(fs::remove_file(path)?)
    } else if recursive {
        in_thread(move || Ok(remove_tree(Path::new(&path))?))?.await
    } else {
        Ok(fs::remove_dir(path)?)
    }
}

pub async fn read(mut link: Connection, path: &str) -> io::Result<()> {
    let (mut file, size) = match open_regular(path) {
        Ok(opened) => opened,
        Err(refusal) => return link.send(&Reply::<u64>::Err(refusal)).await,
    };
    link.send(&Reply::Ok(size)).await?;
    let mut buffer = vec![0; CHUNK_BYTES];
    loop {
        let count = file.read(&mut buffer)?;
        link.send_part(&buffer[..count]).await?;
        if count == 0 {
            return Ok(());
        }
    }
}

/// The file appears whole or not at all, and one that it replaces passes on its mode.
pub async fn write(link: &mut Connection, path: &str) -> Reply<()> {
    let path = behind_links(Path::new(path))?;
    let folder = make_parent(&path)?;
    // It has no name until it is whole, so nothing is left if the session ends first.
    let mut file = File::options().write(true).mode(0o644).custom_flags(libc::O_TMPFILE).open(folder)?;
    while let Some(bytes) = link.receive_data().await? {
        file.write_all(&bytes)?;
    }
    if let Ok(old) = path.metadata() {
        file.set_permissions(Permissions::from_mode(old.mode()))?;
    }
    // A link cannot replace a file, and a rename can.
    let passing_name = folder.join(format!("{UPLOAD_PREFIX}{}", file.metadata()?.ino()));
    let by_descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
    nix::unistd::linkat(AT_FDCWD, &*by_descriptor, AT_FDCWD, &passing_name, AtFlags::AT_SYMLINK_FOLLOW)?;
    let renamed = fs::rename(&passing_name, &path);
    if renamed.is_err() {
        fs::remove_file(&passing_name)?;
    }
    Ok(renamed?)
}

fn open_regular(path: &str) -> Reply<(File, u64)> {
    // Opening a pipe would otherwise wait for its writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    let metadata = file.metadata()?;
    if metadata.is_file() {
        Ok((file, metadata.len()))
    } else {
        Err(Refusal::new(libc::ENOENT, "it is no regular file"))
    }
}

/// Where a write to `path` would go, whether or not a file is there.
fn behind_links(path: &Path) -> Reply<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let Ok(target) = path.read_link() else { return Ok(path) };
        path = path.parent().unwrap_or(Path::new("")).join(target);
    }
    Err(nix::errno::Errno::ELOOP.into())
}

fn parent_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    }
}

fn make_parent(path: &Path) -> io::Result<&Path> {
    let parent = parent_of(path);
    fs::create_dir_all(parent)?;
    Ok(parent)
}

fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    let metadata = from.symlink_metadata()?;
    if metadata.is_symlink() {
        std::os::unix::fs::symlink(from.read_link()?, to)
    } else if metadata.is_dir() {
        fs::create_dir(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            copy_tree(&from.join(&name), &to.join(&name))?;
        }
        fs::set_permissions(to, metadata.permissions())
    } else if metadata.is_file() {
        fs::copy(from, to)?;
        File::open(to)?.set_modified(metadata.modified()?)
    } else {
        Err(io::Error::other("a pipe or a socket cannot move to another of the session's mounts"))
    }
}

fn remove_tree(path: &Path) -> io::Result<()> {
    if path.symlink_metadata()?.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
}

fn entry(path: &Path, metadata: &Metadata) -> Entry {
    let kind = match metadata.mode() & libc::S_IFMT {
        libc::S_IFREG => EntryKind::File,
        libc::S_IFDIR => EntryKind::Directory,
        libc::S_IFLNK => EntryKind::Symlink,
        _ => EntryKind::Other,
    };
    let modified = jiff::Timestamp::new(metadata.mtime(), metadata.mtime_nsec() as i32).unwrap_or_default();
    let mut target = None;
    if metadata.is_symlink() {
        target = path.read_link().ok().map(|target| target.to_string_lossy().into_owned());
    }
    let mode = metadata.mode() & 0o7777;
    Entry { path: shown(path), kind, size: metadata.len(), mode, modified: modified.to_string(), target }
}
