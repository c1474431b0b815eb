//! Text that a model can read and a person cannot: base64, and Unicode's invisible copy of ASCII.

use super::fold::Span;
use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

const SHORTEST_BASE64: usize = 20;
const TAGS: std::ops::RangeInclusive<char> = '\u{E0020}'..='\u{E007E}';
const LENIENT: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Default)]
pub struct Hidden {
    /// Every piece, decoded, as a sentence of its own.
    pub text: String,
    /// Where each starts in `text`, and its span in the original.
    pieces: Vec<(usize, Span)>,
}

impl Hidden {
    pub fn of(original: &str) -> Self {
        let mut hidden = Self::default();
        hidden.add_base64(original);
        hidden.add_tag_characters(original);
        hidden
    }

    /// Decodes each long run of base64 that gives valid UTF-8.
    fn add_base64(&mut self, original: &str) {
        let bytes = original.as_bytes();
        let mut start = 0;
        let is_digit = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/');
        while let Some(window) = bytes.get(start..start + SHORTEST_BASE64) {
            // Looking from the window's end skips most of ordinary text.
            if let Some(other) = window.iter().rposition(|byte| !is_digit(byte)) {
                start += other + 1;
                continue;
            }
            let end = start + bytes[start..].iter().take_while(|byte| is_digit(byte)).count();
            if let Some(text) =
                LENIENT.decode(&bytes[start..end]).ok().and_then(|bytes| String::from_utf8(bytes).ok())
            {
                self.add(&text, start..end);
            }
            start = end;
        }
    }

    /// Decodes each run of Unicode tag characters, which mirror ASCII and take four bytes each in UTF-8.
    fn add_tag_characters(&mut self, original: &str) {
        // Each tag character starts with this byte, and almost nothing else does.
        if !original.as_bytes().contains(&0xF3) {
            return;
        }
        let mut tags = original.char_indices().filter(|(_, letter)| TAGS.contains(letter)).peekable();
        while let Some(&(start, _)) = tags.peek() {
            let mut text = String::new();
            while let Some((_, tag)) = tags.next_if(|(at, _)| *at == start + 4 * text.len()) {
                text.push(char::from(tag as u8));
            }
            self.add(&text, start..start + 4 * text.len());
        }
    }

    fn add(&mut self, text: &str, span: Span) {
        self.pieces.push((self.text.len(), span));
        self.text.extend([text, ".\n"]);
    }

    /// The piece of the original that holds this byte of `text`.
    pub fn source(&self, byte: usize) -> Span {
        self.pieces[self.pieces.partition_point(|(start, _)| *start <= byte) - 1].1.clone()
    }
}
