//! Counts tokens as OpenAI's tiktoken does: a pattern splits the text into pieces, roughly words, and each
//! piece is then byte-pair encoded by itself.
//!
//! The binary holds only the compressed vocabularies. Their lookup tables are several times larger, so each
//! is built on first use.

mod byte_pairs;
mod trie;

use super::prices::Vocabulary;
use base64::prelude::{BASE64_STANDARD, Engine};
use byte_pairs::{Encoder, Scratch};
use flate2::bufread::GzDecoder;
use regex::Regex;
use std::io;
use std::sync::LazyLock;

const CL100K_FILE: &[u8] = include_bytes!("../../../vocabularies/cl100k_base.tiktoken.gz");
const O200K_FILE: &[u8] = include_bytes!("../../../vocabularies/o200k_base.tiktoken.gz");

// The alternatives of tiktoken's patterns, in order, but for `\s+(?!\S)`. The regex crate has no look-ahead,
// so `Tokenizer::first_piece` applies that rule.
const CL100K_PIECES: &[&str] = &[
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)",
    r"[^\r\n\p{L}\p{N}]?\p{L}+",
    r"\p{N}{1,3}",
    r" ?[^\s\p{L}\p{N}]+[\r\n]*",
    r"\s*[\r\n]+",
    r"\s+",
];
const O200K_PIECES: &[&str] = &[
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?",
    r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?",
    r"\p{N}{1,3}",
    r" ?[^\s\p{L}\p{N}]+[\r\n/]*",
    r"\s*[\r\n]+",
    r"\s+",
];

static CL100K: LazyLock<Tokenizer> = LazyLock::new(|| Tokenizer::new(CL100K_FILE, CL100K_PIECES));
static O200K: LazyLock<Tokenizer> = LazyLock::new(|| Tokenizer::new(O200K_FILE, O200K_PIECES));

pub struct Tokenizer {
    /// Matches at the start of any text that is not empty.
    piece_pattern: Regex,
    encoder: Encoder,
}

impl Tokenizer {
    /// The first call for each vocabulary builds its tables, which takes a fraction of a second.
    pub fn get(vocabulary: Vocabulary) -> &'static Self {
        match vocabulary {
            Vocabulary::Cl100k => &CL100K,
            Vocabulary::O200k => &O200K,
        }
    }

    fn new(vocabulary_file: &[u8], alternatives: &[&str]) -> Self {
        let pattern = format!("^(?:{})", alternatives.join("|"));
        Self {
            piece_pattern: Regex::new(&pattern).expect("the built-in pattern is valid"),
            encoder: Encoder::new(&read_tokens(vocabulary_file)),
        }
    }

    /// Takes time linear in the length of the text, whatever the text is.
    pub fn count(&self, mut text: &str) -> usize {
        let mut scratch = Scratch::default();
        let mut count = 0;
        while let Some(piece) = self.first_piece(text) {
            count += self.encoder.encode(piece.as_bytes(), &mut scratch).len();
            text = &text[piece.len()..];
        }
        count
    }

    fn first_piece<'a>(&self, text: &'a str) -> Option<&'a str> {
        let piece = self.piece_pattern.find(text)?.as_str();
        let (last_offset, last) = piece.char_indices().next_back()?;
        let is_run_of_spaces = last_offset > 0 && last.is_whitespace() && !matches!(last, '\r' | '\n');
        if is_run_of_spaces && piece.len() < text.len() {
            // The last space belongs to the word that follows.
            return Some(&piece[..last_offset]);
        }
        Some(piece)
    }
}

/// Each token's bytes, in order of rank. `vocabularies/README.md` describes the file.
fn read_tokens(vocabulary_file: &[u8]) -> Vec<Vec<u8>> {
    let text =
        io::read_to_string(GzDecoder::new(vocabulary_file)).expect("the built-in file is gzipped text");
    let read_line = |line: &str| {
        let (token, _rank) = line.split_once(' ')?;
        BASE64_STANDARD.decode(token).ok()
    };
    text.lines().map(|line| read_line(line).expect("each line starts with a token in base64")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use std::collections::HashMap;

    type Ranks = HashMap<Vec<u8>, u32>;

    static RANKS: LazyLock<[(Vocabulary, Ranks); 2]> = LazyLock::new(|| {
        let ranks = |file| read_tokens(file).into_iter().zip(0..).collect();
        [(Vocabulary::Cl100k, ranks(CL100K_FILE)), (Vocabulary::O200k, ranks(O200K_FILE))]
    });

    /// Byte-pair encoding by its definition: keep merging the leftmost pair of the lowest rank.
    fn encode_by_merging(ranks: &Ranks, piece: &[u8]) -> Vec<u32> {
        let mut parts: Vec<Vec<u8>> = piece.iter().map(|byte| vec![*byte]).collect();
        loop {
            let pairs = parts.windows(2).enumerate();
            let merges = pairs.filter_map(|(index, pair)| Some((*ranks.get(&pair.concat())?, index)));
            let Some((_, index)) = merges.min() else {
                return parts.iter().map(|part| ranks[part]).collect();
            };
            let right = parts.remove(index + 1);
            parts[index].extend(right);
        }
    }

    proptest! {
        #[test]
        fn encoding_agrees_with_the_definition(
            piece in r"[a-z]{0,40}|[ab]{0,60}|[ \n]{0,90}|[-=*/]{0,60}|[一-龥]{0,12}|\PC{0,12}",
        ) {
            for (vocabulary, ranks) in RANKS.iter() {
                let mut scratch = Scratch::default();
                let encoded = Tokenizer::get(*vocabulary).encoder.encode(piece.as_bytes(), &mut scratch);
                prop_assert_eq!(encoded, encode_by_merging(ranks, piece.as_bytes()));
            }
        }
    }

    #[test]
    fn the_last_space_of_a_run_goes_with_the_next_word() {
        for vocabulary in [Vocabulary::Cl100k, Vocabulary::O200k] {
            for (text, piece) in [
                ("   word", "  "),
                (" word", " word"),
                (" 1", " "),
                ("   ", "   "),
                ("  \n  word", "  \n"),
                ("\u{3000}\u{3000}word", "\u{3000}"),
            ] {
                assert_eq!(Tokenizer::get(vocabulary).first_piece(text), Some(piece), "{text:?}");
            }
        }
    }

    #[test]
    fn a_megabyte_of_one_letter_is_counted() {
        assert_eq!(Tokenizer::get(Vocabulary::Cl100k).count(&"a".repeat(1_000_000)), 125_000);
    }
}
