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
    // `escape_debug` leaves a combining mark alone only where it follows something.
    let is_shown = |c: char| c.is_ascii_graphic() || format!("a{c}").escape_debug().count() == 2;
    let show = |c: char| if is_shown(c) { c.to_string() } else { c.escape_debug().to_string() };
    text.chars().map(show).collect()
}
