//! An answer for a model: text, then notes in square brackets, then images.

use crate::job::MIB;
use base64::{Engine, engine::general_purpose::STANDARD};
use regex::Regex;
use serde_json::{Value, json};
use std::sync::LazyLock;

const MOST_IMAGES: usize = 20;
/// Some model APIs refuse a whole request for one image of more than 5 MiB in base64.
pub const MAX_IMAGE_BYTES: u64 = 5 * MIB / 4 * 3;

#[derive(Default)]
pub struct Reply {
    pub text: String,
    pub notes: Vec<String>,
    /// Media types, and contents in base64.
    images: Vec<(&'static str, String)>,
    images_left_out: usize,
}

impl Reply {
    pub fn saying(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    pub fn has_images(&self) -> bool {
        !self.images.is_empty()
    }

    /// One that is there already is not added again.
    pub fn add_image(&mut self, content: &[u8]) {
        let base64 = STANDARD.encode(content);
        if self.images.iter().any(|(_, added)| *added == base64) {
            return;
        }
        match image_type(content) {
            Some(media_type)
                if content.len() as u64 <= MAX_IMAGE_BYTES && self.images.len() < MOST_IMAGES =>
            {
                self.images.push((media_type, base64));
            }
            _ => self.images_left_out += 1,
        }
    }

    pub fn into_result(mut self) -> Value {
        if self.images_left_out > 0 {
            self.notes.push(format!(
                "Images not shown: {}. An answer holds {MOST_IMAGES}, each a PNG, JPEG, GIF or WebP of up to 3.9 MB.",
                self.images_left_out
            ));
        }
        let mut text = self.text;
        if text.trim().is_empty() {
            text = match self.images.len() {
                0 if self.notes.is_empty() => "[No output]".to_owned(),
                0 => String::new(),
                1 => "[1 image]".to_owned(),
                count => format!("[{count} images]"),
            };
        }
        for note in &self.notes {
            append_line(&mut text, &format!("[{note}]"));
        }
        let mut result = json!({ "text": text });
        if !self.images.is_empty() {
            let images = self.images.into_iter();
            result["images"] =
                images.map(|(mime, base64)| json!({ "mime": mime, "content_base64": base64 })).collect();
        }
        result
    }
}

/// Appends `more` so that it starts a line.
pub fn append_line(text: &mut String, more: &str) {
    if !text.is_empty() && !text.ends_with('\n') && !more.is_empty() {
        text.push('\n');
    }
    text.push_str(more);
}

/// The media type of a picture that models take, from its first bytes.
pub fn image_type(content: &[u8]) -> Option<&'static str> {
    match content {
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        [0xFF, 0xD8, 0xFF, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => Some("image/webp"),
        _ => None,
    }
}

/// One of the API's messages, without its advice on settings and sessions, which a model cannot change.
pub fn without_settings(message: &str) -> String {
    static ADVICE: LazyLock<Regex> = LazyLock::new(|| {
        let clauses = [
            r",? or raise limits\.\w+",
            r", or delete other sessions",
            r", or open one with more",
            r"; delete one, or (wait for one to expire|give a lower limits\.disk_mb)",
        ];
        Regex::new(&clauses.join("|")).expect("the built-in pattern is valid")
    });
    ADVICE
        .replace_all(message, "")
        .replace("The job", "The call")
        .replace("limits.disk_mb of", "disk of")
        .replace("limits.processes", "the number of processes")
}
