//! Settles a name, alias or file ending that both a built-in language and one of the operator's have.

use super::definition::Definition;
use std::collections::{BTreeMap, BTreeSet};

/// Clients, tools and other runtime files rely on these, so only a file of the same name replaces one.
const CORE_LANGUAGES: [&str; 9] =
    ["bash", "c", "cpp", "go", "java", "javascript", "python", "rust", "typescript"];

/// Makes the other built-in languages give way to the operator's, which are `own`. One whose name the operator uses
/// is removed, and the rest lose the aliases that the operator uses.
///
/// Returns the file endings that go to the operator's languages, with those languages' names. A built-in language
/// keeps such an ending in its definition, since that also says which of a job's files it compiles.
pub(super) fn prefer_own(
    definitions: &mut Vec<(String, Definition)>,
    own: &BTreeSet<String>,
) -> BTreeMap<String, String> {
    let gives_way = |name: &String| !own.contains(name) && !CORE_LANGUAGES.contains(&name.as_str());
    let mut taken_names = BTreeSet::new();
    let mut owners_of_endings = BTreeMap::<String, String>::new();
    for (name, definition) in definitions.iter().filter(|(name, _)| own.contains(name)) {
        taken_names.extend([name].into_iter().chain(&definition.aliases).map(|name| name.to_lowercase()));
        for ending in &definition.extensions {
            owners_of_endings.entry(ending.clone()).or_insert_with(|| name.clone());
        }
    }
    let mut yielded_endings = BTreeSet::new();
    definitions.retain(|(name, _)| !(gives_way(name) && taken_names.contains(name)));
    for (_, definition) in definitions.iter_mut().filter(|(name, _)| gives_way(name)) {
        definition.aliases.retain(|alias| !taken_names.contains(alias));
        yielded_endings.extend(definition.extensions.iter().cloned());
    }
    owners_of_endings.retain(|ending, _| yielded_endings.contains(ending));
    owners_of_endings
}
