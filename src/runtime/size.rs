//! Variables for the programs that do not learn a job's size from `/sys` and `/proc`. Jobs of every language get
//! them, since any job can start any program.

use super::built_in::HELPER_FOLDER;
use crate::job::{MIB, Size};
use wire::catalog::node_heap_options;

/// What reads these would otherwise ask `sched_getaffinity`, which gives all of the host's cores.
const CORE_COUNTS: [&str; 11] = [
    "DOTNET_PROCESSOR_COUNT",
    "GOMAXPROCS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    // Also read by nproc, numexpr, Arrow and PyTorch.
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "PYTHON_CPU_COUNT",
    "RAYON_NUM_THREADS",
    "TF_NUM_INTEROP_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TOKIO_WORKER_THREADS",
];
/// Node starts up to 11 threads, however many cores there are, and aborts if it cannot. With fewer processes than
/// this, its two pools get one thread each.
const PROCESSES_FOR_NODES_POOLS: u64 = 16;

pub fn size_variables(size: Size) -> Vec<(String, String)> {
    let mut variables = Vec::from(CORE_COUNTS.map(|name| (name, size.cores().to_string())));
    let heap_bytes = size.memory_mb * MIB / 4 * 3;
    variables.push(("DOTNET_GCHeapHardLimit", format!("{heap_bytes:#x}")));
    variables.push(("GOMEMLIMIT", heap_bytes.to_string()));
    let [(_, old_space), _] = node_heap_options(size.memory_mb);
    let mut node = format!("{old_space} --require={HELPER_FOLDER}/javascript/size.js");
    if size.processes < PROCESSES_FOR_NODES_POOLS {
        node.push_str(" --v8-pool-size=1");
        variables.push(("UV_THREADPOOL_SIZE", "1".to_owned()));
    }
    variables.push(("NODE_OPTIONS", node));
    variables.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}
