//! The tools `read_file`, `write_file` and `edit_file`. A path means what it does to code in the session.

use super::reply::{MAX_IMAGE_BYTES, Reply, image_type};
use super::session::Workspace;
use super::settings;
use super::shorten::{Cut, most_bytes};
use crate::agent::KeptOutput;
use crate::document::to_utf8;
use crate::job::{Code, MIB};
use crate::services::tools::call::{CallError, ToolCall};
use crate::tools::{Failure, ToolErrorKind, WorkspaceTool};
use futures_util::TryStreamExt;

/// The most of a file that is held in memory: one that is edited, or converted from UTF-16.
const MAX_WHOLE_BYTES: u64 = 10 * MIB;
/// The most that is read to find a range of lines. A file with holes can be far larger than the disk.
const MAX_SCANNED_BYTES: u64 = 256 * MIB;
/// A file's kind is judged by this much of its start.
const SAMPLE_BYTES: usize = 8192;

fn invalid(message: impl Into<String>) -> CallError {
    Failure::new(ToolErrorKind::InvalidArguments, message).into()
}

fn too_large(message: impl Into<String>) -> CallError {
    Failure::new(ToolErrorKind::TooLarge, message).into()
}

impl Workspace {
    pub async fn use_file(&self, which: WorkspaceTool) -> Result<Reply, CallError> {
        let path = match self.argument("path") {
            absolute if absolute.starts_with('/') => absolute.to_owned(),
            home if home.starts_with("~/") => {
                return Err(invalid("`~` is not expanded here; write the path in full."));
            }
            relative => format!(
                "{}/{}",
                settings::working_folder(&self.call.caller),
                relative.trim_start_matches("./")
            ),
        };
        // Models make calls in parallel, and two edits of one file must not overlap.
        let turn = self.open.take_turn().await;
        let workspace = self.clone();
        self.submit(async move {
            let _turn = turn;
            let outcome = match which {
                WorkspaceTool::WriteFile => workspace.write_file(&path).await,
                WorkspaceTool::EditFile => workspace.edit_file(&path).await,
                _ => workspace.read_file(&path).await,
            };
            match outcome {
                // Such as a read-only folder, which another path would cure.
                Err(CallError::Refused(problem))
                    if matches!(problem.code, Code::Forbidden | Code::Conflict) =>
                {
                    Err(invalid(problem.detail))
                }
                other => other,
            }
        })
        .await
    }

    async fn write_file(&self, path: &str) -> Result<Reply, CallError> {
        let content = self.argument("content");
        self.write(path, content.into()).await?;
        Ok(Reply::saying(format!("Wrote {} bytes to {path}", content.len())))
    }

    async fn edit_file(&self, path: &str) -> Result<Reply, CallError> {
        let Some(content) = self.read(path, MAX_WHOLE_BYTES).await? else {
            return Err(too_large(format!("{path} is larger than 10 MiB; change it with code.")));
        };
        let text = match String::from_utf8(content) {
            Ok(text) if !text.contains('\0') => text,
            _ => {
                return Err(invalid(format!(
                    "{path} is not UTF-8 text; convert it first, or change it with code."
                )));
            }
        };
        let (mut old, mut new) = (self.argument("old").to_owned(), self.argument("new").to_owned());
        // Models write LF, whatever the file has.
        let is_all_crlf = text.contains("\r\n") && text.matches("\r\n").count() == text.matches('\n').count();
        if is_all_crlf || (text.contains("\r\n") && !text.contains(&old)) {
            [old, new] = [old, new].map(|part| part.replace("\r\n", "\n").replace('\n', "\r\n"));
        }
        let Some(start) = text.find(&old) else {
            return Err(invalid(format!(
                "`old` was not found in {path}. Read the file, and copy the text exactly, with its indentation."
            )));
        };
        let count = text.matches(&old).count();
        if count > 1 && self.call.arguments["all"] != true {
            return Err(invalid(format!(
                "`old` occurs {count} times in {path}. Add the lines around the one to change, or set `all`."
            )));
        }
        if (text.len() - count * old.len()) as u64 + count as u64 * new.len() as u64 > MAX_WHOLE_BYTES {
            return Err(too_large(format!("{path} would be larger than 10 MiB; change it with code.")));
        }
        self.write(path, text.replace(&old, &new).into_bytes()).await?;
        let line = text[..start].matches('\n').count() + 1;
        Ok(Reply::saying(match count {
            1 => format!("Edited {path} at line {line}"),
            _ => format!("Edited {path} in {count} places, from line {line}"),
        }))
    }

    async fn read_file(&self, path: &str) -> Result<Reply, CallError> {
        let ToolCall { sessions, caller, arguments, .. } = &*self.call;
        let first = arguments["start_line"].as_u64().unwrap_or(1);
        let last = arguments["end_line"].as_u64().unwrap_or(u64::MAX);
        if last < first {
            return Err(invalid("`end_line` is before `start_line`."));
        }
        let mut file = sessions.read_file(caller, &self.open, path).await?;
        let mut start = Vec::new();
        while start.len() < SAMPLE_BYTES
            && let Some(chunk) = file.chunks.try_next().await?
        {
            start.extend_from_slice(&chunk);
        }
        if image_type(&start).is_some() {
            return self.read_picture(path).await;
        }
        // With this much at each end, the join between them is always in the part that is cut.
        let mut range = LineRange::new(first, last, 2 * most_bytes(caller));
        let has_utf16_mark = matches!(start[..], [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..]);
        if has_utf16_mark || start[..start.len().min(SAMPLE_BYTES)].contains(&0) {
            let content = self.read(path, MAX_WHOLE_BYTES).await?;
            match content.as_deref().map(to_utf8) {
                Some(Ok(text)) if !text.contains(&0) => range.push(&text),
                _ => {
                    return Err(invalid(format!(
                        "{path} is neither text nor a picture; examine it with code."
                    )));
                }
            }
        } else {
            range.push(start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&start));
            while !range.is_past_end()
                && let Some(chunk) = file.chunks.try_next().await?
            {
                range.push(&chunk);
                if range.scanned_bytes > MAX_SCANNED_BYTES {
                    return Err(too_large(format!(
                        "{path} is too large; give an early `end_line`, or use code."
                    )));
                }
            }
        }
        self.show_lines(path, &range).await
    }

    async fn read_picture(&self, path: &str) -> Result<Reply, CallError> {
        let Some(content) = self.read(path, MAX_IMAGE_BYTES).await? else {
            return Err(too_large(format!(
                "{path} is larger than 3.9 MB; save a smaller copy, and read that."
            )));
        };
        let mut reply = Reply::default();
        reply.add_image(&content);
        Ok(reply)
    }

    async fn show_lines(&self, path: &str, range: &LineRange) -> Result<Reply, CallError> {
        let (first, last) = (range.first, range.last.min(range.lines_seen));
        let mut reply = Reply::default();
        if last < first {
            reply.notes.push(match range.lines_seen {
                0 => "The file is empty".to_owned(),
                lines => format!("The file ends at line {lines}"),
            });
            return Ok(reply);
        }
        reply.text = String::from_utf8_lossy(&range.kept.kept()).into_owned();
        if let Some(cut) = Cut::find(&self.call.caller, &reply.text).await? {
            let (from, to) = cut.lines_left_out(&reply.text, first, last);
            let note = if from == to {
                format!("Cut here: line {from} of {path} is too long to show; use code to see all of it.")
            } else {
                format!(
                    "Cut here: lines {from} to {to} of {path}. Give `start_line` and `end_line` to read them."
                )
            };
            reply.text = cut.apply(&reply.text, &note);
        }
        if reply.text.contains(char::REPLACEMENT_CHARACTER) {
            reply.notes.push("Bytes that are not UTF-8 are shown as \u{fffd}".to_owned());
        }
        if range.is_past_end() {
            reply.notes.push(format!("Lines {first} to {last}; the file goes on"));
        } else if first > 1 {
            reply.notes.push(format!("Lines {first} to {last}, the end of the file"));
        }
        Ok(reply)
    }
}

/// Takes a file piece by piece, and keeps the two ends of a range of its lines.
struct LineRange {
    first: u64,
    last: u64,
    lines_seen: u64,
    is_within_line: bool,
    scanned_bytes: u64,
    kept: KeptOutput,
}

impl LineRange {
    fn new(first: u64, last: u64, most_bytes: usize) -> Self {
        let kept = KeptOutput::new(most_bytes as u64);
        Self { first, last, lines_seen: 0, is_within_line: false, scanned_bytes: 0, kept }
    }

    fn push(&mut self, bytes: &[u8]) {
        self.scanned_bytes += bytes.len() as u64;
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            if !self.is_within_line {
                self.lines_seen += 1;
            }
            self.is_within_line = !piece.ends_with(b"\n");
            if (self.first..=self.last).contains(&self.lines_seen) {
                self.kept.push(piece);
            }
        }
    }

    fn is_past_end(&self) -> bool {
        self.lines_seen > self.last
    }
}
