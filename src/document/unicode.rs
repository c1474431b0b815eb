//! Byte-order marks, UTF-16 and UTF-32, and characters that are unsafe to print.

use anyhow::{Context, Result};
use std::borrow::Cow;

/// Drops a byte-order mark, and turns UTF-16 and UTF-32 into UTF-8. Other bytes stay as they are.
pub fn to_utf8(bytes: &[u8]) -> Result<Cow<'_, [u8]>> {
    let (body, width, big_endian) = match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => return Ok(Cow::Borrowed(rest)),
        [0xFF, 0xFE, 0, 0, rest @ ..] => (rest, 4, false),
        [0, 0, 0xFE, 0xFF, rest @ ..] => (rest, 4, true),
        [0xFF, 0xFE, rest @ ..] => (rest, 2, false),
        [0xFE, 0xFF, rest @ ..] => (rest, 2, true),
        // UTF-16 without a byte-order mark is recognised by two leading ASCII characters.
        [1..=127, 0, 1..=127, 0, ..] => (bytes, 2, false),
        [0, 1..=127, 0, 1..=127, ..] => (bytes, 2, true),
        _ => return Ok(Cow::Borrowed(bytes)),
    };
    let shift_in = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
    let units = body.chunks(width).map(|unit| {
        if big_endian { unit.iter().fold(0, shift_in) } else { unit.iter().rev().fold(0, shift_in) }
    });
    let text: Option<String> = match width {
        _ if body.len() % width != 0 => None,
        2 => char::decode_utf16(units.map(|unit| unit as u16)).map(Result::ok).collect(),
        _ => units.map(char::from_u32).collect(),
    };
    let text =
        text.with_context(|| format!("it starts as UTF-{} but is damaged; save it as UTF-8", width * 8))?;
    Ok(Cow::Owned(text.into_bytes()))
}

/// Escapes the characters that a terminal would act on or hide, so that text from a file is safe to print.
pub fn escape_for_terminal(text: &str) -> String {
    replace_unsafe(text, |c, shown| {
        if c.is_control() { shown.extend(c.escape_debug()) } else { shown.extend(c.escape_unicode()) }
    })
}

/// As [`escape_for_terminal`], for one line of valid JSON. It stays valid, with the same value.
pub fn escape_json_for_terminal(json: &str) -> String {
    replace_unsafe(json, |c, shown| {
        // A string cannot hold these as they are, so they stand between tokens.
        if matches!(c, '\t' | '\r' | '\n') {
            shown.push(' ');
            return;
        }
        for unit in c.encode_utf16(&mut [0; 2]) {
            shown.push_str(&format!("\\u{unit:04x}"));
        }
    })
}

fn replace_unsafe(text: &str, replace: impl Fn(char, &mut String)) -> String {
    let mut shown = String::with_capacity(text.len());
    let mut follows_symbol = false;
    for c in text.chars() {
        // One selector after a symbol chooses between its text and emoji forms. A run of them could hide a message.
        let chooses_form = follows_symbol && matches!(c, '\u{FE0E}' | '\u{FE0F}');
        let is_safe = is_visible(c);
        if is_safe || chooses_form {
            shown.push(c);
        } else {
            replace(c, &mut shown);
        }
        follows_symbol = is_safe && !c.is_ascii() && !c.is_alphabetic();
    }
    shown
}

fn is_visible(c: char) -> bool {
    match c {
        ' '..='~' => true,
        // Letters, marks and symbols that are drawn as nothing: fillers, variation selectors and the blank Braille cell.
        '\u{034F}'
        | '\u{115F}'..='\u{1160}'
        | '\u{17B4}'..='\u{17B5}'
        | '\u{180B}'..='\u{180F}'
        | '\u{2800}'
        | '\u{3164}'
        | '\u{FE00}'..='\u{FE0F}'
        | '\u{FFA0}'
        | '\u{E0100}'..='\u{E01EF}' => false,
        // `escape_debug` escapes controls, format characters, separators, and private and unassigned characters. It
        // leaves a combining mark alone only where it follows something.
        _ => format!("a{c}").escape_debug().count() == 2,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_hidden_is_escaped_and_what_is_read_is_not() {
        let hidden = "\u{1b}\u{7f}\u{85}\u{9b}\u{a0}\u{ad}\u{61c}\u{200b}\u{200c}\u{200f}\u{2028}\u{2029}\u{202e}\u{2066}\
                      \u{3164}\u{fe0f}\u{feff}\u{e0041}\u{e0100}";
        assert!(escape_for_terminal(hidden).bytes().all(|byte| byte.is_ascii_graphic()));
        let json = escape_json_for_terminal(&serde_json::to_string(hidden).unwrap());
        assert!(json.bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), hidden);
        let readable = "Zoe\u{308} 山田 \"a\\b\" \u{2764}\u{fe0f}";
        assert_eq!(escape_for_terminal(readable), readable);
    }
}
