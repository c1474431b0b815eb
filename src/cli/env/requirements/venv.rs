//! Lays out a virtual environment that works at the mount point. Its own interpreter is never started here, since
//! that would run the packages' `.pth` files.
//!
//! ```text
//! pyvenv.cfg
//! bin/                            the interpreter, pip, and a link to each command of the packages
//! lib/python3.X/site-packages/    only cordon.pth
//! packages/                       the prefix that the wheels are installed into
//! share, etc, ...                 links to the other folders of that prefix
//! ```
//!
//! `packages/` takes the place of the system's packages. pip refuses to put another version of a package into the
//! user's home if that package is in a virtual environment's own `site-packages`, but allows it for one of the
//! system's. So a session's `pip install` works as it does on the host's Python.

use super::interpreter::{Interpreter, PipDestination};
use super::wheels::Wheel;
use crate::cli::progress::Progress;
use crate::environment::{MOUNT_POINT, PYTHON_FOLDER};
use anyhow::{Context, Result};
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

const PACKAGES: &str = "packages";

pub struct Venv<'a> {
    interpreter: &'a Interpreter,
    folder: PathBuf,
    /// The same folder, as cells see it.
    mounted: PathBuf,
}

impl<'a> Venv<'a> {
    pub fn new(interpreter: &'a Interpreter, folder: PathBuf) -> Self {
        Self { interpreter, folder, mounted: Path::new(MOUNT_POINT).join(PYTHON_FOLDER) }
    }

    /// Makes all but the links to the interpreter. `wheels` are in `wheels_folder`.
    pub fn fill(&self, wheels: &[Wheel], wheels_folder: &Path, progress: &Progress) -> Result<()> {
        let prefix = self.folder.join(PACKAGES);
        fs::create_dir_all(self.site_packages(&prefix))?;
        // Some distributions put compiled packages in lib64.
        symlink("lib", prefix.join("lib64"))?;
        if !wheels.is_empty() {
            progress.step("Unpacking wheels");
            self.unpack(wheels, wheels_folder, progress)?;
        }
        progress.step("Compiling modules");
        let mut finish = self.interpreter.script(include_str!("finish_packages.py"));
        finish.arg(self.site_packages(&prefix)).arg(self.site_packages(&self.mounted.join(PACKAGES)));
        finish.arg(&self.interpreter.pip);
        progress.run(finish, &[])?;
        self.write_settings()?;
        self.write_pip_commands()?;
        self.link_packages()
    }

    pub fn link_interpreter(&self) -> Result<()> {
        let bin = self.folder.join("bin");
        let [python, others @ ..] = self.interpreter_names();
        symlink(&self.interpreter.program, bin.join(python))?;
        for name in others {
            symlink(python, bin.join(name))?;
        }
        Ok(())
    }

    fn interpreter_names(&self) -> [&str; 3] {
        ["python", "python3", &self.interpreter.library]
    }

    fn site_packages(&self, prefix: &Path) -> PathBuf {
        prefix.join("lib").join(&self.interpreter.library).join("site-packages")
    }

    fn unpack(&self, wheels: &[Wheel], wheels_folder: &Path, progress: &Progress) -> Result<()> {
        let destination =
            PipDestination { prefix: &self.folder.join(PACKAGES), shebang: &self.mounted.join("bin/python") };
        let mut pip = self.interpreter.pip("install", Some(destination));
        // The operator's settings could choose other wheels, or another place for them.
        pip.env("PIP_CONFIG_FILE", "/dev/null").arg("--isolated");
        // `pip_alone.py` lets it write only in these two.
        pip.env("TMPDIR", wheels_folder).env("CORDON_PIP_DESTINATION", self.folder.join(PACKAGES));
        pip.args(["--no-index", "--no-deps", "--no-compile", "--no-warn-script-location", "--no-cache-dir"]);
        // By name, since pip would record a file's path in the package, and `pip freeze` would print it.
        pip.arg("--find-links").arg(wheels_folder).arg("--");
        pip.args(wheels.iter().map(|wheel| format!("{}=={}", wheel.name, wheel.version)));
        progress.run(pip, &crate::cli::packages::PIP_FAILURES)
    }

    fn write_settings(&self) -> Result<()> {
        let Interpreter { program, version, .. } = self.interpreter;
        let home = program.parent().context("the interpreter is in no folder")?.display();
        let settings = format!(
            "home = {home}\nversion = {version}\n\
             # This enables the user's own packages. cordon.pth replaces the system's with those in {PACKAGES}/.\n\
             include-system-site-packages = true\n"
        );
        fs::write(self.folder.join("pyvenv.cfg"), settings)?;
        let own = self.site_packages(&self.folder);
        fs::create_dir_all(&own)?;
        // `site` reads this before it looks at the system's prefixes.
        let hook = format!("import site, sys; site.PREFIXES[:] = [sys.prefix + '/{PACKAGES}']\n");
        Ok(fs::write(own.join("cordon.pth"), hook)?)
    }

    fn write_pip_commands(&self) -> Result<()> {
        let bin = self.folder.join("bin");
        fs::create_dir(&bin)?;
        let script = format!(
            "#!{}/bin/python\nimport runpy\n\nrunpy.run_module('pip', run_name='__main__', alter_sys=True)\n",
            self.mounted.display()
        );
        for name in self.interpreter_names() {
            let path = bin.join(name.replace("python", "pip"));
            fs::write(&path, &script)?;
            fs::set_permissions(&path, Permissions::from_mode(0o755))?;
        }
        Ok(())
    }

    /// Packages look for their commands and data in `sys.prefix`. None replaces what the environment has there.
    fn link_packages(&self) -> Result<()> {
        let prefix = self.folder.join(PACKAGES);
        for entry in fs::read_dir(&prefix)? {
            let entry = entry?;
            let link = self.folder.join(entry.file_name());
            if entry.file_type()?.is_dir() && !link.exists() {
                symlink(Path::new(PACKAGES).join(entry.file_name()), link)?;
            }
        }
        if !prefix.join("bin").is_dir() {
            return Ok(());
        }
        for entry in fs::read_dir(prefix.join("bin"))? {
            let name = entry?.file_name();
            let link = self.folder.join("bin").join(&name);
            if !link.exists() && !self.interpreter_names().iter().any(|own| name == *own) {
                symlink(Path::new("..").join(PACKAGES).join("bin").join(&name), link)?;
            }
        }
        Ok(())
    }
}
