//! Turns a cell's archive into the files that its job made, each under a path of its own in UTF-8.

use crate::archive;
use crate::job::{InputFile, MAX_FILES, OutputFile, ReturnFiles, WorkPath};
use base64::{Engine, engine::general_purpose::STANDARD};
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;

#[derive(Default)]
pub struct Returned {
    pub files: Vec<InputFile>,
    /// The true bytes of each path that was not UTF-8, by the path that stands for it.
    exact_paths: HashMap<WorkPath, Vec<u8>>,
    /// A file was left out, since its path grew too long when it was made UTF-8.
    pub is_partial: bool,
}

impl Returned {
    pub fn read(output: &File) -> io::Result<Self> {
        let index = archive::index(output, MAX_FILES + 1)?;
        let mut names = Names::default();
        if index.iter().any(|(path, _)| str::from_utf8(path).is_err()) {
            for (path, _) in &index {
                names.reserve(path);
            }
        }
        let mut returned = Self::default();
        // The entry with no path lists the files that were removed.
        for (exact, extent) in index.into_iter().filter(|(path, _)| !path.is_empty()) {
            let text = match str::from_utf8(&exact) {
                Ok(text) => text.to_owned(),
                Err(_) => names.stand_in_for(&exact),
            };
            let Ok(path) = WorkPath::new(&text) else {
                returned.is_partial = true;
                continue;
            };
            if text.as_bytes() != exact {
                returned.exact_paths.insert(path.clone(), exact);
            }
            returned.files.push(InputFile {
                path,
                content: extent.read(output)?,
                executable: extent.executable,
            });
        }
        Ok(returned)
    }

    /// The archive must have been collected with `form`.
    pub fn into_output(self, form: ReturnFiles) -> Vec<OutputFile> {
        let mut output = Vec::new();
        for InputFile { path, content, executable } in self.files {
            let path_base64 = self.exact_paths.get(&path).map(|exact| STANDARD.encode(exact));
            let path = path.as_str().to_owned();
            output.push(match (form, <[u8; 8]>::try_from(&content[..])) {
                (ReturnFiles::Names, Ok(size)) => OutputFile {
                    path,
                    path_base64,
                    size: u64::from_le_bytes(size),
                    content_base64: None,
                    executable,
                },
                _ => OutputFile { path_base64, executable, ..OutputFile::new(path, &content) },
            });
        }
        output
    }
}

/// Chooses paths that no other file or folder has.
#[derive(Default)]
struct Names {
    taken: HashSet<String>,
    /// The last number that was added to each path, so that many alike do not take quadratic time.
    numbers: HashMap<String, u64>,
}

impl Names {
    fn reserve(&mut self, path: &[u8]) {
        let text = String::from_utf8_lossy(path);
        // It will be left out.
        if text.len() > WorkPath::MAX_BYTES {
            return;
        }
        // Once one folder is known, so are those above it.
        for (end, _) in text.rmatch_indices('/') {
            if !self.taken.insert(text[..end].to_owned()) {
                break;
            }
        }
        if text.as_bytes() == path {
            self.taken.insert(text.into_owned());
        }
    }

    /// U+FFFD replaces the bad bytes, and `~2`, `~3` and so on are added where that path is taken.
    fn stand_in_for(&mut self, path: &[u8]) -> String {
        let base = String::from_utf8_lossy(path).into_owned();
        let number = self.numbers.entry(base.clone()).or_insert(1);
        let mut name = base.clone();
        while !self.taken.insert(name.clone()) {
            *number += 1;
            name = format!("{base}~{number}");
        }
        name
    }
}
