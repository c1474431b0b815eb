//! `cordon sessions cp`

use super::header_limit::HeaderLimit;
use super::id;
use crate::cli::client::{Call, Daemon, status_of};
use crate::cli::files::OutputFolder;
use crate::cli::http::Body;
use crate::cli::output::{note, shown};
use crate::cli::wrong_flag::wrong_flag;
use anyhow::{Context, Result, bail, ensure};
use hyper::{Method, StatusCode};
use serde_json::Value;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use tar::{Archive, Builder, EntryType};
use walkdir::WalkDir;

#[derive(clap::Args)]
#[command(
    after_help = "One of the two is ID:PATH, where a relative PATH starts in /work. As with `cp -r`, a source \
                        goes into a destination that is a folder, and FOLDER/. stands for a folder's contents."
)]
pub struct Args {
    /// The file or folder to copy: PATH or ID:PATH
    source: String,
    /// Where to put it: ID:PATH or PATH
    destination: String,
}

/// A session's files.
struct Remote<'a> {
    daemon: &'a Daemon,
    id: String,
}

pub fn main(daemon: &Daemon, Args { source, destination }: Args) -> Result<u8> {
    let is_complete = match (in_session(&source), in_session(&destination)) {
        (None, Some((id, path))) => Remote { daemon, id }.upload(&source, path)?,
        (Some((id, path)), None) => Remote { daemon, id }.download(path, &destination)?,
        _ => {
            return Err(wrong_flag(
                "give exactly one of the two as ID:PATH; write a local name with a colon as ./NAME",
            ));
        }
    };
    Ok(if is_complete { 0 } else { 1 })
}

fn in_session(argument: &str) -> Option<(String, &str)> {
    let (id, path) = argument.split_once(':')?;
    if id.contains('/') { None } else { Some((id::parse(id).ok()?, path)) }
}

/// The path that the copy gets.
fn target(source: &str, destination: &str, is_into_folder: bool) -> PathBuf {
    match source.trim_end_matches('/').rsplit('/').next() {
        None | Some("" | "." | "..") => destination.into(),
        Some(name) if is_into_folder || destination.ends_with('/') => Path::new(destination).join(name),
        Some(_) => destination.into(),
    }
}

fn folder_and_name(file: &Path) -> Result<(&Path, &Path)> {
    let name = file.file_name().with_context(|| format!("{} names no file", shown(file)))?;
    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty());
    Ok((folder.unwrap_or(Path::new(".")), Path::new(name)))
}

impl Remote<'_> {
    /// Null if nothing is there, or if the session's policy allows only single files to be read and written.
    fn stat(&self, path: &str) -> Result<Value> {
        let route = ["sessions", &self.id, "stat"];
        match self.daemon.json(Call { query: &[("path", path)], ..Call::new(Method::GET, &route) }) {
            Err(error)
                if matches!(status_of(&error), Some(StatusCode::NOT_FOUND | StatusCode::FORBIDDEN)) =>
            {
                Ok(Value::Null)
            }
            entry => entry,
        }
    }

    /// Gives whether nothing was left out.
    fn upload(&self, source: &str, destination: &str) -> Result<bool> {
        let cannot_read = || format!("cannot read {}", shown(source));
        let metadata = std::fs::metadata(source).with_context(cannot_read)?;
        ensure!(
            metadata.is_dir() || metadata.is_file(),
            "{} is no regular file and no folder",
            shown(source)
        );
        let is_into_folder =
            matches!(destination, "" | ".") || self.stat(destination)?["type"] == "directory";
        // A large body must not go to the wrong daemon, and the answer to this leads to the right one.
        self.daemon.send(Call::new(Method::GET, &["sessions", &self.id]))?;
        let target = target(source, destination, is_into_folder);
        if metadata.is_file() && metadata.mode() & 0o100 == 0 {
            let file = File::open(source).with_context(cannot_read)?;
            self.put(&["sessions", &self.id, "files", &target.to_string_lossy()], &[], &file)?;
            return Ok(true);
        }
        // Only an archive carries modes.
        let archive = tempfile::tempfile().context("cannot make a temporary file")?;
        let mut builder = Builder::new(BufWriter::new(&archive));
        let (folder, is_complete) = if metadata.is_dir() {
            (target.as_path(), pack_folder(&mut builder, Path::new(source))?)
        } else {
            let (folder, name) = folder_and_name(&target)?;
            builder.append_path_with_name(source, name).with_context(cannot_read)?;
            (folder, true)
        };
        builder.into_inner()?.flush()?;
        self.put(&["sessions", &self.id, "archive"], &[("path", &folder.to_string_lossy())], &archive)?;
        Ok(is_complete)
    }

    fn put(&self, route: &[&str], query: &[(&str, &str)], file: &File) -> Result<()> {
        let call = Call { query, body: Body::File(file), is_upload: true, ..Call::new(Method::PUT, route) };
        self.daemon.send(call).map(drop)
    }

    /// Gives whether nothing was left out.
    fn download(&self, source: &str, destination: &str) -> Result<bool> {
        let entry = self.stat(source)?;
        let target = target(source, destination, Path::new(destination).is_dir());
        if entry["type"] == "directory" || matches!(source, "" | "." | "..") {
            // Only the destination itself is the user's word. An earlier copy may have put a link beneath it.
            let is_followed = target != Path::new(destination) && target.is_symlink();
            ensure!(!is_followed, "{} is a link, and links are not followed", shown(&target));
            let route = ["sessions", &self.id, "archive"];
            let archive =
                self.daemon.send(Call { query: &[("path", source)], ..Call::new(Method::GET, &route) })?;
            return unpack(archive, &OutputFolder::create(&target)?)
                .map_err(|error| anyhow::anyhow!("the copy is incomplete: {}", shown(error.to_string())));
        }
        let content = self.daemon.send(Call::new(Method::GET, &["sessions", &self.id, "files", source]))?;
        let mode = entry["mode"].as_u64().filter(|_| entry["type"] == "file").unwrap_or(0o644);
        let (folder, name) = folder_and_name(&target)?;
        let saved = OutputFolder::create(folder)?.save_file(name, content, mode as u32);
        saved.with_context(|| format!("cannot save {}", shown(&target)))?;
        Ok(true)
    }
}

/// Links are packed as links. Gives whether nothing was left out.
fn pack_folder(builder: &mut Builder<impl Write>, root: &Path) -> Result<bool> {
    builder.follow_symlinks(false);
    let mut is_complete = true;
    for entry in WalkDir::new(root).min_depth(1).sort_by_file_name() {
        let entry = entry.map_err(|error| anyhow::anyhow!("{}", shown(error.to_string())))?;
        let (kind, name) = (entry.file_type(), entry.path().strip_prefix(root)?);
        if kind.is_file() || kind.is_dir() || kind.is_symlink() {
            let packed = builder.append_path_with_name(entry.path(), name);
            packed.with_context(|| format!("cannot read {}", shown(entry.path())))?;
        } else {
            note(format_args!("Left out {}: it is a pipe, a socket or a device.", shown(name)));
            is_complete = false;
        }
    }
    Ok(is_complete)
}

/// The session's code can write the archive as it likes. Gives whether nothing was left out.
fn unpack(stream: impl Read, folder: &OutputFolder) -> io::Result<bool> {
    let headers = HeaderLimit::new();
    let mut archive = Archive::new(headers.around(stream));
    let mut is_complete = true;
    for entry in archive.entries()? {
        let mut entry = entry?;
        let path = entry.path()?.into_owned();
        let saved = headers.lifted(|| save_entry(&mut entry, &path, folder));
        headers.lifted(|| io::copy(&mut entry, &mut io::sink()))?;
        if let Err(error) = saved {
            note(format_args!("Left out {}: {}.", shown(&path), shown(format!("{error:#}"))));
            is_complete = false;
        }
    }
    // An archive that was cut short between two entries shows only at the end of the stream.
    headers.lifted(|| io::copy(&mut archive.into_inner(), &mut io::sink()))?;
    Ok(is_complete)
}

fn save_entry(entry: &mut tar::Entry<'_, impl Read>, path: &Path, folder: &OutputFolder) -> Result<()> {
    ensure!(!folder.refuses_as_git(path), "Git runs what it finds in .git; copy into an empty folder");
    match entry.header().entry_type() {
        EntryType::Directory => folder.make_folder(path),
        EntryType::Symlink => folder.save_link(path, &entry.link_name()?.unwrap_or_default()),
        EntryType::Regular => {
            let mode = entry.header().mode()?;
            folder.save_file(path, entry, mode)
        }
        _ => bail!("it is no file, folder or symbolic link"),
    }
}
