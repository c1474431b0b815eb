//! What the supervisor and its one client (the gateway, or `cordon run`) say to each other.

use crate::cell::{DiskUsage, Exit, Failure, Features, FileOperation};
use crate::document::Document;
use crate::job::{Denied, Isolation, Limits, Status};
use crate::runtime::{Preloads, Runtimes};
use crate::sys::channel::{Channel, memory_file};
use anyhow::Context;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::Duration;

/// The supervisor's first message: why it cannot start, or else the [`Settings`] in a memory file and then
/// the listening sockets.
pub type Greeting = Result<(), String>;

/// From the client, which the supervisor does not trust. The client numbers its jobs.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Request {
    /// With the job's archive, and an empty file for what it makes. Both go to the cell unread.
    Run {
        job: u64,
        policy: String,
        limits: Limits,
        warm: Option<WarmChoice>,
        features: Features,
    },
    /// For a job that is running.
    Step {
        job: u64,
        step: Step,
    },
    /// Fill a pool ahead of its jobs. With `pinned`, it never empties.
    Prepare {
        warm: WarmChoice,
        policy: String,
        limits: Limits,
        pinned: bool,
    },
    /// Numbered like a job.
    Pools {
        job: u64,
    },
    Stop {
        job: u64,
    },
    /// The gateway is confined and accepts connections, or has finished a reload.
    Ready,
    Pong,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Step {
    Measure,
    /// The rest are for sessions.
    Begin {
        timeout_ms: u64,
        cpu_ms: Option<u64>,
        /// At most the session's own limit.
        memory_mb: u64,
    },
    Interrupt,
    /// With an empty file for what the run changed.
    Finish,
    /// With the path in a memory file, which goes to the cell unread.
    File(FileOperation),
}

/// The warm start that a job can have. The supervisor starts it cold if that is not to be had.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WarmChoice {
    pub runtime: String,
    pub preloads: Preloads,
    pub tenant: String,
}

#[derive(Serialize, Deserialize)]
pub struct PoolStatus {
    pub language: String,
    /// Empty where the cells serve any tenant.
    pub tenant: String,
    pub preloads: Preloads,
    pub policy: String,
    pub ready: usize,
    pub target: usize,
}

/// From the supervisor. Each job gets exactly one `Ended`, `Failed` or `Early`.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    /// With the far ends of the job's stdin, stdout and stderr.
    Started {
        job: u64,
        isolation: Isolation,
    },
    Ended {
        job: u64,
        outcome: Outcome,
    },
    Failed {
        job: u64,
        failure: Failure,
    },
    /// With new [`Settings`] in a memory file, or nothing if the configuration was refused.
    Reload,
    /// The job can only be a fork, and its template is still starting. Ask again.
    Early {
        job: u64,
    },
    /// What a running job has used so far.
    Measured {
        job: u64,
        outcome: Outcome,
    },
    /// A session's run is over, and the session goes on.
    Finished {
        job: u64,
        outcome: Outcome,
    },
    /// With the file, if one was opened.
    File {
        job: u64,
        errno: Option<i32>,
        disk: DiskUsage,
    },
    Ping,
    /// A template is ready, with these top-level modules, between spaces.
    Preloaded {
        runtime: String,
        preloads: Preloads,
        modules: String,
    },
    /// With each [`PoolStatus`] in a memory file.
    Pools {
        job: u64,
    },
    /// Stop admitting, answer what is under way, and exit.
    Drain,
}

/// The kernel's evidence on a job.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// `None` if the job never started.
    pub exit: Option<Exit>,
    /// Why the sandbox ended the job, if it did.
    pub cause: Option<Status>,
    /// For a policy violation, what the job did.
    pub violation: Option<String>,
    pub ran_out_of_processes: bool,
    pub disk: DiskUsage,
    pub wall: Duration,
    pub cpu: Option<Duration>,
    /// How long it was ready to run and had no core.
    pub cpu_wait: Option<Duration>,
    /// It waited for a core for longer than a timeout can be extended.
    pub starved: bool,
    pub memory_peak_bytes: Option<u64>,
    /// After a session's run: what its cgroup holds that the kernel could not reclaim.
    pub memory_held_bytes: Option<u64>,
    pub denied: Vec<Denied>,
    pub files_truncated: bool,
    /// When learning: each allowed call's number, with the clause that allowed it.
    pub calls_made: Vec<(u32, Option<usize>)>,
}

/// What the supervisor loaded, so that its client needs no access to the operator's files.
#[derive(Clone, Serialize, Deserialize)]
pub struct Settings {
    pub ceilings: Limits,
    pub config: Document,
    pub runtimes: Runtimes,
    pub policies: Vec<String>,
    /// Those under which only a template's fork can run.
    pub fork_only: Vec<String>,
    /// Those under which a program in the work folder can be started.
    pub execute_work: Vec<String>,
    pub isolation: Isolation,
    /// What the host, or the daemon's own cgroup, has.
    pub memory_mb: u64,
    /// How many cells jobs and sessions can have at once, beside those that wait in pools.
    pub most_cells: u64,
    pub gateway: Option<GatewaySettings>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct GatewaySettings {
    pub state_dir: PathBuf,
    /// The uid and gid to take, under a root daemon.
    pub user: Option<(u32, u32)>,
    pub api_key: Option<String>,
    pub tls: Option<crate::config::Pem>,
    pub attached: crate::config::Attached,
    /// The tenant to serve MCP to. The one socket is then stdin.
    pub stdio: Option<String>,
    /// The listening sockets outlast the daemon.
    pub activated: bool,
    /// The addresses of its TCP listeners.
    pub addresses: Vec<std::net::SocketAddr>,
}

/// Puts a value that is too large for a message in a memory file.
pub fn pack(value: &impl Serialize) -> io::Result<OwnedFd> {
    let mut file = memory_file()?;
    file.write_all(&serde_json::to_vec(value)?)?;
    file.rewind()?;
    Ok(file.into())
}

/// Waits for the [`Greeting`], and gives the settings and the listening sockets.
pub fn read_greeting(channel: &Channel) -> anyhow::Result<(Settings, Vec<OwnedFd>)> {
    let (greeting, fds) = channel.receive::<Greeting>().context("the supervisor died")?;
    greeting.map_err(anyhow::Error::msg)?;
    let mut fds = fds.into_iter();
    Ok((unpack(fds.next().context("the supervisor sent no settings")?)?, fds.collect()))
}

pub fn unpack<T: DeserializeOwned>(file: OwnedFd) -> io::Result<T> {
    let mut bytes = Vec::new();
    File::from(file).read_to_end(&mut bytes)?;
    Ok(serde_json::from_slice(&bytes)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use serde_json::{Value, json};

    fn pointers(value: &Value, here: String) -> Vec<String> {
        let members = value.as_object().into_iter().flatten();
        members
            .flat_map(|(name, member)| pointers(member, format!("{here}/{name}")))
            .chain([here.clone()])
            .collect()
    }

    proptest! {
        #![proptest_config(crate::job::seeded())]
        /// A real message with one value replaced, and sometimes one byte too.
        #[test]
        fn a_mangled_request_is_refused_or_has_limits_that_are_safe_to_use(
            place in any::<prop::sample::Index>(),
            stranger in prop_oneof![
                any::<u64>().prop_map(Value::from), any::<f64>().prop_map(Value::from), (-2..3).prop_map(Value::from),
                ".{0,40}".prop_map(Value::from), Just(Value::Null), Just(json!([[{}]])), Just(json!("x".repeat(1 << 17))),
            ],
            damage in prop::option::of(any::<(prop::sample::Index, u8)>()),
        ) {
            let warm = Some(WarmChoice { runtime: "python".into(), preloads: Default::default(), tenant: "a".into() });
            let mut message = json!(Request::Run { job: 1, policy: "default".into(), limits: Limits::DEFAULT, warm, features: Default::default() });
            let pointer = place.get(&pointers(&message, String::new())).clone();
            *message.pointer_mut(&pointer).unwrap() = stranger;
            let mut bytes = message.to_string().into_bytes();
            if let Some((at, byte)) = damage {
                *at.get_mut(&mut bytes) = byte;
            }
            let (ours, theirs) = Channel::pair().unwrap();
            nix::unistd::write(&ours, &bytes).unwrap();
            match theirs.receive::<Request>() {
                Ok((Request::Run { limits, .. }, _)) if limits.check(&Limits::GREATEST).is_ok() => {
                    prop_assert!(limits.memory_mb.max(limits.disk_mb).checked_mul(crate::job::MIB).is_some());
                    prop_assert!(limits.timeout_ms > 0 && limits.processes > 0 && limits.cpu_percent > 0);
                }
                Ok(_) => {}
                Err(error) => prop_assert_eq!(error.kind(), io::ErrorKind::InvalidData),
            }
            // Whatever that was, the next message is read whole.
            ours.send(&Request::Pong, &[]).unwrap();
            prop_assert!(matches!(theirs.receive(), Ok((Request::Pong, _))));
        }
    }
}
