//! Runs installers behind a spinner. Without a terminal, each step is a line.

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::collections::VecDeque;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

/// How much of a failed installer's output is shown.
const LAST_LINES: usize = 12;

pub struct Progress(ProgressBar);

impl Progress {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{spinner} {prefix} [{elapsed}] {wide_msg:.dim}");
        let bar = ProgressBar::new_spinner().with_style(style.expect("the template is valid"));
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    /// The first step starts the spinner's thread. Until then the process may fork, as finding an interpreter does.
    pub fn step(&self, what: impl Into<String>) {
        let what = what.into();
        if self.0.is_hidden() {
            eprintln!("{what}");
        } else {
            self.0.enable_steady_tick(Duration::from_millis(100));
        }
        self.0.set_prefix(what);
        self.0.set_message("");
    }

    /// Says how far the current step has come. Only a terminal shows it.
    pub fn detail(&self, text: String) {
        self.0.set_message(text);
    }

    pub fn warn(&self, text: std::fmt::Arguments) {
        self.0.suspend(|| eprintln!("warning: {text}"));
    }

    /// Runs an installer. `known_failures` pairs text that it may print with advice. If it fails, the error
    /// has the advice of the earliest pair whose text was printed.
    pub fn run(&self, mut command: Command, known_failures: &[(&str, &str)]) -> Result<()> {
        let (reader, writer) = std::io::pipe()?;
        let child = command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer).spawn();
        let mut child = child.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        // `command` still holds the pipe's write end, so reading would never reach end of file.
        drop(command);
        let mut last = VecDeque::new();
        let mut recognised = vec![false; known_failures.len()];
        for line in BufReader::new(reader).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).replace(char::is_control, " ");
            for (index, (sign, _)) in known_failures.iter().enumerate() {
                recognised[index] |= line.contains(sign);
            }
            self.0.set_message(line.trim().to_owned());
            last.push_back(line);
            last.drain(..last.len().saturating_sub(LAST_LINES));
        }
        if !child.wait()?.success() {
            let advice = match recognised.iter().position(|seen| *seen) {
                Some(index) => known_failures[index].1,
                None => "the installer failed",
            };
            bail!("{advice}. Nothing was changed. Its output ends:\n  {}", Vec::from(last).join("\n  "));
        }
        Ok(())
    }
}
