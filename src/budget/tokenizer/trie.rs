//! Finds the longest token at the start of some bytes.

use foldhash::fast::FixedState;
use std::collections::HashMap;

/// A token's position in its vocabulary. Tokens of a lower rank are merged first.
pub type Rank = u32;

type Node = u32;

const ROOT: Node = 0;

pub struct Trie {
    /// Only the vocabulary adds keys, so a request cannot cause collisions and the hash needs no secret seed.
    children: HashMap<(Node, u8), Node, FixedState>,
    /// For each node, the token that ends there.
    tokens: Vec<Option<Rank>>,
}

impl Trie {
    pub fn new(vocabulary: &[Vec<u8>]) -> Self {
        let mut children = HashMap::default();
        let mut tokens = vec![None];
        for (token, rank) in vocabulary.iter().zip(0..) {
            let mut node = ROOT;
            for &byte in token {
                node = *children.entry((node, byte)).or_insert_with(|| {
                    tokens.push(None);
                    (tokens.len() - 1) as Node
                });
            }
            tokens[node as usize] = Some(rank);
        }
        Self { children, tokens }
    }

    /// Every single byte is a token, so this is `None` only if `bytes` is empty.
    pub fn longest_prefix(&self, bytes: &[u8]) -> Option<Rank> {
        let mut longest = None;
        let mut node = ROOT;
        for &byte in bytes {
            let Some(&child) = self.children.get(&(node, byte)) else { break };
            node = child;
            if let Some(rank) = self.tokens[node as usize] {
                longest = Some(rank);
            }
        }
        longest
    }
}
