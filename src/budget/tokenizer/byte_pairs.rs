//! Byte-pair encoding in linear time.
//!
//! By definition, the encoding starts from single bytes, and keeps merging the leftmost pair of neighbours
//! that forms the token of the lowest rank. Done that way, one long word takes quadratic time.
//!
//! This uses the backtracking method of GitHub's `bpe` crate instead. Call two tokens *compatible* if encoding
//! their joined bytes gives the same two tokens back. Of all the ways to cut a text into tokens, the encoding
//! is the only one in which all neighbours are compatible, so a search from left to right can find it.

use super::trie::{Rank, Trie};
use foldhash::fast::FixedState;
use std::collections::HashMap;

/// The lowest ranks of a vocabulary are the single bytes. Every other token is the merge of two of lower rank.
const FIRST_MERGED_RANK: Rank = 256;

struct Token {
    length: u8,
    /// The longest other token that this one starts with. A single byte has none.
    prefix: Option<Rank>,
    /// The two tokens whose merge makes this one. Unused for a single byte.
    left_part: Rank,
    right_part: Rank,
}

pub struct Encoder {
    trie: Trie,
    /// Indexed by rank.
    tokens: Vec<Token>,
    /// From a token's left and right parts to the token.
    merges: HashMap<(Rank, Rank), Rank, FixedState>,
}

/// Buffers that are reused from one piece of a text to the next.
#[derive(Default)]
pub struct Scratch {
    encoded: Vec<Rank>,
    /// For each offset in the piece, whether the search has shown that no token of the encoding ends there.
    dead_ends: Vec<bool>,
}

impl Encoder {
    /// `vocabulary` holds each token's bytes, in order of rank.
    pub fn new(vocabulary: &[Vec<u8>]) -> Self {
        let trie = Trie::new(vocabulary);
        let describe = |bytes: &Vec<u8>| Token {
            length: bytes.len().try_into().expect("no built-in token is longer than 255 bytes"),
            prefix: trie.longest_prefix(&bytes[..bytes.len() - 1]),
            left_part: 0,
            right_part: 0,
        };
        let tokens = vocabulary.iter().map(describe).collect();
        let merges = HashMap::with_capacity_and_hasher(vocabulary.len(), FixedState::default());
        let mut encoder = Self { trie, tokens, merges };
        for rank in FIRST_MERGED_RANK..vocabulary.len() as Rank {
            let parts = encoder.find_parts(rank, &vocabulary[rank as usize]);
            let (left, right) = parts.expect("every longer token is the merge of two others");
            encoder.tokens[rank as usize].left_part = left;
            encoder.tokens[rank as usize].right_part = right;
            encoder.merges.insert((left, right), rank);
        }
        encoder
    }

    /// A vocabulary file does not list merges. A token's parts are the two compatible tokens that spell it,
    /// given only the merges of lower rank, so this must be called in order of rank.
    fn find_parts(&self, rank: Rank, bytes: &[u8]) -> Option<(Rank, Rank)> {
        let mut left = rank;
        loop {
            left = self.token(left).prefix?;
            if left > rank {
                continue;
            }
            let rest = &bytes[self.length(left)..];
            let right = self.trie.longest_prefix(rest)?;
            if right < rank && self.length(right) == rest.len() && self.are_compatible(left, right) {
                return Some((left, right));
            }
        }
    }

    /// Takes the longest token that is compatible with the one before it, and steps back when none is. No
    /// offset is entered twice, and only so many tokens can start at one, which makes the time linear.
    pub fn encode<'a>(&self, piece: &[u8], scratch: &'a mut Scratch) -> &'a [Rank] {
        let Scratch { encoded, dead_ends } = scratch;
        encoded.clear();
        dead_ends.clear();
        dead_ends.resize(piece.len() + 1, false);
        let mut offset = 0;
        let mut candidate = self.trie.longest_prefix(piece);
        while offset < piece.len() {
            let Some(token) = candidate else {
                dead_ends[offset] = true;
                let previous = encoded.pop().expect("every text has an encoding");
                offset -= self.length(previous);
                candidate = self.token(previous).prefix;
                continue;
            };
            let end = offset + self.length(token);
            if !dead_ends[end] && encoded.last().is_none_or(|&previous| self.are_compatible(previous, token))
            {
                encoded.push(token);
                offset = end;
                candidate = self.trie.longest_prefix(&piece[offset..]);
            } else {
                candidate = self.token(token).prefix;
            }
        }
        encoded
    }

    /// Undoes the merges that made the two tokens, latest first, and checks at each step that the two parts
    /// which touch would not have merged with each other instead.
    fn are_compatible(&self, mut left: Rank, mut right: Rank) -> bool {
        // A merge across the boundary would have come before the one just undone if its rank is below this.
        let mut rank_to_beat = Rank::MAX;
        loop {
            if self.merges.get(&(left, right)).is_some_and(|&merged| merged < rank_to_beat) {
                return false;
            }
            if left.max(right) < FIRST_MERGED_RANK {
                return true;
            }
            if left > right {
                rank_to_beat = left;
                left = self.token(left).right_part;
            } else {
                // Of two merges with the same rank the leftmost comes first, so the boundary wins a tie here.
                rank_to_beat = right + 1;
                right = self.token(right).left_part;
            }
        }
    }

    fn token(&self, rank: Rank) -> &Token {
        &self.tokens[rank as usize]
    }

    fn length(&self, rank: Rank) -> usize {
        self.token(rank).length.into()
    }
}
