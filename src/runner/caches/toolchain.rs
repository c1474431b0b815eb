//! Tells whether a toolchain has changed. The gateway may not be able to reach its files, so a cell looks at them.

use crate::job::Status;
use crate::runner::compiler_cell;
use crate::runner::control::Control;
use crate::runner::execute::Cells;
use crate::runner::pack;
use crate::runtime::Runtime;
use sha2::{Digest, Sha256};

/// With an empty `IFS`, a `*` in an argument is expanded and a space does not split it. Some paths may not exist.
const LIST_FILES: &str =
    "IFS=; for path do find -H $path -type f -exec stat -Lc '%n %s %y' {} +; done; exit 0";

/// A hash of the names, sizes and modification times of the toolchain's files. `None` if they cannot be listed.
pub async fn stamp(cells: &Cells, runtime: &Runtime, control: &Control) -> Option<String> {
    // With the compiler's limits, it shares the compiler's pool.
    let job = runtime.job("", compiler_cell::usual_limits(runtime).clamped(&cells.settings.ceilings));
    let mut argv: Vec<String> = ["/bin/sh", "-c", LIST_FILES, "sh"].map(String::from).into();
    argv.extend(runtime.toolchain_files());
    let warm = compiler_cell::warm_start(cells, &job, runtime, control).ok()?;
    let quiet = Control { cancel: control.cancel.clone(), ..Control::default() };
    let listing =
        cells.execute(&job, pack::archive(&job, runtime, None, &argv), warm, &quiet).await.ok()?.result;
    if listing.status != Status::Ok || listing.stdout.is_empty() {
        return None;
    }
    let mut lines: Vec<_> = listing.stdout.lines().collect();
    lines.sort_unstable();
    Some(hex::encode(Sha256::digest(lines.join("\n"))))
}
