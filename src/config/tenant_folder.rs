//! The folder that `server.tenant_dir` names, which has one tenant in each `NAME.toml`.

use super::tenant::Tenant;
use crate::document::{Document, Located, escape_for_terminal};
use anyhow::{Context, Result, ensure};
use std::path::Path;
use toml::Spanned;

const EXTENSION: &str = ".toml";
/// The last extensions of what editors, package managers and people leave beside a file.
const BACKUP_EXTENSIONS: [&str; 12] =
    ["bak", "backup", "old", "orig", "rej", "save", "swp", "swo", "tmp", "disabled", "rpmnew", "rpmsave"];
const SYSTEM_FILES: [&str; 3] = ["lost+found", "thumbs.db", "desktop.ini"];
/// How the headers of the main file's tables begin, where one might be put in a tenant's file by mistake.
const MAIN_FILE_HEADERS: [&str; 4] = ["[plan.", "[server]", "[[listener]]", "[[volume]]"];

#[derive(Default)]
pub struct TenantFolder {
    /// Each with its file name, and sorted by it.
    pub files: Vec<(String, Document)>,
    /// One for each entry that is not read, though it may have been meant as a tenant.
    pub warnings: Vec<String>,
}

impl TenantFolder {
    /// Links are followed, since each file of a Kubernetes ConfigMap or Secret is one.
    pub fn read(folder: &Path) -> Result<Self> {
        let mut entries = std::fs::read_dir(folder)
            .and_then(|entries| entries.collect::<Result<Vec<_>, _>>())
            .with_context(|| format!("[server] tenant_dir: cannot read {}", folder.display()))?;
        entries.sort_by_cached_key(|entry| entry.file_name());
        let mut found = Self::default();
        for entry in entries {
            let (name, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
            let shown = escape_for_terminal(&path.to_string_lossy());
            if is_passed_over(&name) {
                continue;
            }
            if path.is_dir() {
                let remedy = "move its tenants' files up into tenant_dir";
                found.warnings.push(format!("{shown} is not read, since it is a folder; {remedy}"));
            } else if stem(&name).is_none() {
                let remedy = "if it is a tenant's, write it in TOML and name it NAME.toml";
                found.warnings.push(format!("{shown} is not read, since it is no .toml file; {remedy}"));
            } else {
                let is_plain =
                    entry.file_name().to_str().is_some_and(|name| !name.contains(char::is_control));
                ensure!(is_plain, "{shown}: its name has a control character or is not UTF-8; rename it");
                // Opening a named pipe would wait for ever.
                ensure!(path.is_file(), "{shown} is not a file, or is a link that leads to none; remove it");
                let mut document = Document::read(&path)?;
                document.name = shown;
                found.files.push((name, document));
            }
        }
        Ok(found)
    }
}

/// Whether this is a name that nobody gives to a tenant's file. Hidden names include Kubernetes' `..data`.
fn is_passed_over(name: &str) -> bool {
    let name = name.to_lowercase();
    if name.starts_with(['.', '#', '~']) || name.ends_with('~') || SYSTEM_FILES.contains(&name.as_str()) {
        return true;
    }
    let (stem, extension) = name.rsplit_once('.').unwrap_or((&name, ""));
    BACKUP_EXTENSIONS.contains(&extension)
        || extension.starts_with("dpkg-")
        || (stem == "readme" && extension != "toml")
}

/// `None` unless the name ends in `.toml`, in any letter case.
fn stem(file_name: &str) -> Option<&str> {
    let (stem, extension) = file_name.split_at_checked(file_name.len().checked_sub(EXTENSION.len())?)?;
    if extension.eq_ignore_ascii_case(EXTENSION) { Some(stem) } else { None }
}

pub fn parse_tenant(file_name: &str, file: &Document) -> Result<Tenant, Located> {
    let stem = stem(file_name).unwrap_or(file_name);
    let text = without_tenant_prefix(file)?;
    // A file that was cut short must not pass for a tenant that has no keys.
    if text.lines().all(|line| without_comment(line).is_empty()) {
        let remedy = format!("add the tenant's key, or just `name = {stem:?}`, or remove the file");
        return Err(file.error(0, format!("this file is empty of settings; {remedy}")));
    }
    let mut tenant: Tenant = Document::new(&file.name, text).parse()?;
    if tenant.is_unnamed() {
        tenant.name = Spanned::new(0..0, stem.to_owned());
    }
    Ok(tenant)
}

/// Lets a tenant's file take text that was written for the main file: a `[[tenant]]` line, and the `tenant.` of a
/// header such as `[[tenant.key]]`, become spaces. So every other byte keeps its place, for error messages.
fn without_tenant_prefix(file: &Document) -> Result<String, Located> {
    const PREFIX: &str = "tenant.";
    let mut text = String::with_capacity(file.text.len());
    let mut is_in_table = false;
    for line in file.text.split_inclusive('\n') {
        let code = without_comment(line);
        if !code.trim_start().starts_with('[') {
            text.push_str(line);
            continue;
        }
        let header: String = code.split_whitespace().collect();
        if MAIN_FILE_HEADERS.iter().any(|start| header.starts_with(start)) {
            let message = "this table belongs in the main configuration file, outside tenant_dir";
            return Err(file.error(text.len(), message));
        }
        if header == "[[tenant]]" || header == "[tenant]" {
            if is_in_table {
                let message = "a file in tenant_dir holds one tenant; move this one to a file of its own";
                return Err(file.error(text.len(), message));
            }
            text.push_str(&" ".repeat(code.len()));
            text.push_str(&line[code.len()..]);
        } else if header.trim_start_matches('[').starts_with(PREFIX) {
            text.push_str(&line.replacen(PREFIX, &" ".repeat(PREFIX.len()), 1));
        } else {
            text.push_str(line);
        }
        is_in_table = true;
    }
    Ok(text)
}

/// The start of `line`, up to any `#` and the white space before it.
fn without_comment(line: &str) -> &str {
    line.split('#').next().unwrap_or_default().trim_end()
}
