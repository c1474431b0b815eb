//! Where a job's `compiler_args` and `runtime_args` go in a runtime's commands.

use super::installed::Runtime;
use crate::job::{Job, Problem};

/// A word of a command that stands for the job's own arguments.
pub(super) const COMPILER_ARGS: &str = "{compiler_args}";
pub(super) const RUNTIME_ARGS: &str = "{runtime_args}";

/// Options that a compiler refuses to be given twice. For most others, the last one wins.
const SINGLE_USE_OPTIONS: [&str; 1] = ["--edition"];

impl Runtime {
    /// Whether the command runs a compiled program in the work folder, and not an interpreter.
    pub fn runs_own_program(&self) -> bool {
        !self.definition.command[0].starts_with(['{', '/'])
    }

    /// Refuses arguments that this language has no program to give to.
    pub fn check_extra_args(&self, job: &Job) -> Result<(), Problem> {
        if !job.compiler_args.is_empty() && !self.takes_compiler_args() {
            let why = match self.definition.compile {
                None => format!("{} has no compiler; use runtime_args for its interpreter", self.name),
                Some(_) => self.no_place_for(COMPILER_ARGS),
            };
            return Err(Problem::invalid("compiler_args", why));
        }
        if !job.runtime_args.is_empty() && !self.takes_runtime_args() {
            let why = if self.runs_own_program() {
                format!("{} has no interpreter; use compiler_args, or args for the program", self.name)
            } else {
                self.no_place_for(RUNTIME_ARGS)
            };
            return Err(Problem::invalid("runtime_args", why));
        }
        Ok(())
    }

    fn takes_compiler_args(&self) -> bool {
        let command = self.compile_template(&[]);
        command.iter().any(|word| word == COMPILER_ARGS)
    }

    fn takes_runtime_args(&self) -> bool {
        self.run_template().iter().any(|word| word == RUNTIME_ARGS)
    }

    fn no_place_for(&self, placeholder: &str) -> String {
        format!(
            "the runtime file of {} has no place for them; ask the operator to add {placeholder}",
            self.name
        )
    }

    /// The compiler's command, with [`COMPILER_ARGS`] in it if it has a place for them. Empty without a compiler.
    pub(super) fn compile_template(&self, compiler_args: &[String]) -> Vec<String> {
        let Some(compile) = &self.definition.compile else { return Vec::new() };
        let mut command = compile.command.clone();
        for option in SINGLE_USE_OPTIONS {
            if compiler_args.iter().any(|argument| sets_option(argument, option)) {
                remove_option(&mut command, option);
            }
        }
        if !command.iter().any(|word| word == COMPILER_ARGS)
            && let Some(place) = self.place_of_file(&command)
        {
            command.insert(place, COMPILER_ARGS.to_owned());
        }
        command
    }

    /// The command that runs a job, with [`RUNTIME_ARGS`] in it if it has a place for them.
    pub(super) fn run_template(&self) -> Vec<String> {
        let mut command = self.definition.command.clone();
        if self.runs_own_program() || command.iter().any(|word| word == RUNTIME_ARGS) {
            return command;
        }
        if let Some(place) = self.place_of_file(&command) {
            command.insert(place, RUNTIME_ARGS.to_owned());
        } else if command[0].starts_with('{') {
            // It starts with the language's own interpreter, and not with a wrapper such as `/bin/sh -c`.
            command.insert(1, RUNTIME_ARGS.to_owned());
        }
        command
    }

    /// The first argument that is just the code's file or class. A shell script that mentions the file does not
    /// count: an argument put before that would be run as the script.
    fn place_of_file(&self, command: &[String]) -> Option<usize> {
        let is_the_file = |word: &String| {
            let mut rest = word.replace("{file}", "").replace("{stem}", "");
            for capture in &self.definition.capture {
                rest = rest.replace(&format!("{{{}}}", capture.name), "");
            }
            rest.is_empty() && !word.is_empty()
        };
        (1..command.len()).find(|place| is_the_file(&command[*place]))
    }
}

/// Whether `word` is `option` or `option=value`.
fn sets_option(word: &str, option: &str) -> bool {
    word.split('=').next() == Some(option)
}

/// Removes `option=value`, or `option` and the value after it.
fn remove_option(command: &mut Vec<String>, option: &str) {
    let Some(place) = command.iter().position(|word| sets_option(word, option)) else { return };
    let value_follows = command.remove(place) == option;
    if value_follows && place < command.len() {
        command.remove(place);
    }
}
