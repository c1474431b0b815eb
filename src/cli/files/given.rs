//! `--dir` and `--file`: the host's files that a job starts with.

use crate::cli::output::{note, shown};
use crate::cli::wrong_flag::wrong_flag;
use crate::job::{InputFile, Limits, MAX_FILES, MIB, WorkPath};
use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2};
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use walkdir::{DirEntry, WalkDir};

#[derive(clap::Args)]
pub struct GivenArgs {
    /// Copy this folder's files into the job's work folder
    #[arg(long, value_name = "DIR")]
    pub dir: Option<PathBuf>,
    /// Copy this file into the job's work folder, under its own name. It can be given several times
    #[arg(long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,
}

pub struct GivenFile {
    /// Where it is on the host, by a path that has no links.
    pub origin: PathBuf,
    pub file: InputFile,
}

impl GivenArgs {
    /// Says on stderr what it leaves out.
    pub fn read(&self, limits: &Limits) -> Result<Vec<GivenFile>> {
        let mut reader =
            Reader { given: Vec::new(), disk_mb: limits.disk_mb, bytes_left: limits.disk_mb * MIB };
        if let Some(folder) = &self.dir {
            let added = reader.add_folder(folder);
            added.with_context(|| format!("--dir {}", shown(folder))).map_err(wrong_flag)?;
        }
        for file in &self.files {
            reader.add_named(file).with_context(|| format!("--file {}", shown(file))).map_err(wrong_flag)?;
        }
        Ok(reader.given)
    }
}

struct Reader {
    given: Vec<GivenFile>,
    disk_mb: u64,
    bytes_left: u64,
}

impl Reader {
    fn add_folder(&mut self, folder: &Path) -> Result<()> {
        let root = folder.canonicalize()?;
        ensure!(root.is_dir(), "it is no folder; give a single file with --file");
        let relative = |path: &Path| path.strip_prefix(&root).unwrap_or(path).to_owned();
        let leave_out =
            |path: &Path, why: &str| note(format_args!("Left out {}: {why}.", shown(relative(path))));
        let is_wanted = |entry: &DirEntry| {
            let why = why_unwanted(entry, &root);
            if let Some(why) = why {
                leave_out(entry.path(), why);
            }
            why.is_none()
        };
        let walk = WalkDir::new(&root).min_depth(1).follow_links(true).sort_by_file_name();
        for (index, entry) in walk.into_iter().filter_entry(is_wanted).enumerate() {
            ensure!(index < MAX_FILES, "it has more than {MAX_FILES} files and folders; give a smaller one");
            match entry {
                Ok(entry) if entry.file_type().is_dir() => {}
                Ok(entry) => {
                    let name = relative(entry.path());
                    let origin = entry.path().canonicalize().with_context(|| shown(&name))?;
                    ensure!(origin.starts_with(&root), "{} changed while it was read", shown(&name));
                    self.add(&name, origin).with_context(|| shown(&name))?;
                }
                Err(error) => match (error.path(), error.io_error()) {
                    (Some(path), None) => leave_out(path, "it is a link to a folder above it"),
                    (Some(path), _) if path.is_symlink() => {
                        leave_out(path, "it is a link that leads nowhere")
                    }
                    (path, Some(cause)) => bail!("cannot read {}: {cause}", shown(path.unwrap_or(&root))),
                    (None, None) => bail!("cannot read it"),
                },
            }
        }
        Ok(())
    }

    fn add_named(&mut self, path: &Path) -> Result<()> {
        ensure!(path.metadata()?.is_file(), "it is no regular file; give a folder with --dir");
        let (name, origin) = (Path::new(path.file_name().unwrap_or_default()), path.canonicalize()?);
        match self.given.iter().find(|given| Path::new(given.file.path.as_str()) == name) {
            Some(given) if given.origin == origin => Ok(()),
            Some(given) => bail!("{} has that name in the work folder; rename one", shown(&given.origin)),
            None => self.add(name, origin),
        }
    }

    fn add(&mut self, name: &Path, origin: PathBuf) -> Result<()> {
        let name = name.to_str().context("its name is not UTF-8; rename it")?;
        let path = WorkPath::new(name).map_err(anyhow::Error::msg)?;
        // Whoever can write to the folder could have put a link or a pipe in the file's place since it was listed.
        let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let how = OpenHow::new().flags(flags).resolve(ResolveFlag::RESOLVE_NO_SYMLINKS);
        let file = File::from(openat2(AT_FDCWD, &origin, how).map_err(std::io::Error::from)?);
        let metadata = file.metadata()?;
        ensure!(metadata.is_file(), "it is no regular file");
        let mut content = Vec::new();
        file.take(self.bytes_left + 1).read_to_end(&mut content)?;
        let Some(bytes_left) = self.bytes_left.checked_sub(content.len() as u64) else {
            bail!(
                "with it, the files are larger than the job's {} MiB; raise --disk, or give fewer",
                self.disk_mb
            );
        };
        self.bytes_left = bytes_left;
        let executable = metadata.mode() & 0o100 != 0;
        self.given.push(GivenFile { origin, file: InputFile { path, content, executable } });
        Ok(())
    }
}

fn why_unwanted(entry: &DirEntry, root: &Path) -> Option<&'static str> {
    if entry.file_name() == ".git" {
        Some("it has the repository's history, and may have credentials")
    } else if entry.file_name().to_str().is_none() {
        Some("its name is not UTF-8")
    } else if entry.path_is_symlink() && !entry.path().canonicalize().is_ok_and(|path| path.starts_with(root))
    {
        Some("it is a link that leads outside the folder")
    } else if !entry.file_type().is_dir() && !entry.file_type().is_file() {
        Some("it is a pipe, a socket or a device")
    } else {
        None
    }
}
