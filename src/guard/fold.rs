//! Normalises text one character at a time, so that a place in the result can be found in the original.

use std::ops::Range;
use std::sync::LazyLock;
use unicode_normalization::char::{decompose_compatible, is_combining_mark};

pub type Span = Range<usize>;

/// A character that decomposes into more characters than this is left as it is. Two Arabic ligatures stand
/// for whole phrases, and could otherwise make a text eleven times as long.
const LONGEST_EXPANSION: usize = 6;

/// A cache of [`Fold::Lower`] for the characters below U+3100. It is `None` where the result is not exactly
/// one character.
static LOWERED: LazyLock<Vec<Option<char>>> = LazyLock::new(|| {
    let single = |letter: char| {
        let mut all = Vec::new();
        Fold::Lower.decompose(letter, &mut |part| all.push(part));
        if let [only] = all[..] { Some(only) } else { None }
    };
    ('\0'..'\u{3100}').map(single).collect()
});

/// A way to normalise text. All of them drop accents and invisible characters, and equate the characters that
/// Unicode's NFKC does.
#[derive(Clone, Copy, PartialEq)]
pub enum Fold {
    KeepCase,
    Lower,
    /// Lower case, without spaces and punctuation.
    Letters,
}

/// Whether this is a joiner, direction mark or variation selector. Emoji and some scripts need these
/// invisible characters.
pub fn is_shaping(letter: char) -> bool {
    matches!(letter, '\u{200C}'..='\u{200F}' | '\u{FE0E}' | '\u{FE0F}')
}

/// Control characters but for line ends and tabs, and Unicode's default-ignorable code points.
pub fn is_invisible(letter: char) -> bool {
    matches!(letter,
        '\0'..='\u{8}' | '\u{B}' | '\u{C}' | '\u{E}'..='\u{1F}' | '\u{7F}'..='\u{9F}' | '\u{AD}' | '\u{34F}' | '\u{61C}'
        | '\u{115F}' | '\u{1160}' | '\u{17B4}' | '\u{17B5}' | '\u{180B}'..='\u{180F}' | '\u{200B}'..='\u{200F}'
        | '\u{202A}'..='\u{202E}' | '\u{2060}'..='\u{206F}' | '\u{3164}' | '\u{FE00}'..='\u{FE0F}' | '\u{FEFF}'
        | '\u{FFA0}' | '\u{FFF0}'..='\u{FFFB}' | '\u{1BCA0}'..='\u{1BCA3}' | '\u{1D173}'..='\u{1D17A}'
        | '\u{E0000}'..='\u{E0FFF}')
}

impl Fold {
    pub fn text(self, text: &str) -> String {
        let mut folded = String::with_capacity(text.len());
        // For speed, printable ASCII and the Chinese characters from U+5000 (lead bytes 0xE5 to 0xE9) are
        // copied in runs. 0x80 to 0xBF are continuation bytes, so a run always ends on a character boundary.
        let is_copied = |byte: &u8| {
            self != Self::Letters && matches!(byte, b' '..=b'~' | b'\n' | 0x80..=0xBF | 0xE5..=0xE9)
        };
        let mut rest = text;
        while !rest.is_empty() {
            let (run, after) = rest.split_at(rest.bytes().take_while(is_copied).count());
            let mut letters = after.chars();
            folded.push_str(run);
            if let Some(letter) = letters.next() {
                self.letter(letter, &mut |part| folded.push(part));
            }
            rest = letters.as_str();
        }
        if self == Self::Lower {
            folded.make_ascii_lowercase();
        }
        folded
    }

    #[inline]
    fn letter(self, letter: char, emit: &mut impl FnMut(char)) {
        match (letter, self) {
            (' '..='~', Self::Lower) => emit(letter.to_ascii_lowercase()),
            (' '..='~', Self::KeepCase) | ('\u{4E00}'..='\u{9FFF}', _) => emit(letter),
            (_, Self::KeepCase) => self.decompose(letter, emit),
            _ => {
                let mut emit = |part: char| {
                    if self == Self::Lower || part.is_alphanumeric() {
                        emit(part);
                    }
                };
                match LOWERED.get(letter as usize) {
                    Some(Some(lowered)) => emit(*lowered),
                    _ => self.decompose(letter, &mut emit),
                }
            }
        }
    }

    fn decompose(self, letter: char, emit: &mut impl FnMut(char)) {
        match letter {
            '\u{B}' | '\u{C}' | '\u{85}' | '\u{2028}' | '\u{2029}' => return emit('\n'),
            '‘' | '’' | 'ʼ' => return emit('\''),
            '가'..='힣' => return decompose_compatible(letter, emit),
            _ if is_invisible(letter) => return,
            _ => {}
        }
        let mut parts = [letter; LONGEST_EXPANSION];
        let mut count = 0;
        decompose_compatible(letter, |part| {
            parts[count % LONGEST_EXPANSION] = part;
            count += 1;
        });
        for &part in parts.get(..count).unwrap_or(&[letter]).iter().filter(|part| !is_combining_mark(**part))
        {
            match self {
                Self::KeepCase => emit(part),
                _ if part.is_ascii() => emit(part.to_ascii_lowercase()),
                // By way of upper case, `ß` becomes `ss` and `ς` becomes `σ`, as in case folding.
                _ => part
                    .to_lowercase()
                    .flat_map(char::to_uppercase)
                    .flat_map(char::to_lowercase)
                    .for_each(&mut *emit),
            }
        }
    }

    /// Turns spans of the folded text, none of them empty, into spans of `original`.
    pub fn restore<'a>(self, original: &str, spans: impl Iterator<Item = &'a mut Span>) {
        let mut edges: Vec<_> =
            spans.flat_map(|Span { start, end }| [(*start, false, start), (*end - 1, true, end)]).collect();
        edges.sort_unstable_by_key(|(byte, ..)| *byte);
        let mut letters = original.char_indices();
        // How many folded bytes the characters read so far make, and the last of those characters' span.
        let mut folded = 0;
        let mut current = 0..0;
        for (byte, is_end, edge) in edges {
            while folded <= byte {
                let Some((at, letter)) = letters.next() else { break };
                self.letter(letter, &mut |part| folded += part.len_utf8());
                current = at..at + letter.len_utf8();
            }
            *edge = if is_end { current.end } else { current.start };
        }
    }
}

/// `text` with each span replaced. The spans are in order of their starts; an overlap joins the earlier one.
pub fn replace(text: &str, spans: impl IntoIterator<Item = (Span, String)>) -> String {
    let mut result = String::with_capacity(text.len());
    let mut done = 0;
    for (span, replacement) in spans {
        if span.start >= done {
            result.extend([&text[done..span.start], &replacement]);
        }
        done = done.max(span.end);
    }
    result + &text[done..]
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use unicode_normalization::UnicodeNormalization;

    proptest! {
        #![proptest_config(crate::job::seeded())]

        #[test]
        fn a_place_is_found_again_whatever_surrounds_it(before in any::<String>(), after in any::<String>()) {
            let text = format!("{before}Ｓtra\u{200B}ßé{after}");
            let start = Fold::Lower.text(&before).len();
            let mut span = start..start + "strasse".len();
            prop_assert_eq!(&Fold::Lower.text(&text)[span.clone()], "strasse");
            Fold::Lower.restore(&text, [&mut span].into_iter());
            prop_assert_eq!(span, before.len()..text.len() - after.len());
        }

        #[test]
        fn what_nfkc_makes_alike_is_alike(text in "[ -\u{24FF}\u{3000}-\u{33FF}가-힣！-～]{0,20}") {
            prop_assert_eq!(Fold::Lower.text(&text), Fold::Lower.text(&text.nfkc().collect::<String>()));
        }
    }
}
