//! What a cell's PID 1 does once it has built the cell and given up its rights: it saves the job's files, reaps,
//! collects and reports. Nothing here has any privilege.

mod collect;
mod files;
mod serve;
mod session;
mod size_files;
mod size_folder;
mod snapshot;
mod workspace;

pub use files::{Done, FileOperation, FileReply, FileRequest, ListedFile, StartOptions};
pub use serve::serve;
pub use size_files::{Processor, sys_entries};
