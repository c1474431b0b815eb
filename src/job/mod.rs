//! What a job is and how it ended: plain types that every other module shares.

mod environment;
mod grading;
mod limits;
mod login;
mod network;
mod path;
mod problem;
mod random;
mod request;
mod result;
mod text;

pub use environment::ChosenEnvironment;
pub use grading::{Checked, CheckerRequest, Compare, Verdict};
pub use limits::{LimitChoices, Limits, host_cores};
pub use login::{Login, USER_HOME};
pub use network::{Destination, Host, Network, NetworkChoice, Visit};
pub use path::WorkPath;
pub use problem::{Code, Problem, ProblemCause};
pub use random::{new_key, random_hex};
pub use request::{
    DEFAULT_POLICY, FileRequest, InputFile, Job, MAX_FILES, RetryChoice, ReturnFiles, RunRequest, check_user,
    decode_base64, text_or_base64,
};
pub use result::{
    Compiled, Denied, Displayed, Image, Isolation, JobResult, OutputFile, RunError, SessionRun, Start,
    Status, Usage,
};
pub use text::{name_of, quoted};
pub use wire::MIB;

/// The settings of every property test: the same cases on each run.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
