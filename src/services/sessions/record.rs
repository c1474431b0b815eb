//! What a session is, apart from its files and its cell. For a session on disk, that is kept in the state folder.
//!
//! `sessions/ID.json` is a session. `sessions/ID.unfinished` marks a disk that is being made or removed, so after a crash
//! that disk is removed. A disk with neither file is left alone.

use super::request::{BetweenRuns, Labels, OnIdle, SandboxSettings};
use crate::disk::DiskKind;
use crate::job::{ChosenEnvironment, Destination, Job, Limits, Login, Problem};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

const FOLDER: &str = "sessions";
/// The version of the record, and of how a session's folders lie on its disk.
pub const FORMAT: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub struct SessionRecord {
    pub version: u32,
    pub id: String,
    pub tenant: String,
    pub user: Option<String>,
    /// The handle by which tools know it.
    pub name: Option<String>,
    /// The default for its runs.
    pub language: String,
    pub env: BTreeMap<String, String>,
    pub limits: Limits,
    pub policy: String,
    pub network: Vec<Destination>,
    /// `cordon env` reads this too, so as not to delete the build.
    pub environment: Option<ChosenEnvironment>,
    #[serde(default)]
    pub volumes: Vec<String>,
    #[serde(default)]
    pub login: Login,
    /// `None` if its files are in memory.
    pub disk: Option<DiskKind>,
    pub between_runs: BetweenRuns,
    pub idle_ms: u64,
    pub on_idle: OnIdle,
    /// What its deadline was last set with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lifetime_ms: Option<u64>,
    /// A pause clears it, and a restart of the daemon does not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deadline_at: Option<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub on_deadline: Option<OnIdle>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_paused_ms: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sandbox: Option<SandboxSettings>,
    pub labels: Labels,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub contexts: Vec<MadeContext>,
    /// Signs links to its ports.
    pub secret: String,
    /// Times are in milliseconds since 1970.
    pub created_at: i64,
    pub paused_at: Option<i64>,
    /// Its tenant is suspended, so it does not expire.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_held: bool,
}

/// A context that a request made, as opposed to one that a run only named.
#[derive(Clone, Serialize, Deserialize)]
pub struct MadeContext {
    pub name: String,
    pub language: String,
    /// `None` for the work folder.
    pub cwd: Option<String>,
}

impl SessionRecord {
    /// With no code and no files.
    pub fn job(&self) -> Job {
        Job {
            env: self.env.clone(),
            policy: self.policy.clone(),
            network: self.network.clone(),
            environment: self.environment.clone(),
            volumes: self.volumes.clone(),
            login: self.login,
            ..Job::new(&self.language, "", self.limits)
        }
    }
}

pub fn now_ms() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

#[derive(Clone)]
pub struct Records {
    state_dir: PathBuf,
}

/// What the last daemon left.
#[derive(Default)]
pub struct Found {
    pub sessions: Vec<SessionRecord>,
    /// The names of disks to remove.
    pub unfinished: Vec<String>,
}

impl Records {
    pub fn new(state_dir: &Path) -> Self {
        Self { state_dir: state_dir.to_owned() }
    }

    pub fn state_dir(&self) -> &Path {
        &self.state_dir
    }

    /// A record that cannot be read is logged, and neither it nor its disk is touched.
    pub fn load(&self) -> Result<Found> {
        let mut found = Found::default();
        let entries = match fs::read_dir(self.folder()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(found),
            other => other.with_context(|| format!("cannot read {FOLDER} in the state folder"))?,
        };
        for entry in entries {
            let path = entry?.path();
            let id = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            match path.extension().and_then(|ending| ending.to_str()) {
                Some("json") => match read(&path, &id) {
                    Ok(record) => found.sessions.push(record),
                    Err(error) => tracing::error!(
                        session = id,
                        "cannot read {}, so that session is not served, and its files are kept: {error:#}",
                        path.display()
                    ),
                },
                // A session's first record replaces its mark, so one that has both is whole.
                Some("unfinished") if !path.with_extension("json").exists() => found.unfinished.push(id),
                Some("unfinished" | "new") => fs::remove_file(path)?,
                _ => {}
            }
        }
        Ok(found)
    }

    /// Call it before making a disk, or removing one. It takes the place of the session's record.
    pub async fn mark_unfinished(&self, id: &str) -> Result<(), Problem> {
        let (folder, record, mark) = (self.folder(), self.path(id, "json"), self.path(id, "unfinished"));
        blocking(move || {
            fs::create_dir_all(&folder)?;
            match fs::rename(record, &mark) {
                Err(error) if error.kind() == ErrorKind::NotFound => File::create(mark).map(drop),
                other => other,
            }
        })
        .await
    }

    pub async fn clear_mark(&self, id: &str) -> Result<(), Problem> {
        let mark = self.path(id, "unfinished");
        blocking(move || fs::remove_file(mark)).await
    }

    /// Replaces the session's record whole.
    pub async fn save(&self, record: &SessionRecord) -> Result<(), Problem> {
        let text = serde_json::to_vec(record).map_err(Problem::fault)?;
        let [new, path, mark] = ["new", "json", "unfinished"].map(|ending| self.path(&record.id, ending));
        blocking(move || {
            let mut file = File::create(&new)?;
            file.write_all(&text)?;
            file.sync_data()?;
            fs::rename(new, path)?;
            // Only a new session has one.
            let _ = fs::remove_file(mark);
            Ok(())
        })
        .await
    }

    fn folder(&self) -> PathBuf {
        self.state_dir.join(FOLDER)
    }

    fn path(&self, id: &str, ending: &str) -> PathBuf {
        self.folder().join(format!("{id}.{ending}"))
    }
}

fn read(path: &Path, id: &str) -> Result<SessionRecord> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let text = fs::read(path)?;
    let Versioned { version } = serde_json::from_slice(&text)?;
    ensure!(version == FORMAT, "it has format {version}, and this cordon reads {FORMAT}; upgrade cordon");
    let record: SessionRecord = serde_json::from_slice(&text)?;
    ensure!(record.id == id, "its file has another session's name");
    Ok(record)
}

async fn blocking(work: impl FnOnce() -> io::Result<()> + Send + 'static) -> Result<(), Problem> {
    match tokio::task::spawn_blocking(work).await.map_err(Problem::fault)? {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == ErrorKind::StorageFull => Err(super::disks::host_is_full()),
        Err(error) => Err(Problem::fault(format_args!("cannot write the session's record: {error}"))),
    }
}
