//! Keeps a session's `PATH` in a Bash login shell, whose profiles may replace it.

use crate::runtime::HELPER_FOLDER;
use std::collections::BTreeMap;

/// If `argv` starts such a shell, adds the variables that make it read `keep_path.sh` after its profiles.
pub(super) fn keep_path(argv: &[String], env: &mut BTreeMap<String, String>) {
    let [program, arguments @ ..] = argv else { return };
    let options: Vec<&str> =
        arguments.iter().map(String::as_str).take_while(|word| word.starts_with('-')).collect();
    if program.rsplit('/').next() != Some("bash") || !options.contains(&"-l") {
        return;
    }
    let script = format!("{HELPER_FOLDER}/bash/keep_path.sh");
    // An interactive shell ignores BASH_ENV.
    let (name, value) = if options.contains(&"-i") {
        ("PROMPT_COMMAND", format!(". {script}"))
    } else {
        ("BASH_ENV", script)
    };
    if !env.contains_key(name)
        && let Some(path) = env.get("PATH").cloned()
    {
        env.extend([(name.to_owned(), value), ("CORDON_PATH".to_owned(), path)]);
    }
}
