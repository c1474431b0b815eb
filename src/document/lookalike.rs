//! Explains TOML errors that come from pasted text: curly quotes, non-breaking spaces and invisible characters.

/// If such a character is what breaks the line around byte `error_offset`, returns its own offset and a message
/// that names it.
pub fn find_culprit(text: &str, error_offset: usize) -> Option<(usize, String)> {
    let line_start = text.get(..error_offset)?.rfind('\n').map_or(0, |end| end + 1);
    let (before, rest) = text.split_at(line_start);
    let (line, after) = rest.split_at(rest.find('\n').unwrap_or(rest.len()));

    // Blame the first lookalike at or after the error, or else the last one before it.
    let mut suspect = None;
    let mut mended = String::new();
    for (index, character) in line.char_indices() {
        let Some((name, plain)) = lookalike(character) else {
            mended.push(character);
            continue;
        };
        mended.push_str(plain);
        if suspect.is_none_or(|(offset, _, _, _)| offset < error_offset) {
            suspect = Some((line_start + index, character, name, plain));
        }
    }
    let (offset, character, name, plain) = suspect?;
    if !has_syntax_error(before, line, after) || has_syntax_error(before, &mended, after) {
        return None;
    }
    let remedy = match plain {
        "" => "remove it".to_owned(),
        " " => "replace it with a plain space".to_owned(),
        _ => format!("replace it with {plain}"),
    };
    Some((offset, format!("this is {name} (U+{:04X}); {remedy}", u32::from(character))))
}

/// Whether the TOML parser reports an error within `line`, when it stands between `before` and `after`.
fn has_syntax_error(before: &str, line: &str, after: &str) -> bool {
    let text = format!("{before}{line}{after}");
    let line_range = before.len()..=before.len() + line.len();
    let (_, errors) = toml::de::DeTable::parse_recoverable(&text);
    errors.iter().filter_map(|error| error.span()).any(|span| line_range.contains(&span.start))
}

/// For a character that is easily mistaken for TOML's syntax: its name, and the text that was meant.
fn lookalike(character: char) -> Option<(&'static str, &'static str)> {
    match character {
        '\u{A0}' | '\u{2007}' | '\u{202F}' => Some(("a non-breaking space", " ")),
        '\u{AD}' | '\u{200B}'..='\u{200F}' | '\u{2060}' | '\u{FEFF}' => Some(("an invisible character", "")),
        '“' | '”' | '„' => Some(("a curly quote", "\"")),
        '‘' | '’' => Some(("a curly quote", "'")),
        _ if character.is_whitespace() && !character.is_ascii() => Some(("a typographic space", " ")),
        _ => None,
    }
}
