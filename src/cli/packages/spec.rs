//! A Python package as the operator names it.

use crate::job::quoted;
use crate::runtime::packages::normalized;
use anyhow::{Result, bail, ensure};
use regex::Regex;
use std::ffi::OsString;
use std::sync::LazyLock;

static NAMED: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?-u)^([[:alnum:]][\w.-]*) *(\[[\w., -]*\])? *([<>=!~][<>=!~\w.*+, -]*)?$")
        .expect("the pattern is valid")
});
static ARCHIVE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i-u)\.(zip|tar|t[gbxl]z|tar\.\w+)($|[\[ <>=!~])").expect("the pattern is valid")
});

#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    pub name: String,
    /// The name with its extras, or the name of a wheel's file.
    pub requested: String,
    /// What pip is given.
    pub argument: OsString,
    /// Whether it allows one release only.
    pub is_pinned: bool,
}

impl Spec {
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        if text.ends_with(".whl") && !text.contains("://") {
            let path = std::path::absolute(text)?;
            ensure!(path.is_file(), "{} is no file", quoted(text));
            let requested = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let name = normalized(requested.split('-').next().unwrap_or_default());
            return Ok(Self { name, requested, argument: path.into(), is_pinned: true });
        }
        let parts = if ARCHIVE.is_match(text) { None } else { NAMED.captures(text) };
        let Some(parts) = parts else {
            bail!(
                "{} is neither a name, such as pandas or 'pandas>=2', nor a .whl file. Source archives, folders and \
                 URLs are refused, since building them runs their code. For an npm package, pass --npm",
                quoted(text)
            );
        };
        let name = normalized(&parts[1]);
        let requested = format!("{name}{}", parts.get(2).map_or("", |extras| extras.as_str()));
        let is_pinned = text.contains("==") && !text.contains('*');
        Ok(Self { name, requested, argument: text.into(), is_pinned })
    }

    pub fn is_file(&self) -> bool {
        self.requested.ends_with(".whl")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_extras_but_not_its_versions() {
        let Spec { name, requested, .. } = Spec::parse("Ruamel.YAML[jinja2] >=0.17, <1").unwrap();
        assert_eq!((&*name, &*requested), ("ruamel-yaml", "ruamel-yaml[jinja2]"));
    }

    #[test]
    fn what_could_be_built_or_be_an_option_is_refused() {
        for text in [
            "",
            "-e.",
            ".",
            "a/b",
            "a-1.tar.gz",
            "a.ZIP[b]",
            "a @ file:///a",
            "git+ssh://a",
            "x://a.whl",
            "a\nb",
        ] {
            assert!(Spec::parse(text).is_err(), "{text}");
        }
    }
}
