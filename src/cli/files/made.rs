//! `--out`: the files that a job made or changed.

use super::output_folder::OutputFolder;
use crate::cli::output::{note, shown};
use crate::cli::wrong_flag::wrong_flag;
use crate::job::{JobResult, MAX_FILES, OutputFile, ReturnFiles, decode_base64};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};

const MOST_NAMES_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct OutArgs {
    /// Save the files that the job makes or changes in this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub enum Destination {
    Nowhere,
    Folder(OutputFolder),
}

impl OutArgs {
    /// Call it before the job runs, so that a wrong folder costs no work.
    pub fn open(&self) -> Result<Destination> {
        let Some(path) = self.out.clone() else { return Ok(Destination::Nowhere) };
        let folder = OutputFolder::create(&path).context("--out").map_err(wrong_flag)?;
        Ok(Destination::Folder(folder))
    }
}

impl Destination {
    /// What [`Self::deliver`] needs in a result.
    pub fn needs(&self) -> ReturnFiles {
        match self {
            Self::Nowhere => ReturnFiles::Names,
            Self::Folder(_) => ReturnFiles::Content,
        }
    }

    /// Saves the result's files, or says on stderr that they were dropped. Gives false if one that was to be saved
    /// was not.
    pub fn deliver(&self, result: &JobResult) -> bool {
        let Self::Folder(folder) = self else {
            note_dropped(result);
            return true;
        };
        let (refused, accepted): (Vec<&OutputFile>, Vec<&OutputFile>) =
            result.files.iter().partition(|file| folder.refuses_as_git(Path::new(&file.path)));
        let mut is_complete = refused.is_empty() && !result.files_truncated;
        if !refused.is_empty() {
            let names = list(refused.iter().map(|file| file.path.as_str()));
            note(format_args!("Not saved, since Git runs what it finds in .git: {names}."));
        }
        for file in accepted {
            if let Err(error) = save(folder, file) {
                note(format_args!("Cannot save {}: {error:#}.", shown(&file.path)));
                is_complete = false;
            }
        }
        if result.files_truncated {
            note(format_args!(
                "Some of the job's files were not saved. It can return {MAX_FILES} files of 64 MiB in all, and no \
                 more than --disk."
            ));
        }
        if !result.removed_files.is_empty() {
            let names = list(result.removed_files.iter().map(String::as_str));
            note(format_args!("The job removed {names}; nothing was removed on the host."));
        }
        is_complete
    }
}

fn save(folder: &OutputFolder, file: &OutputFile) -> Result<()> {
    let content =
        decode_base64(file.content_base64.as_deref().unwrap_or_default()).map_err(anyhow::Error::msg)?;
    folder.save_file(Path::new(&file.path), &content[..], if file.executable { 0o755 } else { 0o644 })
}

fn note_dropped(result: &JobResult) {
    let names = list(result.files.iter().map(|file| file.path.as_str()));
    let names = match (result.files.is_empty(), result.files_truncated) {
        (true, false) => return,
        (true, true) => String::new(),
        (false, true) => format!(": {names}, and others"),
        (false, false) => format!(": {names}"),
    };
    note(format_args!(
        "Dropped the files that the job made or changed{names}. To keep them, pass --out DIR."
    ));
}

fn list<'a>(names: impl ExactSizeIterator<Item = &'a str>) -> String {
    let more = names.len().saturating_sub(MOST_NAMES_SHOWN);
    let first = names.take(MOST_NAMES_SHOWN).map(shown).collect::<Vec<_>>().join(", ");
    if more == 0 { first } else { format!("{first} and {more} more") }
}
