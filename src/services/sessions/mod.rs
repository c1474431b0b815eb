//! Sessions: workspaces whose files, variables and processes last between requests.
//!
//! A session outlasts its cells. It gets one when it is opened, and another at the next request after a pause or a loss.

mod address;
mod awake;
mod budget;
mod changes;
mod contexts;
mod deadline;
mod directory;
mod disks;
mod files;
mod forwarding;
mod history;
mod keeper;
mod life;
mod links;
mod listing;
mod login_shell;
mod memory;
mod metrics;
mod named;
mod open;
mod opening;
mod overview;
mod presets;
mod processes;
mod proxy;
mod record;
mod request;
mod run;
mod sandboxes;
mod service;
mod suspension;
mod tokens;
mod transfer;
mod tree;
mod tunnel;
mod usage;

pub use budget::Budget as SessionBudget;
pub use contexts::{ContextRequest, ContextView};
pub use directory::DirectoryEntry;
pub use forwarding::OtherDaemon;
pub use history::Sample;
pub use links::{Link, LinkRequest};
pub use listing::{SessionFilter, SessionPage};
pub use named::Scope;
pub use open::{OpenSession, SessionView, as_date};
pub use presets::{disk_ceiling_mb, longest_idle_ms, workspace_policy};
pub use processes::{ProcessEvent, ProcessRequest, ProcessView, Tunnel};
pub use record::Records;
pub use request::{
    BetweenRuns, ForkRequest, Labels, OnIdle, SandboxSettings, SessionChange, SessionRequest, Storage,
};
pub use run::{SessionCode, USUAL_CONTEXT};
pub use sandboxes::SandboxView;
pub use service::Sessions;
pub use transfer::{Chunks, Download, Upload};
pub use tree::SessionPath;
