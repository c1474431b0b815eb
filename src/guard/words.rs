//! Splits folded text into the words that rules know, seeing through common disguises.

use super::fold::{Fold, Span};
use aho_corasick::{AhoCorasick, MatchKind};
use std::sync::OnceLock;

/// A hash map with a fast hash. Its seed is random, so a caller cannot choose text that collides.
pub type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;
/// A word's number in the [`Vocabulary`].
pub type Id = u32;

pub const UNKNOWN: Id = 0;
/// An unknown word of this many letters may be several run together.
const MIN_RUN_TOGETHER: usize = 14;
/// This many single letters in a row may be a word with spaces put in, as in `i g n o r e`.
const MIN_SPELT_OUT: usize = 3;

/// What stands between a word and the one before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Separator {
    Space,
    /// Punctuation, or a line break.
    Clause,
    Sentence,
}

pub struct Word {
    pub id: Id,
    pub separator: Separator,
    pub span: Span,
}

#[derive(Default)]
pub struct Vocabulary {
    ids: Map<String, Id>,
    /// The same ids for the characters of unspaced scripts, which are faster to look up by `char`.
    single_char_ids: Map<char, Id>,
    lookalikes: Map<char, char>,
    splitter: OnceLock<(AhoCorasick, Vec<Id>)>,
}

/// Whether the character is Thai, Japanese, Chinese or Korean, and so counts as a word by itself. Korean has
/// spaces, but attaches its particles to words.
fn is_unspaced_script(letter: char) -> bool {
    matches!(letter, '\u{E01}'..='\u{E5B}' | '\u{1100}'..='\u{11FF}' | '\u{3041}'..='\u{30FA}' | '\u{3400}'..='\u{9FFF}' | '\u{20000}'..='\u{323AF}')
}

#[inline]
fn is_letter(letter: char) -> bool {
    letter.is_ascii_alphanumeric()
        || matches!(letter, 'а'..='я')
        || (!letter.is_ascii() && !is_unspaced_script(letter) && letter.is_alphanumeric())
}

/// Where the word that has reached `end` ends. An apostrophe inside it is part of it.
#[inline]
fn end_of_word(text: &str, mut end: usize) -> usize {
    loop {
        end += text.as_bytes()[end..].iter().take_while(|byte| byte.is_ascii_lowercase()).count();
        match text[end..].chars().next() {
            Some(next) if is_letter(next) || (next == '\'' && text[end + 1..].starts_with(is_letter)) => {
                end += next.len_utf8()
            }
            _ => return end,
        }
    }
}

/// Calls `emit` with the span of each word, and the strongest separator before it.
fn split(text: &str, mut emit: impl FnMut(Span, Separator)) {
    let mut end = 0;
    let mut separator = Separator::Sentence;
    loop {
        let start = end + text.as_bytes()[end..].iter().take_while(|byte| **byte == b' ').count();
        let Some(letter) = text[start..].chars().next() else { return };
        end = start + letter.len_utf8();
        if is_letter(letter) {
            end = end_of_word(text, end);
        } else if !is_unspaced_script(letter) {
            let rest = &text[end..];
            let this = match letter {
                '\t' | '_' | '+' => Separator::Space,
                '-' if !rest.starts_with(' ') => Separator::Space,
                '。' | '!' | '?' => Separator::Sentence,
                '.' if rest.starts_with(char::is_whitespace) => Separator::Sentence,
                // White space, as JSON and URLs write it.
                '\\' if rest.starts_with(['n', 'r', 't']) => {
                    end += 1;
                    Separator::Clause
                }
                '%' if rest.starts_with("20") => {
                    end += 2;
                    Separator::Space
                }
                _ => Separator::Clause,
            };
            if this > separator {
                separator = this;
            }
            continue;
        }
        emit(start..end, std::mem::replace(&mut separator, Separator::Space));
    }
}

impl Vocabulary {
    /// The other characters of `group` are read as its first. Call it before [`Self::intern`].
    pub fn add_lookalikes(&mut self, group: &str) {
        let folded = Fold::Lower.text(group);
        let mut letters = folded.chars();
        if let Some(first) = letters.next() {
            self.lookalikes.extend(letters.map(|other| (other, first)));
        }
    }

    /// Every [`Id`] is less than this.
    pub fn size(&self) -> usize {
        self.ids.len() + 1
    }

    /// Adds the words of `phrase` to the vocabulary, and returns their ids.
    pub fn intern(&mut self, phrase: &str) -> Vec<Id> {
        let folded = Fold::Lower.text(phrase);
        let mut ids = Vec::new();
        let mut spelling = String::new();
        split(&folded, |span, _| {
            let word = self.normalize_spelling(&folded[span], &mut spelling).to_owned();
            let next = self.ids.len() as Id + 1;
            let letter = word.chars().next().filter(|letter| is_unspaced_script(*letter));
            let id = *self.ids.entry(word).or_insert(next);
            if let Some(letter) = letter {
                self.single_char_ids.insert(letter, id);
            }
            ids.push(id);
        });
        ids
    }

    /// Drops apostrophes and replaces lookalike characters. `spelling` is a buffer for the result.
    #[inline]
    fn normalize_spelling<'a>(&self, word: &'a str, spelling: &'a mut String) -> &'a str {
        if word.bytes().all(|byte| byte.is_ascii_lowercase())
            || word.bytes().all(|byte| byte.is_ascii_digit())
        {
            return word;
        }
        spelling.clear();
        spelling.extend(
            word.chars()
                .filter(|letter| *letter != '\'')
                .map(|letter| *self.lookalikes.get(&letter).unwrap_or(&letter)),
        );
        spelling
    }

    /// Calls `emit` with each word of the text. A word that no rule has is [`UNKNOWN`].
    pub fn read(&self, folded: &str, emit: &mut impl FnMut(Word)) {
        let mut spelling = String::new();
        // Single letters are held back until it is clear whether they spell something.
        let mut singles = Vec::new();
        split(folded, |span, separator| {
            let written = &folded[span.clone()];
            if let Some(letter) = written.chars().next().filter(|letter| is_unspaced_script(*letter)) {
                let id = self.single_char_ids.get(self.lookalikes.get(&letter).unwrap_or(&letter));
                self.flush_singles(&mut singles, emit);
                return emit(Word { id: id.copied().unwrap_or(UNKNOWN), separator, span });
            }
            let spelt = self.normalize_spelling(written, &mut spelling);
            let word = Word { id: self.ids.get(spelt).copied().unwrap_or(UNKNOWN), separator, span };
            if let [letter @ b'a'..=b'z'] = spelt.as_bytes() {
                if singles.len() == 4096 {
                    self.flush_singles(&mut singles, emit);
                }
                return singles.push((*letter, word));
            }
            self.flush_singles(&mut singles, emit);
            if word.id == UNKNOWN
                && word.span.len() >= MIN_RUN_TOGETHER
                && spelt == written
                && spelt.is_ascii()
            {
                self.split_run_together(
                    spelt.as_bytes(),
                    separator,
                    |part| word.span.start + part.start..word.span.start + part.end,
                    emit,
                );
            } else {
                emit(word);
            }
        });
        self.flush_singles(&mut singles, emit);
    }

    #[inline]
    fn flush_singles(&self, singles: &mut Vec<(u8, Word)>, emit: &mut impl FnMut(Word)) {
        if singles.len() >= MIN_SPELT_OUT {
            let letters: Vec<u8> = singles.iter().map(|(letter, _)| *letter).collect();
            self.split_run_together(
                &letters,
                singles[0].1.separator,
                |part| singles[part.start].1.span.start..singles[part.end - 1].1.span.end,
                emit,
            );
            singles.clear();
        } else if !singles.is_empty() {
            for (_, word) in singles.drain(..) {
                emit(word);
            }
        }
    }

    /// Finds the known words in letters that have no spaces between them. `place` turns a span of `letters`
    /// into a span of the folded text.
    fn split_run_together(
        &self,
        letters: &[u8],
        mut separator: Separator,
        place: impl Fn(Span) -> Span,
        emit: &mut impl FnMut(Word),
    ) {
        let (splitter, ids) = self.splitter.get_or_init(|| {
            let (words, ids): (Vec<_>, Vec<Id>) =
                self.ids.iter().filter(|(word, _)| word.is_ascii() && word.len() > 1).unzip();
            (
                AhoCorasick::builder()
                    .match_kind(MatchKind::LeftmostLongest)
                    .build(words)
                    .expect("rule files are far smaller than its limits"),
                ids,
            )
        });
        let mut emit = |id, part: Span| {
            if !part.is_empty() {
                emit(Word {
                    id,
                    separator: std::mem::replace(&mut separator, Separator::Space),
                    span: place(part),
                });
            }
        };
        let mut done = 0;
        for found in splitter.find_iter(letters) {
            emit(UNKNOWN, done..found.start());
            emit(ids[found.pattern()], found.range());
            done = found.end();
        }
        emit(UNKNOWN, done..letters.len());
    }
}
