//! A configuration, policy, runtime, tool or rule file, held as text so that errors can give a line and
//! column.

use super::located::Located;
use super::lookalike::find_culprit;
use super::spelling::with_suggestion;
use super::unicode::{escape_for_terminal, to_utf8};
use super::variables::{Reading, Variable};
use super::wording::{for_other_format, for_wrong_type};
use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;
use std::io::Read;
use std::path::Path;
use toml::de::{DeTable, Deserializer};

const MAX_BYTES: u64 = 16 << 20;
/// The newest `version` of configuration, policy and runtime files.
pub const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Document {
    /// The file's name in error messages.
    pub name: String,
    pub text: String,
    /// Settings from the environment, which replace the text's. Each has one offset, after the text's end.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    variables: Vec<Variable>,
    /// The byte offset of each line, computed on the first error.
    #[serde(skip)]
    line_starts: std::sync::OnceLock<Vec<usize>>,
}

impl Document {
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Self {
        Self { name: name.into(), text: text.into(), ..Self::default() }
    }

    /// Adds the settings that this process's environment has.
    pub fn with_variables(self) -> Result<Self> {
        Ok(Self { variables: Variable::from_environment()?, ..self })
    }

    pub fn variable_names(&self) -> impl Iterator<Item = &str> {
        self.variables.iter().map(|variable| &*variable.name)
    }

    /// Reads a file in UTF-8, UTF-16 or UTF-32, and turns its line ends into LF.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {name}"))?;
        if bytes.len() as u64 > MAX_BYTES {
            bail!("{name} is larger than the limit of {MAX_BYTES} bytes");
        }
        let bytes = to_utf8(&bytes).with_context(|| name.clone())?;
        let text = std::str::from_utf8(&bytes).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
            anyhow!("{name}:{line}: this line is not UTF-8; save the file as UTF-8")
        })?;
        Ok(Self::new(name, text.replace("\r\n", "\n").replace('\r', "\n")))
    }

    /// Reads every `*.toml` in `folder`. Each comes with its file stem in lower case, and they are sorted by
    /// it.
    pub fn read_folder(folder: &Path) -> Result<Vec<(String, Self)>> {
        let mut found: Vec<(String, Self)> = Vec::new();
        for entry in std::fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().to_lowercase();
            let Some(stem) = name.strip_suffix(".toml").filter(|stem| !stem.starts_with('.')) else {
                continue;
            };
            if let Some((_, twin)) = found.iter().find(|(other, _)| other == stem) {
                bail!("{} and {} differ only in letter case; rename one", twin.name, entry.path().display());
            }
            found.push((stem.to_owned(), Self::read(&entry.path())?));
        }
        found.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(found)
    }

    /// The top-level `*.toml` among files that the build embedded, each with its file stem.
    pub fn built_in(folder: &str, files: &[(&str, &str)]) -> Vec<(String, Self)> {
        let mut documents = Vec::new();
        for (file, text) in files {
            if let Some(stem) = file.strip_suffix(".toml")
                && !stem.contains('/')
            {
                documents.push((stem.to_owned(), Self::new(format!("{folder}/{file}"), *text)));
            }
        }
        documents
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Located> {
        let table = DeTable::parse(&self.text).map_err(|error| self.syntax_error(&error))?;
        let mut readings = vec![Reading::Toml; self.variables.len()];
        loop {
            let mut table = table.clone();
            for (index, (variable, reading)) in self.variables.iter().zip(&readings).enumerate() {
                let offset = self.text.len() + 1 + index;
                let applied = variable.apply(table.get_mut(), offset..offset + 1, *reading);
                applied.map_err(|why| self.error(offset, why))?;
            }
            let error = match T::deserialize(Deserializer::from(table)) {
                Ok(parsed) => return Ok(parsed),
                Err(error) => error,
            };
            // A variable has no quotes to tell the name `1000` from the number.
            let offset = error.span().map_or(0, |span| span.start);
            match self.variable_at(offset) {
                Some(index) if readings[index] == Reading::Toml && wants_text(error.message()) => {
                    readings[index] = Reading::Text;
                }
                _ => return Err(self.value_error(offset, error.message().trim())),
            }
        }
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Located {
        let offset = error.span().map_or(0, |span| span.start);
        if let Some((culprit_offset, message)) = find_culprit(&self.text, offset) {
            return self.error(culprit_offset, message);
        }
        self.error(offset, for_other_format(self.line_at(offset)).unwrap_or(error.message().trim()))
    }

    fn value_error(&self, offset: usize, message: &str) -> Located {
        let reworded =
            for_wrong_type(message, self.line_at(offset)).unwrap_or_else(|| with_suggestion(message));
        // The message may quote the file.
        self.error(offset, escape_for_terminal(&reworded))
    }

    /// Empty for a variable's offset.
    fn line_at(&self, offset: usize) -> &str {
        let Some(before) = self.text.get(..offset) else { return "" };
        self.text[before.rfind('\n').map_or(0, |end| end + 1)..].lines().next().unwrap_or("")
    }

    fn variable_at(&self, offset: usize) -> Option<usize> {
        offset.checked_sub(self.text.len() + 1).filter(|index| *index < self.variables.len())
    }

    /// Refuses a file from a later release, which may mean something that this one would ignore.
    pub fn check_version(&self, version: Option<&toml::Spanned<u32>>) -> Result<(), Located> {
        match version {
            Some(version) if *version.get_ref() != FORMAT_VERSION => Err(self.error(
                version.span().start,
                format!(
                    "this cordon reads version {FORMAT_VERSION}, not {}; upgrade cordon",
                    version.get_ref()
                ),
            )),
            _ => Ok(()),
        }
    }

    /// A message about the text at byte `offset`.
    pub fn error(&self, offset: usize, message: impl Into<String>) -> Located {
        if let Some(index) = self.variable_at(offset) {
            let file = escape_for_terminal(&self.variables[index].name);
            return Located { file, line: 0, column: 0, message: message.into() };
        }
        let starts = self.line_starts.get_or_init(|| {
            [0].into_iter().chain(self.text.match_indices('\n').map(|(end, _)| end + 1)).collect()
        });
        let line = starts.partition_point(|start| *start <= offset);
        Located {
            file: self.name.clone(),
            line,
            column: self.text.get(starts[line - 1]..offset).map_or(0, |before| before.chars().count()) + 1,
            message: message.into(),
        }
    }
}

fn wants_text(message: &str) -> bool {
    message.ends_with("expected a string")
        || message.ends_with("expected path string")
        || message.contains("in quotes")
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "a = \"é𝄞\"\n";

    fn read(bytes: &[u8]) -> Result<String> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(file.path(), bytes)?;
        Ok(Document::read(file.path())?.text)
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let marked = format!("\u{FEFF}{}", TEXT.replace('\n', "\r\n"));
        let forms: [Vec<u8>; 5] = [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            TEXT.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        for form in forms {
            assert_eq!(read(&form).unwrap(), TEXT);
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(read(b"a = 1\n# caf\xe9\n").unwrap_err().to_string().contains(":2: this line is not UTF-8"));
    }
}
