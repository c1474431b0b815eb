//! Python packages, installed only from wheels. A set keeps its wheels, so that the next set can reuse them.

use super::search::{Ceilings, Installer};
use super::sets::{PendingSet, Section};
use super::spec::Spec;
use crate::cli::progress::Progress;
use crate::runtime::packages::{PYTHON_FOLDER, Versions, normalized, python_in_set, python_own};
use anyhow::{Context, Result};
use serde::Deserialize;
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

const WHEELS: &str = "wheels";
/// The folders of a set that belong to Python.
pub const CONTENTS: [&str; 2] = [PYTHON_FOLDER, WHEELS];

pub const KNOWN_FAILURES: [(&str, &str); 5] = [
    ("cordon writes nothing", "a wheel has a file or a command whose path leads out"),
    ("No module named pip", "the jobs' Python has no pip; install it (`apt-get install python3-pip`)"),
    ("cordon starts no program", "a package depends on source code, whose build would run unconfined"),
    ("ResolutionImpossible", "these versions do not go together; name the packages that may change too"),
    (
        "No matching distribution",
        "pip found no wheel of that name and version for this Python. A source-only package is not built, since \
         that would run its code: build a wheel somewhere safe (`pip wheel`), and add that file",
    ),
];

/// The first pip that can report what it would install, given what the interpreter has.
const FIRST_PIP_WITH_REPORT: [u32; 2] = [22, 2];

/// How long pip may go through older releases for ones that suit one of the system's packages.
const BACKTRACKING_SECONDS: u32 = 90;
/// After this long, no such search is begun for another package.
const KEEPING_TIME: Duration = Duration::from_secs(300);

/// One change to the Python packages.
pub struct Pip<'a> {
    python: &'a Path,
    progress: &'a Progress,
    /// What the interpreter has without a set.
    system: Versions,
    /// The packages that this change adds. A removal has none.
    named: Vec<Spec>,
    /// The packages that were added before and stay, each pinned to its version.
    earlier: Vec<Spec>,
    old_wheels: Option<PathBuf>,
}

/// The output of `pip install --report`.
#[derive(Deserialize)]
struct Plan {
    install: Vec<Planned>,
}

#[derive(Deserialize)]
struct Planned {
    metadata: Metadata,
    /// Whether it was asked for by a path or URL.
    is_direct: bool,
    download_info: Download,
}

#[derive(Deserialize)]
struct Metadata {
    name: String,
    version: String,
}

#[derive(Deserialize)]
struct Download {
    url: String,
}

impl Plan {
    fn versions(&self) -> Versions {
        let all = self.install.iter().map(|planned| &planned.metadata);
        all.map(|Metadata { name, version }| (normalized(name), version.clone())).collect()
    }
}

impl<'a> Pip<'a> {
    /// `section` is that of the set `old`, without the requests that this change removes.
    pub fn new(
        python: &'a Path,
        named: Vec<Spec>,
        section: &Section,
        old: Option<&Path>,
        progress: &'a Progress,
    ) -> Self {
        let system = python_own(python);
        let old_wheels = old.map(|old| old.join(WHEELS)).filter(|folder| folder.exists());
        let mut earlier = Vec::new();
        for (name, requested) in &section.requested {
            if named.iter().any(|spec| spec.name == *name) {
                continue;
            }
            let argument = match (&old_wheels, section.installed.get(name).or(system.get(name))) {
                (Some(folder), _) if requested.ends_with(".whl") => folder.join(requested).into(),
                (_, Some(version)) => format!("{requested}=={version}").into(),
                _ => requested.into(),
            };
            earlier.push(Spec {
                name: name.clone(),
                requested: requested.clone(),
                argument,
                is_pinned: true,
            });
        }
        Self { python, progress, system, named, earlier, old_wheels }
    }

    fn specs(&self) -> impl Iterator<Item = &Spec> {
        self.named.iter().chain(&self.earlier)
    }

    fn is_requested(&self, name: &str) -> bool {
        self.specs().any(|spec| spec.name == name)
    }

    /// Downloads into `wheels` whatever the request needs and the system lacks.
    fn fetch(&self, wheels: &Path, ceilings: &Ceilings) -> Result<()> {
        let mut constraints: Vec<_> =
            ceilings.iter().map(|(name, version)| format!("{name}<{version}")).collect();
        // The set's NumPy shadows the interpreter's, and libraries built for NumPy 1 do not load under NumPy 2.
        if let Some(version) = self.system.get("numpy")
            && !self.is_requested("numpy")
        {
            constraints.push(format!("numpy=={}.*", version.split('.').next().unwrap_or_default()));
        }
        let mut download = self.with_sources(pip(self.python, "download", None));
        download.arg("--dest").arg(wheels);
        let constraints_file = tempfile::NamedTempFile::new()?;
        if self.can_plan() {
            let wanted = self.downloads(&self.plan_keeping_the_system(&constraints)?);
            if wanted.is_empty() {
                return Ok(());
            }
            download.args(["--no-deps", "--"]).args(wanted);
        } else {
            self.progress.warn(format_args!(
                "the jobs' pip is older than 22.2 and cannot tell which of the system's packages would do, so the \
                 set gets its own copy of each; upgrade pip to keep the system's"
            ));
            fs::write(&constraints_file, constraints.join("\n"))?;
            download.arg("--constraint").arg(constraints_file.path());
            download.arg("--").args(self.specs().map(|spec| &spec.argument));
        }
        self.progress.run(download, &KNOWN_FAILURES)
    }

    fn can_plan(&self) -> bool {
        let Some(version) = self.system.get("pip") else { return true };
        let numbers: Vec<u32> = version.split('.').map_while(|part| part.parse().ok()).collect();
        numbers[..] >= FIRST_PIP_WITH_REPORT[..]
    }

    /// pip keeps an installed package that is good enough, but replaces it sooner than take an older release of
    /// what needs it. So each system package that a plan shadows unasked is pinned in turn, and stays pinned if
    /// pip then finds another plan.
    fn plan_keeping_the_system(&self, constraints: &[String]) -> Result<Plan> {
        let mut plan = self.plan(constraints, None)?;
        let newest = plan.versions();
        let mut constraints = constraints.to_vec();
        let mut considered = BTreeSet::new();
        let mut kept = Vec::new();
        let started = Instant::now();
        while started.elapsed() < KEEPING_TIME {
            let is_next = |name: &String| self.is_worth_keeping(name) && !considered.contains(name);
            let Some(name) = plan.versions().into_keys().find(is_next) else { break };
            constraints.push(format!("{name}=={}", self.system[&name]));
            if let Ok(keeping) = self.plan(&constraints, Some(BACKTRACKING_SECONDS)) {
                plan = keeping;
                kept.push(name.clone());
            } else {
                constraints.pop();
            }
            considered.insert(name);
        }
        for (name, version) in plan.versions() {
            if let Some(newer) = newest.get(&name)
                && *newer != version
                && self.is_requested(&name)
            {
                self.progress.warn(format_args!(
                    "taking {name} {} and not {}, to keep the system's {}; name a version to choose another",
                    version.escape_debug(),
                    newer.escape_debug(),
                    kept.join(", ")
                ));
            }
        }
        Ok(plan)
    }

    fn is_worth_keeping(&self, name: &str) -> bool {
        // Some of Debian's packages give 0.0.0 as their version, which only ancient releases would accept.
        !self.is_requested(name) && self.system.get(name).is_some_and(|version| version != "0.0.0")
    }

    fn plan(&self, constraints: &[String], seconds: Option<u32>) -> Result<Plan> {
        let folder = tempfile::tempdir()?;
        let (constraints_file, report) =
            (folder.path().join("constraints.txt"), folder.path().join("report.json"));
        fs::write(&constraints_file, constraints.join("\n"))?;
        let mut command = self.with_sources(pip(self.python, "install", seconds));
        // A dry run changes nothing, but some releases of pip refuse one for the system's Python without this.
        command.env("PIP_BREAK_SYSTEM_PACKAGES", "1");
        // The operator's own settings must not make pip pass over what is installed.
        command.envs(["PIP_UPGRADE", "PIP_IGNORE_INSTALLED", "PIP_FORCE_REINSTALL"].map(|name| (name, "0")));
        command.args(["--dry-run", "--no-user", "--report"]).arg(&report);
        command.arg("--constraint").arg(constraints_file);
        command.arg("--").args(self.specs().map(|spec| &spec.argument));
        self.progress.run(command, &KNOWN_FAILURES)?;
        serde_json::from_slice(&fs::read(report).context("pip wrote no report")?)
            .context("cannot read pip's report")
    }

    /// The arguments that make pip download what `plan` lists. A wheel that was named by its file is always
    /// taken, even if the system has a package of the same version.
    fn downloads(&self, plan: &Plan) -> Vec<OsString> {
        let files: Vec<_> = self.specs().filter(|spec| spec.is_file()).collect();
        let mut arguments: Vec<_> = files.iter().map(|spec| spec.argument.clone()).collect();
        for Planned { metadata, is_direct, download_info } in &plan.install {
            let name = normalized(&metadata.name);
            if files.iter().any(|spec| spec.name == name) {
                continue;
            }
            if *is_direct {
                arguments.push(download_info.url.clone().into());
            } else {
                arguments.push(format!("{name}=={}", metadata.version).into());
            }
        }
        arguments
    }

    /// Lets pip reuse the old set's wheels. A removal needs nothing else.
    fn with_sources(&self, mut command: Command) -> Command {
        if let Some(folder) = &self.old_wheels {
            command.arg("--find-links").arg(folder);
        }
        if self.named.is_empty() {
            command.arg("--no-index");
        }
        command
    }

    fn unpack(&self, wheels: &Path, target: &Path) -> Result<()> {
        let mut unpack = pip(self.python, "install", None);
        // `pip_alone.py` lets it write only in these two.
        let scratch = tempfile::tempdir()?;
        unpack.env("TMPDIR", scratch.path()).env("CORDON_PIP_DESTINATION", target).env_remove("PIP_LOG");
        unpack
            .args(["--no-index", "--no-deps", "--no-user", "--no-cache-dir", "--target"])
            .arg(target)
            .arg("--");
        for wheel in fs::read_dir(wheels)? {
            unpack.arg(wheel?.path());
        }
        self.progress.run(unpack, &KNOWN_FAILURES)
    }
}

impl Installer for Pip<'_> {
    fn install(&self, set: &PendingSet, section: &mut Section, ceilings: &Ceilings) -> Result<()> {
        let wheels = set.folder().join(WHEELS);
        if self.specs().next().is_some() {
            self.progress.step("Fetching wheels");
            self.fetch(&wheels, ceilings)?;
        }
        if wheels.exists() {
            self.progress.step("Unpacking wheels");
            self.unpack(&wheels, &set.folder().join(PYTHON_FOLDER))?;
        }
        section.requested.extend(self.named.iter().map(|spec| (spec.name.clone(), spec.requested.clone())));
        section.installed = python_in_set(set.folder());
        section.from_system = self.system.clone();
        section
            .from_system
            .retain(|name, _| self.is_requested(name) && !section.installed.contains_key(name));
        Ok(())
    }

    fn named(&self) -> BTreeSet<String> {
        self.named.iter().map(|spec| spec.name.clone()).collect()
    }

    fn may_be_older(&self, name: &str) -> bool {
        !self.named.is_empty() && !self.specs().any(|spec| spec.name == name && spec.is_pinned)
    }
}

/// pip is ended by `SIGALRM` after `seconds`, if they are given.
fn pip(python: &Path, action: &str, seconds: Option<u32>) -> Command {
    let mut command = Command::new(python);
    let alarm =
        seconds.map(|seconds| format!("import signal; signal.alarm({seconds})\n")).unwrap_or_default();
    command.args(["-I", "-u", "-c", &(alarm + include_str!("pip_alone.py")), action]);
    command.args([
        "--only-binary",
        ":all:",
        "--no-input",
        "--disable-pip-version-check",
        "--progress-bar",
        "off",
    ]);
    command
}
