//! Says which writing systems matplotlib's charts can show.

use crate::job::{Job, Limits, Status};
use crate::runner::{Control, Runner};
use crate::runtime::HELPER_FOLDER;
use serde::Deserialize;

pub const REMEDY: &str =
    "install fonts for them (`apt-get install fonts-noto-cjk fonts-noto-core`), then restart cordon";

/// What `print_coverage` in `runtimes/python/charts/cordon_fonts.py` prints.
#[derive(Deserialize)]
struct Coverage {
    covered: Vec<String>,
    missing: Vec<String>,
}

/// The error names the writing systems that have no font. Gives `None` where jobs cannot import matplotlib.
pub async fn describe(runner: &Runner) -> Option<Result<String, String>> {
    let code = format!(
        "import runpy; runpy.run_path('{HELPER_FOLDER}/python/charts/cordon_fonts.py')['print_coverage']()"
    );
    let job = Job::new("python", &code, Limits { timeout_ms: 60_000, ..Limits::DEFAULT });
    let result = runner.run(&job, &Control::default()).await.ok()?;
    if result.status != Status::Ok {
        return None;
    }
    let Coverage { covered, missing } = serde_json::from_str(&result.stdout).ok()?;
    if missing.is_empty() {
        Some(Ok(format!("charts can show {}", covered.join(", "))))
    } else {
        Some(Err(format!("no font for charts in {}", missing.join(", "))))
    }
}
