//! The commands and variables of a session's interpreters and processes.

use crate::job::Job;
use crate::runner::{pack, proxied};
use crate::runtime::{Runtime, SESSION_COMMANDS_FOLDER, WRAPPERS_FOLDER};
use crate::settings::Settings;
use std::collections::BTreeMap;

/// Where pip and npm put the commands that they install for the session.
const OWN_COMMANDS_FOLDER: &str = "/home/job/.local/bin";

/// As [`wire::command::encode`] writes it.
pub fn interpreter_command(settings: &Settings, job: &Job, runtime: &Runtime) -> Vec<u8> {
    let (argv, env) = pack::with_network_and_env(
        job,
        runtime,
        runtime.session_command(&job.limits),
        shared(settings, job, runtime),
    );
    wire::command::encode(&argv, &env)
}

/// For a process that is started through the API. `shell` is Bash, where the session has it.
pub fn process_variables(settings: &Settings, job: &Job, shell: &Runtime) -> BTreeMap<String, String> {
    let mut env = shared(settings, job, shell);
    if !job.network.is_empty() {
        env.extend(proxied::variables(&job.network));
    }
    env.extend(job.env.clone());
    env
}

/// A runtime's own variables, and what lets every process find the other languages and what they have installed.
fn shared(settings: &Settings, job: &Job, runtime: &Runtime) -> BTreeMap<String, String> {
    let own = runtime.environment(&job.limits);
    let mut folders = vec![OWN_COMMANDS_FOLDER];
    if !settings.is_image(job.root()) {
        folders.push(WRAPPERS_FOLDER);
    }
    folders.extend(own.get("PATH").into_iter().flat_map(|path| path.split(':')));
    let mut env = BTreeMap::new();
    let all = settings.runtimes_in(job.root()).into_iter().flat_map(|runtimes| &runtimes.found);
    for other in all.filter(|other| other.definition.session.is_some()) {
        env.extend(other.session_variables(&job.limits));
        if !folders.contains(&other.program_folder()) {
            folders.push(other.program_folder());
        }
    }
    folders.push(SESSION_COMMANDS_FOLDER);
    let path = folders.join(":");
    env.extend(own);
    env.extend(job.login.variables());
    env.insert("PATH".to_owned(), path);
    env
}
