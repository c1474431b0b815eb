//! The host's Python that an environment is built on, and the pip that fills it.

use crate::config::Config;
use crate::runtime::{Runtimes, Sources};
use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// The session driver and the template need this release.
const OLDEST_RELEASE: (u32, u32) = (3, 9);
const TOO_OLD: &str = "an environment needs Python 3.9 or later";

pub struct Interpreter {
    /// The real file: no link, no shim, and not in a virtual environment.
    pub program: PathBuf,
    /// Such as `3.12.1`.
    pub version: String,
    /// The major and minor version.
    pub release: (u32, u32),
    /// The name of its folder in `lib`, such as `python3.12`.
    pub library: String,
    /// A folder or a wheel that holds the package `pip`.
    pub pip: PathBuf,
}

/// What `describe.py` prints.
#[derive(Deserialize)]
struct Description {
    version: (u32, u32, u32),
    library: String,
    pip: Option<PathBuf>,
}

impl Interpreter {
    /// Without `named`, the one that jobs use.
    pub fn find(config: &Config, named: Option<&Path>) -> Result<Self> {
        let found = find_program(config, "python", named).with_context(|| match named {
            Some(named) => format!("cannot use {} as Python 3.9 or later", named.display()),
            None => "cannot use the jobs' Python; name another with --python".to_owned(),
        })?;
        let program = base_program(&found)?;
        let Description { version: (major, minor, patch), library, pip } = describe(&program)?;
        let version = format!("{major}.{minor}.{patch}");
        ensure!(
            (major, minor) >= OLDEST_RELEASE,
            "{} is Python {version}, which is too old: {TOO_OLD}; name one with --python",
            program.display()
        );
        let pip = pip.with_context(|| {
            format!(
                "{} has neither pip nor ensurepip; install one (`apt-get install python3-pip`)",
                program.display()
            )
        })?;
        Ok(Self { program, version, release: (major, minor), library, pip })
    }

    /// Runs `script` with only the standard library on its path, so that no package and no `.pth` file is loaded.
    pub fn script(&self, script: &str) -> Command {
        let mut command = Command::new(&self.program);
        command.args(["-I", "-S", "-B", "-u", "-c", script]);
        command
    }

    /// Runs pip, which may start no program. `install` needs a destination.
    pub fn pip(&self, action: &str, destination: Option<PipDestination>) -> Command {
        let script = concat!(include_str!("load_pip.py"), include_str!("../../packages/pip_alone.py"));
        let mut command = self.script(script);
        command.arg(&self.pip);
        match destination {
            Some(PipDestination { prefix, shebang }) => command.arg(prefix).arg(shebang),
            None => command.args(["", ""]),
        };
        command.args([action, "--only-binary", ":all:", "--no-input", "--disable-pip-version-check"]);
        command.args(["--progress-bar", "off"]);
        command
    }
}

pub struct PipDestination<'a> {
    /// The folder that gets `bin` and `lib`.
    pub prefix: &'a Path,
    /// The interpreter that installed commands name in their first line.
    pub shebang: &'a Path,
}

/// Finds a language's program as the daemon would if `named` were its `program` in the configuration.
pub fn find_program(config: &Config, language: &str, named: Option<&Path>) -> Result<PathBuf> {
    let mut choices = config.runtime.clone();
    if let Some(named) = named {
        choices.entry(language.to_owned()).or_default().program = Some(named.to_owned());
    }
    let sources = Sources { choices: &choices, only: Some(language), ..config.runtime_sources() };
    Ok(Runtimes::load(&sources)?.get(language)?.program.clone())
}

/// Follows links, and leads from a virtual environment with a copied interpreter to the original.
fn base_program(found: &Path) -> Result<PathBuf> {
    let program = found.canonicalize()?;
    let Some(prefix) = program.ancestors().nth(2) else { return Ok(program) };
    let Ok(settings) = std::fs::read_to_string(prefix.join("pyvenv.cfg")) else { return Ok(program) };
    let mut pairs = settings.lines().filter_map(|line| line.split_once('='));
    let (_, home) = pairs
        .find(|(key, _)| key.trim() == "home")
        .with_context(|| format!("{}/pyvenv.cfg has no `home`", prefix.display()))?;
    let original = Path::new(home.trim()).join(describe(&program)?.library);
    original.canonicalize().with_context(|| {
        format!("cannot find {}, on which {} is built", original.display(), program.display())
    })
}

fn describe(program: &Path) -> Result<Description> {
    let mut command = Command::new(program);
    command.args(["-I", "-S", "-B", "-c", include_str!("describe.py")]).stdin(Stdio::null());
    let output = command.output().with_context(|| format!("cannot run {}", program.display()))?;
    serde_json::from_slice(&output.stdout).with_context(|| {
        let errors = String::from_utf8_lossy(&output.stderr);
        let last = errors.lines().last().unwrap_or_default().escape_debug();
        format!("{} did not describe itself ({last}); {TOO_OLD}", program.display())
    })
}
