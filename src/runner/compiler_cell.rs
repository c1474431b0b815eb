//! The limits and the pool of a compiler's cell.

use super::control::Control;
use super::execute::Cells;
use super::launch::WarmStart;
use super::warm;
use crate::job::{Job, Limits, Problem};
use crate::runtime::Runtime;

const LIMITS: Limits =
    Limits { timeout_ms: 60_000, memory_mb: 1024, processes: 256, disk_mb: 256, ..Limits::DEFAULT };

/// The compiler's limits, before a job's own choices and the ceilings.
pub fn usual_limits(runtime: &Runtime) -> Limits {
    match &runtime.definition.compile {
        Some(compile) => LIMITS.with(&compile.limits),
        None => LIMITS,
    }
}

/// The pool of cells that are built ahead for a compiler.
pub fn warm_start(
    cells: &Cells,
    step: &Job,
    runtime: &Runtime,
    control: &Control,
) -> Result<Option<WarmStart>, Problem> {
    // Its pools hold the interpreter, already started.
    if runtime.definition.warm.is_some() {
        return Ok(None);
    }
    let without_proxy = Control { tenant: control.tenant.clone(), ..Control::default() };
    warm::start_for(cells, step, runtime, &runtime.definition.file, &without_proxy)
}
