//! Checks requirements files, and copies them for pip: in UTF-8, with absolute paths, and line for line, so that
//! pip's messages give the right line numbers.

use super::credentials::without_credentials;
use crate::cli::packages::joined_lines;
use crate::document::Document;
use crate::job::quoted;
use anyhow::{Context, Result, anyhow, bail, ensure};
use regex::Regex;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use tempfile::TempDir;
use url::Url;

const BUILD_A_WHEEL: &str = "build a wheel somewhere safe (`pip wheel`), and name that file";

/// One option, at the start of the text, and then one value, which may be in quotes.
static OPTION: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(--[\w-]+|-\w)[=\s]*"));
static VALUE: LazyLock<Regex> = LazyLock::new(|| pattern(r#"^("[^"]*"|'[^']*'|\S+)\s*"#));
static REQUIREMENT: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"^(?<package>.*?)\s*(?<marker>;.*?)?(?<options>\s+--.*)?$"));
static HASHES: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(\s+--hash[=\s]+\w+:[[:xdigit:]]+)*$"));
static NAMED: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"(?-u)^[[:alnum:]][\w.-]*\s*(\[[\w.,\s-]*\])?\s*([(<>=!~][()<>=!~\w.*+,\s-]*)?$")
});
/// pip takes a name with such an ending for a file.
static ARCHIVE: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i-u)^[\w.-]*\.(whl|zip|tar|t[gbxl]z|tar\.\w+)($|[\[\s<>=!~])"));
static WHEEL: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"^(?<name>[\w.-]+\s*(\[[^\]]*\])?\s*@\s*)?(?<place>.+\.whl([?#]\S*)?)(?<extras>\[[^\]]*\])?$")
});

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the pattern is valid")
}

pub struct Requirements {
    /// The copies to give pip. They name the copies of what they include.
    pub files: Vec<PathBuf>,
    /// Lines that say where the wheels come from, without credentials.
    pub index_options: Vec<String>,
    /// False while the files have only options and comments.
    pub names_packages: bool,
    copies: TempDir,
    copy_count: usize,
    /// The chain of includes that leads to the present line.
    open_files: Vec<PathBuf>,
}

impl Requirements {
    pub fn new() -> Result<Self> {
        Ok(Self {
            files: Vec::new(),
            index_options: Vec::new(),
            names_packages: false,
            // Only its owner may enter it, since the files may hold credentials.
            copies: tempfile::Builder::new()
                .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
                .tempdir()?,
            copy_count: 0,
            open_files: Vec::new(),
        })
    }

    pub fn add_file(&mut self, path: &Path) -> Result<()> {
        let copy = self.copy_file(path)?;
        self.files.push(copy);
        Ok(())
    }

    pub fn add_text(&mut self, document: &Document) -> Result<()> {
        let copy = self.copy(document, Path::new("requirements.txt"))?;
        self.files.push(copy);
        Ok(())
    }

    fn copy_file(&mut self, path: &Path) -> Result<PathBuf> {
        let document = Document::read(path)?;
        // A pipe, such as /dev/stdin, has no real path.
        let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        ensure!(!self.open_files.contains(&real), "{} includes itself", path.display());
        self.open_files.push(real);
        let copy = self.copy(&document, path)?;
        self.open_files.pop();
        Ok(copy)
    }

    /// Relative paths in `document` start beside `path`.
    fn copy(&mut self, document: &Document, path: &Path) -> Result<PathBuf> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let mut text = String::new();
        for (index, line) in joined_lines(&document.text).iter().enumerate() {
            let checked = match line.trim() {
                "" => Ok(String::new()),
                line if line.starts_with('-') => self.options(line, folder),
                line => self.requirement(line, folder),
            };
            text += &checked.with_context(|| format!("{}:{}", document.name, index + 1))?;
            text.push('\n');
        }
        self.copy_count += 1;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-");
        let copy = self.copies.path().join(format!("{}-{name}", self.copy_count));
        // Without a byte-order mark, pip would read it in the locale's encoding.
        fs::write(&copy, format!("\u{FEFF}{text}"))?;
        Ok(copy)
    }

    fn options(&mut self, line: &str, folder: &Path) -> Result<String> {
        let mut rest = line;
        let mut kept = Vec::new();
        while !rest.is_empty() {
            let found = OPTION.captures(rest).with_context(|| format!("{} is no option", shown(rest)))?;
            let option = &found[1];
            rest = &rest[found[0].len()..];
            let mut value = || -> Result<&str> {
                let found = VALUE.find(rest).with_context(|| format!("{option} needs a value"))?;
                rest = &rest[found.end()..];
                Ok(found.as_str().trim().trim_matches(['"', '\'']))
            };
            match option {
                "-r" | "--requirement" | "-c" | "--constraint" => {
                    let included = value()?;
                    ensure!(!included.contains("://"), "download {}, and include that file", shown(included));
                    let copy = self.copy_file(&folder.join(included))?;
                    kept.push(format!("{option} '{}'", copy.display()));
                }
                "-i" | "--index-url" | "--extra-index-url" | "--trusted-host" => {
                    kept.push(self.index_option(format!("{option} {}", value()?)));
                }
                "-f" | "--find-links" => {
                    kept.push(self.index_option(format!("--find-links {}", to_url(value()?, folder)?)));
                }
                "--no-index" => kept.push(self.index_option(option.to_owned())),
                "--pre" | "--require-hashes" | "--prefer-binary" => kept.push(option.to_owned()),
                // It holds for every package already, and its value `:none:` would undo that.
                "--only-binary" => {
                    value()?;
                }
                "-e" | "--editable" => {
                    bail!("an editable install ({option}) would run the project's code; {BUILD_A_WHEEL}")
                }
                "--no-binary" => {
                    bail!("--no-binary asks for a build, which would run its code; {BUILD_A_WHEEL}")
                }
                _ => bail!("the option {} is not supported; take it out", quoted(option)),
            }
        }
        Ok(kept.join(" "))
    }

    /// Remembers `option` for the record, and gives it back.
    fn index_option(&mut self, option: String) -> String {
        let public = without_credentials(&option);
        if !self.index_options.contains(&public) {
            self.index_options.push(public);
        }
        option
    }

    fn requirement(&mut self, line: &str, folder: &Path) -> Result<String> {
        self.names_packages = true;
        let parts = REQUIREMENT.captures(line).with_context(|| format!("cannot read {}", shown(line)))?;
        let part = |name| parts.name(name).map_or("", |found| found.as_str());
        let (package, marker, options) = (part("package"), part("marker"), part("options"));
        ensure!(
            HASHES.is_match(options),
            "only --hash=sha256:HEX may follow a requirement, not {}",
            shown(options.trim())
        );
        if NAMED.is_match(package) && !ARCHIVE.is_match(package) {
            return Ok(line.to_owned());
        }
        let Some(wheel) = WHEEL.captures(package) else {
            bail!(
                "{} is neither a requirement, such as pandas or pandas>=2, nor a .whl file. Source archives, \
                 folders and repositories are refused, since building them runs their code: {BUILD_A_WHEEL}",
                shown(package)
            );
        };
        let url = to_url(&wheel["place"], folder)?;
        // A rebuild asks for the wheel by name and version, and finds it through this.
        self.index_option(format!("--find-links {url}"));
        let name = match (wheel.name("name"), wheel.name("extras")) {
            (Some(name), _) => name.as_str().to_owned(),
            (None, Some(extras)) => {
                let file = url.rsplit('/').next().unwrap_or_default();
                format!("{}{} @ ", file.split('-').next().unwrap_or_default(), extras.as_str())
            }
            (None, None) => String::new(),
        };
        // After a URL, pip needs a space on each side of the semicolon.
        Ok(format!("{name}{url} {}{options}", marker.replacen(';', "; ", 1)))
    }
}

/// A relative path starts at `folder` if it exists there, and otherwise at the current folder, as it does for pip.
fn to_url(place: &str, folder: &Path) -> Result<String> {
    if place.contains("://") {
        let scheme = place.split(':').next().unwrap_or_default().to_ascii_lowercase();
        ensure!(
            ["http", "https", "file"].contains(&scheme.as_str()),
            "{} is no http, https or file URL; {BUILD_A_WHEEL}",
            shown(place)
        );
        return Ok(place.to_owned());
    }
    let place = place.strip_prefix("file:").unwrap_or(place);
    let path = folder.join(place);
    let path = std::path::absolute(if path.exists() { &path } else { Path::new(place) })?;
    ensure!(path.exists(), "{} is neither beside this file nor in the current folder", quoted(place));
    Ok(Url::from_file_path(&path).map_err(|()| anyhow!("{} cannot be a URL", path.display()))?.into())
}

fn shown(text: &str) -> String {
    quoted(&without_credentials(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn copied(text: &str) -> Result<String> {
        let mut requirements = Requirements::new()?;
        requirements.add_text(&Document::new("test", text))?;
        Ok(fs::read_to_string(&requirements.files[0])?.replace('\u{FEFF}', ""))
    }

    #[test]
    fn a_copy_keeps_the_line_numbers() {
        let text = "# top\na==1 \\\n  --hash=sha256:ab\n  # via b\nb[c] (>=1) ; os_name == 'posix' # why";
        assert_eq!(copied(text).unwrap(), "\na==1   --hash=sha256:ab\n\n\nb[c] (>=1) ; os_name == 'posix'\n");
    }

    #[test]
    fn what_could_be_built_is_refused() {
        for text in [
            ".",
            "-e.",
            "a/b",
            "a-1.tar.gz",
            "a.ZIP[b]",
            "a @ file:///a",
            "git+https://host/a.whl",
            "--pre --no-binary=a",
            "--no-bin a",
            "a --global-option=b",
            "-r https://host/a.txt",
        ] {
            assert!(copied(text).is_err(), "{text}");
        }
    }
}
