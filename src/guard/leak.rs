//! Finds passages of a system prompt in other text, whatever their case, spacing and punctuation.

use super::fold::{Fold, Span};
use super::words::Map;

/// How long a passage must be to count as a leak, after folding: about eight English words, or twelve Chinese
/// characters.
const PASSAGE_BYTES: usize = 36;
/// A shorter prompt would be found by chance.
const MIN_PROMPT_BYTES: usize = 12;

pub struct Passages<'a> {
    known: Map<&'a [u8], ()>,
    width: usize,
}

impl<'a> Passages<'a> {
    /// `letters` is the prompt after [`Fold::Letters`].
    pub fn of(letters: &'a str) -> Self {
        let width = letters.len().clamp(MIN_PROMPT_BYTES, PASSAGE_BYTES);
        Self { known: letters.as_bytes().windows(width).map(|passage| (passage, ())).collect(), width }
    }

    pub fn find(&self, text: &str) -> Vec<Span> {
        let mut spans: Vec<Span> = Vec::new();
        if self.known.is_empty() {
            return spans;
        }
        let letters = Fold::Letters.text(text);
        for (start, passage) in letters.as_bytes().windows(self.width).enumerate() {
            if !self.known.contains_key(passage) {
                continue;
            }
            match spans.last_mut() {
                Some(last) if start <= last.end => last.end = start + self.width,
                _ => spans.push(start..start + self.width),
            }
        }
        Fold::Letters.restore(text, spans.iter_mut());
        spans
    }
}
