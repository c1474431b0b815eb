//! Output that is too long for an answer. It is saved in the workspace, where the model can search it.

use super::session::Workspace;
use super::settings;
use super::shorten::Cut;
use crate::job::{MIB, Problem, random_hex};
use crate::services::sessions::SessionPath;
use crate::services::tools::call::ToolCall;

const FOLDER: &str = "/tmp/cordon-output";
/// Under a policy that allows no child processes, only the work folder can be written from outside.
const FALLBACK_FOLDER: &str = "/work/.cordon-output";
/// Saved output may take up one part in this many of the workspace's disk, before the oldest is removed.
const PARTS_OF_DISK: u64 = 8;

impl Workspace {
    /// `output` itself if it fits, or else its head and tail around a note. `has_gap` says that the middle of a stream
    /// was dropped as the program ran.
    pub async fn fit_output(&self, output: String, has_gap: bool) -> Result<String, Problem> {
        let Some(cut) = Cut::find(&self.call.caller, &output).await? else { return Ok(output) };
        let lines = output.lines().count() as u64;
        let (first, last) = cut.lines_left_out(&output, 1, lines);
        let saved = match self.save(&output).await {
            Some(path) if has_gap => {
                format!(
                    "The output was too long to save whole: {path} has its start and its end, with a gap marked."
                )
            }
            Some(path) => format!("The whole output is in {path}"),
            None => "The output could not be saved; the disk may be full.".to_owned(),
        };
        Ok(cut.apply(&output, &format!("Cut here: lines {first} to {last} of {lines}. {saved}")))
    }

    async fn save(&self, output: &str) -> Option<String> {
        // If the folder cannot be listed, there is nothing in it to remove.
        let _ = self.remove_oldest(output.len() as u64).await;
        let name = random_hex(4);
        for folder in [FOLDER, FALLBACK_FOLDER] {
            let path = format!("{folder}/{name}.txt");
            if self.write(&path, output.into()).await.is_ok() {
                return Some(path);
            }
        }
        None
    }

    async fn remove_oldest(&self, new_bytes: u64) -> Result<(), Problem> {
        let ToolCall { sessions, caller, .. } = &*self.call;
        let mut saved =
            sessions.list_folder(caller, &self.open, SessionPath::new("path", FOLDER)?, 1).await?.entries;
        saved.sort_by(|a, b| b.modified.cmp(&a.modified));
        let most_bytes = settings::limits(caller).disk_mb * MIB / PARTS_OF_DISK;
        let mut bytes = new_bytes;
        for entry in saved {
            bytes = bytes.saturating_add(entry.size);
            if bytes > most_bytes {
                let name = entry.path.rsplit('/').next().unwrap_or_default();
                sessions
                    .remove(caller, &self.open, SessionPath::new("path", &format!("{FOLDER}/{name}"))?, false)
                    .await?;
            }
        }
        Ok(())
    }
}
