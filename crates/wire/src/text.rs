//! Makes text fit for a message.

/// Escaping for JSON at most doubles this, which leaves room in a message for the rest.
const MAX_TEXT_BYTES: usize = 4000;

/// An error's text, cut so that it always fits a message, with no control character but line ends.
pub fn shortened(text: &str) -> String {
    let mut short = String::new();
    for character in text.chars() {
        if short.len() >= MAX_TEXT_BYTES {
            short.push('…');
            break;
        }
        short.push(if character.is_control() && character != '\n' { ' ' } else { character });
    }
    short
}
