//! The shape of code in a language with braces, for patterns that must not match inside a body or a comment.

use regex::bytes::Regex;
use std::sync::LazyLock;

/// How much of the code is read, which bounds the work of the patterns.
const MAX_BYTES: usize = 1 << 20;

/// A brace, a comment or a literal. One that is left open still matches, so that no text is searched twice.
static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r#"(?s-u)[{}]|//[^\r\n]*|/\*.*?(?:\*/|\z)|"""(?:\\.?|[^\\])*?(?:"""|\z)|"(?:\\.|[^"\\\n])*"?|'(?:\\.|[^'\\\n])*'?"#;
    Regex::new(pattern).expect("the pattern is valid")
});

/// `code` without comments, literals and what is more than one brace deep. Each top-level block ends a line,
/// and nothing else does.
pub fn outline(code: &[u8]) -> Vec<u8> {
    let code = &code[..code.len().min(MAX_BYTES)];
    let mut kept = Vec::new();
    let mut depth = 0_usize;
    let mut position = 0;
    let spaced = |byte: &u8| if byte.is_ascii_whitespace() { b' ' } else { *byte };
    for token in TOKEN.find_iter(code) {
        if depth <= 1 {
            kept.extend(code[position..token.start()].iter().map(spaced));
        }
        position = token.end();
        kept.extend_from_slice(match (token.as_bytes(), depth) {
            (b"{", 0) => b"{",
            (b"}", 1) => b"}\n",
            (_, 0 | 1) => b" ",
            _ => b"",
        });
        match token.as_bytes() {
            b"{" => depth += 1,
            b"}" => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    kept.extend(code[position..].iter().map(spaced));
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_types_and_their_members_are_left() {
        let code = "/* class X { */ class A {\r\n char c = '{'; // }\n void f() { g(\"\\\"}\"); }\n}\nenum B { C(\"\"\"\n\"}\"\"\") }";
        let text = String::from_utf8(outline(code.as_bytes())).unwrap();
        let lines: Vec<_> =
            text.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect();
        assert_eq!(lines, ["class A { char c = ; void f() }", "enum B { C( ) }"]);
    }
}
