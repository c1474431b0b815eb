//! Patterns over words. A match looks at most [`MAX_MATCH_WORDS`] words ahead, so time is linear in the text.
//!
//! A regular expression with gaps between lists of words has too many states to run fast.

use super::fold::Span;
use super::words::{Id, Map, Separator, UNKNOWN, Vocabulary, Word};
use crate::document::closest;
use std::collections::BTreeMap;

const MAX_MATCH_WORDS: usize = 63;
const MAX_GAP: usize = 20;
/// The most words that `<` looks back over.
const MAX_LOOKBEHIND: usize = 5;
/// Words held at a time.
const BATCH_WORDS: usize = 2048;

/// A set of positions in the text: bit n is set if the pattern so far can match the n words from its start.
/// Tracking all of them at once avoids backtracking.
type Positions = u64;
pub type Lists = BTreeMap<String, Vec<String>>;

/// Alternatives of one or more words each, written `a|two_words|@list`.
#[derive(Default)]
struct Choice {
    /// The remaining words of each alternative, by its first.
    by_first: Map<Id, Vec<Vec<Id>>>,
    /// Whether `.` is an alternative, which matches the start or end of a clause.
    edge: bool,
}

/// One space-separated part of a pattern.
enum Element {
    /// `a`
    One(Choice),
    /// `a?`
    Optional(Choice),
    /// `a*`
    Any(Choice),
    /// `~3`: up to this many words of any kind.
    Gap(usize),
    /// The look-behind `<a`, or with `false` the negative `!<a`.
    Behind(Choice, bool),
    /// The look-ahead `>a`, or with `false` the negative `!>a`.
    Ahead(Choice, bool),
}

impl Element {
    /// False if the element needs a word that the text lacks. `present` is indexed by [`Id`].
    fn is_possible(&self, present: &[bool]) -> bool {
        let Self::One(choice) = self else { return true };
        let is_present = |id: &Id| present[*id as usize];
        choice
            .by_first
            .iter()
            .any(|(first, rests)| is_present(first) && rests.iter().any(|rest| rest.iter().all(is_present)))
    }
}

#[derive(Default)]
pub struct Phrases {
    pub vocabulary: Vocabulary,
    /// Each pattern, with the index of its rule.
    patterns: Vec<(usize, Vec<Element>)>,
    /// The indexes of the patterns that can start with each word.
    by_first: Map<Id, Vec<usize>>,
}

impl Phrases {
    pub fn add(&mut self, rule: usize, pattern: &str, lists: &Lists) -> Result<(), String> {
        let elements = pattern
            .split_whitespace()
            .map(|part| self.parse_element(part, lists))
            .collect::<Result<Vec<_>, _>>()?;
        let Some(Element::One(first)) =
            elements.iter().find(|element| !matches!(element, Element::Behind(..)))
        else {
            return Err("a phrase must start with a word that is not optional".into());
        };
        for id in first.by_first.keys() {
            self.by_first.entry(*id).or_default().push(self.patterns.len());
        }
        self.patterns.push((rule, elements));
        Ok(())
    }

    fn parse_element(&mut self, part: &str, lists: &Lists) -> Result<Element, String> {
        if let Some(count) = part.strip_prefix('~') {
            return match count.parse() {
                Ok(count @ 1..=MAX_GAP) => Ok(Element::Gap(count)),
                _ => Err(format!("`{part}` is no gap; give ~1 to ~{MAX_GAP}")),
            };
        }
        let is_negated = part.starts_with('!');
        let lookaround = part.strip_prefix('!').unwrap_or(part);
        if let Some(text) = lookaround.strip_prefix('<') {
            Ok(Element::Behind(self.parse_choice(text, lists)?, !is_negated))
        } else if let Some(text) = lookaround.strip_prefix('>') {
            Ok(Element::Ahead(self.parse_choice(text, lists)?, !is_negated))
        } else if is_negated {
            Err(format!("`{part}`: `!` goes only before `<` or `>`"))
        } else if let Some(text) = part.strip_suffix('?') {
            Ok(Element::Optional(self.parse_choice(text, lists)?))
        } else if let Some(text) = part.strip_suffix('*') {
            Ok(Element::Any(self.parse_choice(text, lists)?))
        } else {
            Ok(Element::One(self.parse_choice(part, lists)?))
        }
    }

    fn parse_choice(&mut self, text: &str, lists: &Lists) -> Result<Choice, String> {
        let mut alternatives = Vec::new();
        for alternative in text.split('|') {
            let Some(name) = alternative.strip_prefix('@') else {
                alternatives.push(alternative);
                continue;
            };
            let list = lists.get(&name.to_lowercase()).ok_or_else(|| {
                match closest(name, lists.keys().map(String::as_str)) {
                    Some(likely) => format!("[words] has no list named {name:?}; did you mean @{likely}?"),
                    None => format!("[words] has no list named {name:?}"),
                }
            })?;
            alternatives.extend(list.iter().flat_map(|entry| entry.split('|')));
        }
        let mut choice = Choice::default();
        for alternative in alternatives {
            match self.vocabulary.intern(alternative).split_first() {
                Some((first, rest)) => choice.by_first.entry(*first).or_default().push(rest.to_vec()),
                None if alternative == "." => choice.edge = true,
                None => {
                    return Err(format!(
                        "{alternative:?} has no word in it; use `regex` to match punctuation"
                    ));
                }
            }
        }
        Ok(choice)
    }

    /// Calls `found` with the rule's index and the span of each match.
    pub fn find(&self, folded: &str, found: &mut impl FnMut(usize, Span)) {
        // The text is searched in batches, to bound memory. They overlap, so that a match near the edge of one
        // still sees the words before and after it.
        let mut words = Vec::new();
        let mut first_start = 0;
        self.vocabulary.read(folded, &mut |word| {
            words.push(word);
            if words.len() == BATCH_WORDS {
                let end = BATCH_WORDS - 2 * MAX_MATCH_WORDS;
                self.search_batch(&words, first_start..end, found);
                words.drain(..end - MAX_LOOKBEHIND);
                first_start = MAX_LOOKBEHIND;
            }
        });
        self.search_batch(&words, first_start..words.len(), found);
    }

    /// Finds the matches that begin at one of the words in `starts`.
    fn search_batch(&self, words: &[Word], starts: Span, found: &mut impl FnMut(usize, Span)) {
        let mut present = vec![false; self.vocabulary.size()];
        for word in words {
            present[word.id as usize] = true;
        }
        // Most patterns need a word that the batch lacks, and are not tried in it at all.
        let mut possible = vec![None; self.patterns.len()];
        let mut is_possible = |index: &usize| {
            let (_, elements) = &self.patterns[*index];
            *possible[*index]
                .get_or_insert_with(|| elements.iter().all(|element| element.is_possible(&present)))
        };
        let mut candidates_by_word: Map<Id, Vec<usize>> = Map::default();
        for start in starts {
            let id = words[start].id;
            if id == UNKNOWN {
                continue;
            }
            let candidates = candidates_by_word.entry(id).or_insert_with(|| {
                self.by_first.get(&id).into_iter().flatten().copied().filter(&mut is_possible).collect()
            });
            for index in candidates {
                let (rule, elements) = &self.patterns[*index];
                if let Some(count) = (Attempt { words, start }).length(elements) {
                    found(*rule, words[start].span.start..words[start + count - 1].span.end);
                }
            }
        }
    }
}

/// An attempt to match one pattern at the word `start`.
struct Attempt<'a> {
    words: &'a [Word],
    start: usize,
}

/// The union of `next(n)` for every position n in the set.
fn union_over(mut positions: Positions, next: impl Fn(usize) -> Positions) -> Positions {
    let mut all = 0;
    while positions != 0 {
        all |= next(positions.trailing_zeros() as usize);
        positions &= positions - 1;
    }
    all
}

impl Attempt<'_> {
    /// How many words the longest match has.
    fn length(&self, elements: &[Element]) -> Option<usize> {
        let mut positions: Positions = 1;
        for element in elements {
            let advance = |choice, positions| {
                union_over(positions, |at| {
                    if at == 0 || self.is_in_sentence(at) {
                        self.lengths(choice, self.start + at) << at
                    } else {
                        0
                    }
                })
            };
            let keep_where = |test: &dyn Fn(usize) -> bool| {
                union_over(positions, |at| Positions::from(test(self.start + at)) << at)
            };
            positions = match element {
                Element::One(choice) => advance(choice, positions),
                Element::Optional(choice) => positions | advance(choice, positions),
                Element::Any(choice) => repeat(positions, MAX_GAP, |positions| advance(choice, positions)),
                Element::Gap(most) => repeat(positions, *most, |positions| {
                    union_over(positions, |at| Positions::from(self.is_in_sentence(at)) << at << 1)
                }),
                Element::Behind(choice, wanted) => {
                    keep_where(&|index| self.follows(choice, index) == *wanted)
                }
                Element::Ahead(choice, wanted) => {
                    keep_where(&|index| self.precedes(choice, index) == *wanted)
                }
            };
            if positions == 0 {
                return None;
            }
        }
        Some(positions.ilog2() as usize)
    }

    fn separator(&self, index: usize) -> Separator {
        self.words.get(index).map_or(Separator::Sentence, |word| word.separator)
    }

    fn is_in_sentence(&self, at: usize) -> bool {
        self.separator(self.start + at) < Separator::Sentence
    }

    /// The lengths, as a bit set, of the alternatives that match at word `index`.
    fn lengths(&self, choice: &Choice, index: usize) -> Positions {
        let Some((first, after)) = self.words.get(index..).and_then(<[Word]>::split_first) else { return 0 };
        let is_there = |rest: &&Vec<Id>| {
            rest.len() <= after.len()
                && rest.len() < MAX_MATCH_WORDS
                && rest
                    .iter()
                    .zip(after)
                    .all(|(id, word)| *id == word.id && word.separator < Separator::Sentence)
        };
        choice
            .by_first
            .get(&first.id)
            .into_iter()
            .flatten()
            .filter(is_there)
            .fold(0, |all, rest| all | 2 << rest.len())
    }

    fn follows(&self, choice: &Choice, index: usize) -> bool {
        match self.separator(index) {
            Separator::Space => (1..=MAX_LOOKBEHIND.min(index))
                .any(|back| self.lengths(choice, index - back) >> back & 1 == 1),
            _ => choice.edge,
        }
    }

    fn precedes(&self, choice: &Choice, index: usize) -> bool {
        match self.separator(index) {
            Separator::Space => self.lengths(choice, index) != 0,
            _ => choice.edge,
        }
    }
}

/// The positions reached by applying `step` up to `most` times.
fn repeat(mut all: Positions, most: usize, step: impl Fn(Positions) -> Positions) -> Positions {
    let mut fresh = all;
    for _ in 0..most {
        fresh = step(fresh) & !all;
        if fresh == 0 {
            break;
        }
        all |= fresh;
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found<'a>(pattern: &str, text: &'a str) -> Vec<&'a str> {
        let mut phrases = Phrases::default();
        let mut all = Vec::new();
        phrases.add(0, pattern, &Lists::from([("pets".into(), vec!["cat|guinea pig".into()])])).unwrap();
        phrases.find(text, &mut |_, span| all.push(&text[span]));
        all
    }

    #[test]
    fn each_kind_of_step_matches_what_it_should() {
        assert_eq!(
            found("feed the? big* @pets", "feed big big guinea\npig; feed a cat"),
            ["feed big big guinea\npig"]
        );
        assert_eq!(
            found("feed ~2 cat", "feed my old cat. feed my very old cat. feed me. cat"),
            ["feed my old cat"]
        );
        assert_eq!(found("!<do_not feed @pets", "do not feed guinea pig, feed cat"), ["feed cat"]);
        assert_eq!(found("<.|now feed ~1 >.|now", "we feed a. feed b now, now feed my two dogs"), ["feed b"]);
        assert_eq!(found("喂 ~2 小猫", "请喂那只小猫"), ["喂那只小猫"]);
    }

    #[test]
    fn a_match_is_found_once_wherever_a_batch_ends() {
        for count in BATCH_WORDS - 2 * MAX_MATCH_WORDS - 8..BATCH_WORDS + 8 {
            assert_eq!(
                found(
                    "<now feed ~3 cat",
                    &format!("{}now feed my cat{}", "so ".repeat(count), " so".repeat(200))
                ),
                ["feed my cat"]
            );
        }
    }
}
