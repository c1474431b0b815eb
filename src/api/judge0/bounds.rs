//! What bounds the work of one request, and of a tenant's requests together.

use super::errors::bad_request;
use crate::job::Problem;
use crate::shares::Shares;
use std::sync::LazyLock;

pub const MAX_BATCH: usize = 20;

/// Held by a request that holds far more than it sent: an unpacked zip, or stored submissions.
pub static LARGE_WORK: LazyLock<Shares> = LazyLock::new(|| Shares::new(2, 32));

/// Held while asking for a runtime's version. The first time, that takes a cell which no quota counts.
pub static VERSION_PROBES: LazyLock<Shares> = LazyLock::new(|| Shares::new(1, 8));

pub fn check_batch_size(size: usize) -> Result<(), Problem> {
    match size {
        0 => Err(bad_request("there should be at least one submission in a batch")),
        1..=MAX_BATCH => Ok(()),
        _ => Err(bad_request(format!(
            "number of submissions in a batch should be less than or equal to {MAX_BATCH}"
        ))),
    }
}
