//! Cuts text down to a number of tokens, keeping its head and its tail.

use crate::budget::count_tokens;
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::cpu_pool;

/// Bounds the work of counting, and the length of text that other vocabularies would count higher.
const MOST_BYTES_PER_TOKEN: usize = 4;

/// Where the head ends and the tail starts.
#[derive(Clone, Copy)]
pub struct Cut {
    head_end: usize,
    tail_start: usize,
}

impl Cut {
    /// `None` if the text fits in one of the caller's answers.
    pub async fn find(caller: &Caller, text: &str) -> Result<Option<Self>, Problem> {
        let tokens = caller.config.workspace.output_tokens;
        // No token is shorter than a byte.
        if text.len() <= tokens {
            return Ok(None);
        }
        let most_bytes = most_bytes(caller);
        let whole = if text.len() <= most_bytes { Some(text.to_owned()) } else { None };
        let head = text[..floor_char_boundary(text, most_bytes / 2)].to_owned();
        let tail = text[ceil_char_boundary(text, text.len().saturating_sub(most_bytes / 2))..].to_owned();
        let length = text.len();
        let work = move || {
            if whole.is_some_and(|whole| count_tokens(&whole) <= tokens) {
                return None;
            }
            let head_end = start_within(&head, tokens / 2).len();
            let tail_start = length - end_within(&tail, tokens / 2).len();
            if head_end < tail_start { Some(Self { head_end, tail_start }) } else { None }
        };
        cpu_pool::compute(caller.tenant.name(), most_bytes, work).await
    }

    /// The first and the last line of which something is left out. `text` stands for the lines `first` to `last`,
    /// though it may already lack some of those in the middle.
    pub fn lines_left_out(self, text: &str, first: u64, last: u64) -> (u64, u64) {
        let before = text[..self.head_end].matches('\n').count() as u64;
        let mut after = text[self.tail_start..].lines().count() as u64;
        if !text[..self.tail_start].ends_with('\n') {
            after = after.saturating_sub(1);
        }
        (first + before, last.saturating_sub(after).max(first + before))
    }

    pub fn apply(self, text: &str, note: &str) -> String {
        let (head, tail) = (&text[..self.head_end], &text[self.tail_start..]);
        format!("{}\n[{note}]\n{tail}", head.strip_suffix('\n').unwrap_or(head))
    }
}

/// No longer text fits in one of the caller's answers.
pub fn most_bytes(caller: &Caller) -> usize {
    caller.config.workspace.output_tokens * MOST_BYTES_PER_TOKEN
}

/// The length to try next for `text`, if it has more than `tokens`.
fn shorter_length(text: &str, tokens: usize) -> Option<usize> {
    let count = count_tokens(text);
    if count > tokens { Some(text.len() * tokens / count * 49 / 50) } else { None }
}

/// It ends with a whole line, unless that would cost half of it.
fn start_within(mut text: &str, tokens: usize) -> &str {
    while let Some(length) = shorter_length(text, tokens) {
        text = &text[..floor_char_boundary(text, length)];
    }
    match text.rfind('\n') {
        Some(end) if end > text.len() / 2 => &text[..=end],
        _ => text,
    }
}

/// It starts with a whole line, unless that would cost half of it.
fn end_within(mut text: &str, tokens: usize) -> &str {
    while let Some(length) = shorter_length(text, tokens) {
        text = &text[ceil_char_boundary(text, text.len() - length)..];
    }
    match text.find('\n') {
        Some(end) if end < text.len() / 2 => &text[end + 1..],
        _ => text,
    }
}

/// As the method of `str` in Rust 1.91.
fn floor_char_boundary(text: &str, index: usize) -> usize {
    (0..=index.min(text.len())).rfind(|index| text.is_char_boundary(*index)).unwrap_or(0)
}

fn ceil_char_boundary(text: &str, index: usize) -> usize {
    (index..text.len()).find(|index| text.is_char_boundary(*index)).unwrap_or(text.len())
}
