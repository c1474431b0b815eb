//! The policies that exist: those built in, and the operator's.

use super::file::PolicyFile;
use super::syscalls::Arch;
use super::{Faults, Policy};
use crate::document::Document;
use anyhow::{Context, Result, bail};
use std::collections::BTreeMap;
use std::path::Path;

const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/policies.rs"));
const MAX_INHERITANCE: usize = 8;
/// The built-in policy that an operator's file of the same name replaces. Some releases do not have it, so
/// operators may have a policy of this name, on which their tenants rely.
const REPLACEABLE: &str = "hardened";

/// Policy files by name.
pub struct PolicySet {
    documents: BTreeMap<String, Document>,
    /// The architecture whose values constants such as `O_DIRECTORY` have.
    arch: Arch,
}

impl PolicySet {
    pub fn load(folder: Option<&Path>) -> Result<Self> {
        let mut documents = BTreeMap::from_iter(Document::built_in("policies", BUILT_IN));
        for (name, document) in folder.map(Document::read_folder).transpose()?.unwrap_or_default() {
            if documents.contains_key(&name) && name != REPLACEABLE {
                bail!("{}: {name:?} is a built-in policy; rename the file and extend it", document.name);
            }
            documents.insert(name, document);
        }
        Ok(Self { documents, arch: Arch::NATIVE })
    }

    pub fn for_arch(self, arch: Arch) -> Self {
        Self { arch, ..self }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.documents.keys().map(String::as_str)
    }

    pub fn get(&self, name: &str) -> Result<Policy> {
        let known = || self.names().collect::<Vec<_>>().join(", ");
        let found = self.documents.get_key_value(&name.to_lowercase());
        let (name, document) =
            found.with_context(|| format!("no policy is named {name:?}; there are {}", known()))?;
        Ok(self.resolve(name, document)?)
    }

    /// Whether a command's argument means a file. A name wins over a file that is called the same.
    pub fn means_file(&self, text: &str) -> bool {
        !self.documents.contains_key(&text.to_lowercase())
            && (text.contains(['/', '.']) || Path::new(text).is_file())
    }

    /// A policy by name, or a file.
    pub fn open(&self, name_or_file: &str) -> Result<Policy> {
        if !self.means_file(name_or_file) {
            return self.get(name_or_file);
        }
        Ok(self.of_file(&Document::read(Path::new(name_or_file))?)?)
    }

    /// The policy in a file that has been read. It is named after the file.
    pub fn of_file(&self, document: &Document) -> Result<Policy, Faults> {
        let name = Path::new(&document.name).file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
        self.resolve(&name, document)
    }

    pub(super) fn resolve(&self, name: &str, document: &Document) -> Result<Policy, Faults> {
        self.inherit(name, document, 0)
    }

    fn inherit(&self, name: &str, document: &Document, depth: usize) -> Result<Policy, Faults> {
        let file = PolicyFile::parse(document)?;
        let base = match &file.extends {
            None => Policy::default(),
            Some(parent) => {
                let fail = |message: String| document.error(parent.span().start, message);
                if depth == MAX_INHERITANCE {
                    return Err(
                        fail(format!("`extends` loops, or is over {MAX_INHERITANCE} files deep")).into()
                    );
                }
                let parent_name = parent.get_ref().trim().trim_start_matches("./").trim_end_matches(".toml");
                let parent_document =
                    self.parent(parent_name, document).map_err(|error| fail(format!("{error:#}")))?;
                self.inherit(parent_name, &parent_document, depth + 1)?
            }
        };
        file.apply(name, document, base, self.arch)
    }

    /// A known policy, or else the file of that name beside `child`, as it would be in a policy folder.
    fn parent(&self, name: &str, child: &Document) -> Result<Document> {
        let sibling = Path::new(&child.name).with_file_name(format!("{name}.toml"));
        let is_replaced = |known: &Document| {
            known.name == format!("policies/{REPLACEABLE}.toml")
                && sibling.is_file()
                && sibling != Path::new(&child.name)
        };
        match self.documents.get(&name.to_lowercase()) {
            Some(known) if is_replaced(known) => Document::read(&sibling),
            Some(known) => Ok(known.clone()),
            None if !name.contains('/') && sibling.is_file() => Document::read(&sibling),
            None => bail!(
                "no policy is named {name:?}; use {}, or a file in the same folder",
                self.names().collect::<Vec<_>>().join(", ")
            ),
        }
    }
}

/// The policies of cordon's own unprivileged processes. Jobs cannot ask for them.
pub mod internal {
    use super::*;

    pub fn gateway() -> Result<Policy> {
        resolve("gateway", include_str!("../../policies/internal/gateway.toml"))
    }

    pub fn init() -> Result<Policy> {
        resolve("init", include_str!("../../policies/internal/init.toml"))
    }

    pub fn unpacker() -> Result<Policy> {
        resolve("unpacker", include_str!("../../policies/internal/unpacker.toml"))
    }

    fn resolve(name: &str, text: &str) -> Result<Policy> {
        Ok(PolicySet::load(None)?
            .resolve(name, &Document::new(format!("policies/internal/{name}.toml"), text))?)
    }
}
