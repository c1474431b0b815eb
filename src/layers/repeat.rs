//! Runs a job several times, for a steadier measure of its time and memory.

use crate::job::{JobResult, Problem, Status, Usage, Verdict};

/// Gives the first result that is a failure, or else the last with the mean usage of all.
pub(super) async fn around<Run>(runs: u64, run: impl Fn() -> Run) -> Result<JobResult, Problem>
where
    Run: Future<Output = Result<JobResult, Problem>>,
{
    let mut usages = Vec::new();
    loop {
        let result = run().await?;
        let has_passed =
            result.status == Status::Ok && matches!(result.verdict, None | Some(Verdict::Accepted));
        if !has_passed || runs == 1 {
            return Ok(result);
        }
        usages.push(result.usage);
        if usages.len() as u64 >= runs {
            return Ok(JobResult { usage: mean(&usages), ..result });
        }
    }
}

/// A figure that one run lacks has no mean.
fn mean(usages: &[Usage]) -> Usage {
    let of = |figure: fn(&Usage) -> Option<f64>| {
        let total: Option<f64> = usages.iter().map(figure).sum();
        total.map(|total| total / usages.len() as f64)
    };
    Usage {
        wall_ms: of(|usage| Some(usage.wall_ms)).unwrap_or_default(),
        cpu_ms: of(|usage| usage.cpu_ms),
        cpu_wait_ms: of(|usage| usage.cpu_wait_ms),
        memory_peak_bytes: of(|usage| usage.memory_peak_bytes.map(|bytes| bytes as f64))
            .map(|mean| mean as u64),
        ..Usage::default()
    }
}
