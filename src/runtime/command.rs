//! A runtime's commands and variables, with their placeholders filled in. No shell is involved.

use super::built_in::HELPER_FOLDER;
use super::definition::{Compile, Definition};
use super::installed::Runtime;
use super::options::{COMPILER_ARGS, RUNTIME_ARGS};
use super::size::size_variables;
use super::warm::Mode;
use crate::job::{InputFile, Limits, Size, WorkPath};
use std::collections::BTreeMap;
use std::path::Path;
use wire::catalog::{WarmCommand, node_heap_options};

type Variables = BTreeMap<String, String>;

/// The JVM refuses to start with a larger `-Xss`.
const MAX_THREAD_STACK_MB: u64 = 1024;

/// The values that one job gives to the placeholders in a runtime's commands.
pub struct CommandInputs {
    /// Where the code is saved.
    pub file: WorkPath,
    /// What the runtime's `[[capture]]` patterns found in the code, by placeholder.
    pub captured: BTreeMap<String, String>,
    /// From `[[compile.extra]]`.
    pub compile_extra: Vec<String>,
    /// The request's arguments. Placeholders within them are not expanded.
    pub compiler_args: Vec<String>,
    pub runtime_args: Vec<String>,
}

impl CommandInputs {
    pub fn usual(definition: &Definition) -> Self {
        Self {
            file: definition.file.clone(),
            captured: BTreeMap::new(),
            compile_extra: Vec::new(),
            compiler_args: Vec::new(),
            runtime_args: Vec::new(),
        }
    }
}

impl Runtime {
    /// The arguments and variables of a template, or of a process started ahead. A job's own command with no
    /// arguments, so that the runtime works out the same paths.
    pub fn warm_command(&self) -> Option<WarmCommand> {
        let warm = self.definition.warm.as_ref()?;
        let mut env = self.environment(&Limits::DEFAULT);
        for (name, value) in &warm.prepend {
            let first = self.expand(value, &Limits::DEFAULT);
            let parts: Vec<_> = [first].into_iter().chain(env.remove(name)).collect();
            env.insert(name.clone(), parts.join(warm.separator.as_deref().unwrap_or(":")));
        }
        let preload_groups = match warm.mode {
            Mode::Fork => Some(warm.preload.iter().map(|group| group.modules.clone()).collect()),
            Mode::Ahead => None,
        };
        let mut argv = self.command(&CommandInputs::usual(&self.definition), &Limits::DEFAULT);
        if warm.mode == Mode::Ahead {
            // Each cell's launcher fills these in for the memory limit of its pool.
            for (placeholder, option) in node_heap_options(Limits::DEFAULT.memory_mb) {
                for text in argv.iter_mut().chain(env.values_mut()) {
                    *text = text.replace(&option, placeholder);
                }
            }
        }
        Some(WarmCommand { argv, env, preload_groups })
    }

    pub fn command(&self, entry: &CommandInputs, limits: &Limits) -> Vec<String> {
        self.expand_command(&self.run_template(), entry, &[], limits)
    }

    /// The compiler's command, and the variables to add to its environment.
    pub fn compile_command(
        &self,
        compile: &Compile,
        entry: &CommandInputs,
        others: &[InputFile],
        limits: &Limits,
        cache_folder: Option<&str>,
    ) -> (Vec<String>, Variables) {
        let mut command = self.compile_template(&entry.compiler_args);
        command.extend_from_slice(&entry.compile_extra);
        if let (Some(cache), Some(folder)) = (&compile.cache, cache_folder) {
            cache.add_to_compiler(&mut command, folder);
        }
        (self.expand_command(&command, entry, others, limits), self.variables(&compile.env, limits))
    }

    pub fn version_command(&self, limits: &Limits) -> Vec<String> {
        let usual = || [&["{program}".to_owned()], &self.definition.version_args[..]].concat();
        let command = self.definition.version_command.clone().unwrap_or_else(usual);
        self.expand_command(&command, &CommandInputs::usual(&self.definition), &[], limits)
    }

    pub fn session_command(&self, limits: &Limits) -> Vec<String> {
        let command = self.definition.session.as_ref().map_or(&[][..], |driver| &driver.command);
        self.expand_command(command, &CommandInputs::usual(&self.definition), &[], limits)
    }

    pub fn session_variables(&self, limits: &Limits) -> Variables {
        self.definition.session.as_ref().map(|driver| self.variables(&driver.env, limits)).unwrap_or_default()
    }

    pub fn program_folder(&self) -> &str {
        folder_of(self.engine.as_ref().unwrap_or(&self.program))
    }

    fn usual_path(&self) -> String {
        const SYSTEM: [&str; 3] = ["/usr/local/bin", "/usr/bin", "/bin"];
        // Its own folder comes first, so that a subprocess gets the same interpreter.
        let own = self.program_folder();
        let path: Vec<_> =
            [own].into_iter().chain(SYSTEM.into_iter().filter(|folder| *folder != own)).collect();
        path.join(":")
    }

    /// The variables that every job of this language starts with.
    pub fn environment(&self, limits: &Limits) -> Variables {
        let path = self.usual_path();
        let common = [
            ("PATH", &*path),
            ("HOME", "/home/job"),
            ("USER", "job"),
            ("LOGNAME", "job"),
            ("LANG", "C.UTF-8"),
        ];
        let common = common.into_iter().map(|(name, value)| (name.to_owned(), value.to_owned()));
        common
            .chain(size_variables(Size::of(limits)))
            .chain(self.variables(&self.definition.env, limits))
            .chain(self.given_variables.clone())
            .collect()
    }

    pub(super) fn expand(&self, text: &str, limits: &Limits) -> String {
        if !text.contains('{') {
            return text.to_owned();
        }
        let mut text = text.to_owned();
        for (placeholder, option) in node_heap_options(limits.memory_mb) {
            text = text.replace(placeholder, &option);
        }
        text.replace("{program}", &self.program.to_string_lossy())
            .replace("{engine}", &self.engine.as_ref().unwrap_or(&self.program).to_string_lossy())
            .replace("{engine_bin}", self.program_folder())
            .replace("{usual_path}", &self.usual_path())
            .replace("{helpers}", HELPER_FOLDER)
            .replace("{bin}", folder_of(&self.program))
            .replace("{folder}", &format!("{HELPER_FOLDER}/{}", self.name))
            .replace("{cores}", &Size::of(limits).cores().to_string())
            .replace("{memory_mb}", &limits.memory_mb.to_string())
            // The rest of the memory is for a virtual machine's own code and stacks.
            .replace("{heap_mb}", &(limits.memory_mb * 70 / 100).to_string())
            .replace("{initial_heap_mb}", &(limits.memory_mb / 4).to_string())
            .replace("{thread_stack_mb}", &limits.stack_mb.min(MAX_THREAD_STACK_MB).to_string())
    }

    /// Adds the variables that make a runtime use the egress proxy. If one is already set, the new options go
    /// before its value.
    pub fn add_network_variables(&self, env: &mut Variables, limits: &Limits) {
        for (name, mut value) in self.variables(&self.definition.network_env, limits) {
            if let Some(existing) = env.get(&name) {
                value = format!("{value} {existing}");
            }
            env.insert(name, value);
        }
    }

    pub(super) fn variables(&self, given: &Variables, limits: &Limits) -> Variables {
        given.iter().map(|(name, value)| (name.clone(), self.expand(value, limits))).collect()
    }

    /// Fills in every placeholder of `command`. `others` are the job's input files, for `{sources}`.
    fn expand_command(
        &self,
        command: &[String],
        CommandInputs { file, captured, compiler_args, runtime_args, .. }: &CommandInputs,
        others: &[InputFile],
        limits: &Limits,
    ) -> Vec<String> {
        let base = file.as_str().rsplit_once('.').map_or(file.as_str(), |(base, _)| base);
        let stem = base.replace('/', ".");
        let is_source = |path: &&str| {
            path.rsplit_once('.')
                .is_some_and(|(_, ending)| self.definition.extensions.iter().any(|own| own == ending))
        };
        let mut words = Vec::new();
        for word in command {
            match word.as_str() {
                COMPILER_ARGS => words.extend_from_slice(compiler_args),
                RUNTIME_ARGS => words.extend_from_slice(runtime_args),
                "{sources}" => {
                    for path in others.iter().map(|other| other.path.as_str()).filter(is_source) {
                        // With `./`, a caller's file name cannot pass for an option.
                        words.push(format!("./{path}"));
                    }
                }
                _ => {
                    let mut word = self.expand(word, limits);
                    for (placeholder, value) in captured {
                        word = word.replace(placeholder, value);
                    }
                    let word = word.replace("{stem}", &stem).replace("{base}", base);
                    words.push(word.replace("{file}", file.as_str()));
                }
            }
        }
        words
    }
}

fn folder_of(program: &Path) -> &str {
    program.parent().and_then(Path::to_str).unwrap_or("/usr/bin")
}
