//! Caches on disk. Each is a folder named `LANGUAGE.FORMAT-HASH`, which appears whole and is never changed.
//!
//! All functions here block.

use crate::archive;
use crate::job::{MAX_FILES, MIB, WorkPath};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

const FORMAT: &str = "v1";
/// In each cache: the CRC-32 of every other file, by its path, as a JSON object.
const CHECKSUMS: &str = "checksums.json";
/// Where a cache is written. Only the gateway can enter it.
const UNFINISHED: &str = "unfinished";
/// A cache leaves this much of the disk free, for the audit log and the store.
const SPARE_BYTES: u64 = 256 * MIB;

/// A cache whose checksums were right.
pub struct Cache {
    pub name: String,
    pub bytes: u64,
    files: Vec<(PathBuf, FileStamp)>,
}

/// Size and time of last change.
type FileStamp = (u64, i64, i64);

fn stamp_of(path: &Path) -> io::Result<FileStamp> {
    let found = path.symlink_metadata()?;
    Ok((found.len(), found.ctime(), found.ctime_nsec()))
}

pub fn name(language: &str, hash: &str) -> String {
    format!("{language}.{FORMAT}-{hash}")
}

impl Cache {
    /// Reads the whole cache, and fails if it is missing or damaged.
    pub fn open(caches: &Path, name: &str) -> Result<Self> {
        let folder = caches.join(name);
        let checksums: BTreeMap<WorkPath, u32> = serde_json::from_slice(&fs::read(folder.join(CHECKSUMS))?)?;
        let mut files = Vec::new();
        for (file, expected) in checksums {
            let path = folder.join(file.as_str());
            let stamp = stamp_of(&path)?;
            ensure!(checksum(&path)? == expected, "{} is damaged", file.as_str());
            files.push((path, stamp));
        }
        let bytes = files.iter().map(|(_, (size, ..))| size).sum();
        Ok(Self { name: name.to_owned(), bytes, files })
    }

    /// Whether no file has been touched since it was opened.
    pub fn is_unchanged(&self) -> bool {
        self.files.iter().all(|(path, stamp)| stamp_of(path).is_ok_and(|now| now == *stamp))
    }

    /// Writes the files of a cell's archive as a cache. Call it for one cache at a time.
    pub fn save(caches: &Path, name: &str, files: &File) -> Result<Self> {
        let unfinished = caches.join(UNFINISHED);
        // A crash may have left one.
        let _ = fs::remove_dir_all(&unfinished);
        let saved = write_files(caches, &unfinished, files).and_then(|()| {
            fs::rename(&unfinished, caches.join(name))?;
            open_to_all(&caches.join(name))?;
            Self::open(caches, name)
        });
        let _ = fs::remove_dir_all(&unfinished);
        saved.context("cannot save it in the state folder")
    }
}

fn write_files(caches: &Path, folder: &Path, files: &File) -> Result<()> {
    check_space(caches, files.metadata()?.len())?;
    fs::create_dir(folder)?;
    let mut checksums = BTreeMap::new();
    for (path, content) in archive::index(files, MAX_FILES)? {
        let path = WorkPath::new(std::str::from_utf8(&path)?).map_err(anyhow::Error::msg)?;
        for parent in path.folders() {
            fs::create_dir_all(folder.join(parent))?;
            open_to_all(&folder.join(parent))?;
        }
        let place = folder.join(path.as_str());
        let file = File::create_new(&place)?;
        content.copy(files, &file)?;
        file.set_permissions(Permissions::from_mode(0o644))?;
        checksums.insert(path, checksum(&place)?);
    }
    ensure!(!checksums.is_empty(), "its command made no files");
    // Nothing is synced: what a power failure spoils fails its checksum, and is built again.
    Ok(fs::write(folder.join(CHECKSUMS), serde_json::to_vec(&checksums)?)?)
}

/// Fails unless `bytes` more can be written with room to spare.
pub fn check_space(caches: &Path, bytes: u64) -> Result<()> {
    let disk = rustix::fs::statvfs(caches).context("the folder of caches is gone; reload the daemon")?;
    let (free, needed) = (disk.f_bavail.saturating_mul(disk.f_frsize), bytes + SPARE_BYTES);
    ensure!(
        free >= needed,
        "the state folder's disk has {} MiB free, and {} are needed",
        free / MIB,
        needed / MIB
    );
    Ok(())
}

/// By descriptor, since the gateway's filter allows no `chmod` of a path.
fn open_to_all(folder: &Path) -> io::Result<()> {
    File::open(folder)?.set_permissions(Permissions::from_mode(0o755))
}

fn checksum(path: &Path) -> io::Result<u32> {
    let (mut file, mut crc, mut buffer) = (File::open(path)?, flate2::Crc::new(), vec![0; 64 * 1024]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(crc.sum()),
            count => crc.update(&buffer[..count]),
        }
    }
}

/// Removes the caches of `language` other than `keep`, and those of languages that are not among `languages`.
pub fn remove_others(caches: &Path, language: &str, keep: Option<&str>, languages: &[String]) {
    for entry in fs::read_dir(caches).into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        let Some((owner, _)) = name.rsplit_once('.') else { continue };
        let is_wanted = if owner == language {
            keep == Some(&name)
        } else {
            languages.iter().any(|known| known == owner)
        };
        if !is_wanted && let Err(error) = fs::remove_dir_all(entry.path()) {
            tracing::warn!("cannot remove the compiler cache {name:?} from the state folder: {error}");
        }
    }
}
