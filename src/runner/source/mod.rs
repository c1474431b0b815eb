//! A job's code without what an editor added: a byte-order mark, and line ends that its language would misread.

mod literals;

use crate::runtime::{Runtime, SHELL};
use literals::Syntax;
use std::borrow::Cow;

/// What starts a comment line in the built-in languages. `#!` counts as one.
const COMMENT_MARKS: [&[u8]; 3] = [b"#", b"//", b"--"];

pub struct Source<'a> {
    pub code: Cow<'a, [u8]>,
    /// A sentence for the result, about a carriage return that was kept but may have been meant as a line end.
    pub warning: Option<String>,
}

pub fn clean_source<'a>(code: &'a [u8], runtime: &Runtime) -> Source<'a> {
    let syntax = match runtime.definition.convert_crlf {
        true if runtime.name == SHELL => Some(Syntax::Shell),
        true => Some(Syntax::Plain),
        false => None,
    };
    clean(code, syntax)
}

/// `syntax` is `None` for a language that reads CRLF by itself.
fn clean(code: &[u8], syntax: Option<Syntax>) -> Source<'_> {
    let code = code.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(code);
    // With a NUL it is no text, or has more than text, as a script with an archive at its end has.
    if !code.contains(&b'\r') || code.contains(&0) {
        return Source { code: code.into(), warning: None };
    }
    if has_cr_line_ends(code) {
        let converted = code.iter().map(|&byte| if byte == b'\r' { b'\n' } else { byte });
        return Source { code: converted.collect(), warning: None };
    }
    let Some(syntax) = syntax else {
        let warning = unquoted_lone_crs(code).next().map(|place| warning_at(code, place));
        return Source { code: code.into(), warning };
    };
    let mut lines = code.split_inclusive(|byte| *byte == b'\n');
    if lines.all(|line| line.ends_with(b"\r\n") || !line.ends_with(b"\n")) {
        // The editor wrote these, in quotes and here-documents too.
        let converted = without(code, |place| code[place..].starts_with(b"\r\n"));
        return convert_outside_literals(&converted, syntax);
    }
    convert_outside_literals(code, syntax)
}

/// Whether every line ends in CR alone, as opposed to one line that holds a CR as data.
fn has_cr_line_ends(code: &[u8]) -> bool {
    let body = code.strip_suffix(b"\r\n").or(code.strip_suffix(b"\n")).unwrap_or(code);
    if body.contains(&b'\n') {
        return false;
    }
    match unquoted_lone_crs(body).take(2).count() {
        0 => false,
        1 => body.ends_with(b"\r") || is_comment(body),
        _ => true,
    }
}

fn is_comment(line: &[u8]) -> bool {
    COMMENT_MARKS.iter().any(|mark| line.trim_ascii_start().starts_with(mark))
}

/// The places of the CRs that no LF follows, but for those inside quotes that began on the same line.
fn unquoted_lone_crs(code: &[u8]) -> impl Iterator<Item = usize> {
    let mut quote = None;
    let (mut is_line_start, mut in_comment, mut is_escaped) = (true, false, false);
    (0..code.len()).filter(move |&place| {
        let byte = code[place];
        let follows_backslash = std::mem::take(&mut is_escaped);
        if byte == b'\n' || (byte == b'\r' && quote.is_none()) {
            (quote, is_line_start, in_comment) = (None, true, false);
            return byte == b'\r' && code.get(place + 1) != Some(&b'\n');
        }
        if is_line_start && !byte.is_ascii_whitespace() {
            (is_line_start, in_comment) = (false, is_comment(&code[place..]));
        }
        match byte {
            _ if in_comment || follows_backslash => {}
            b'\\' => is_escaped = true,
            b'"' | b'\'' | b'`' if quote.is_none() => quote = Some(byte),
            _ if quote == Some(byte) => quote = None,
            _ => {}
        }
        false
    })
}

/// Drops the CRs at the ends of lines, except in quotes and here-documents, where they can be data.
fn convert_outside_literals(code: &[u8], syntax: Syntax) -> Source<'static> {
    let Some(is_literal) = literals::find(code, syntax) else {
        let warning = code.iter().position(|byte| *byte == b'\r').map(|place| warning_at(code, place));
        return Source { code: code.to_vec().into(), warning };
    };
    let mut ends_line = vec![false; code.len()];
    let mut at_line_end = true;
    for (place, &byte) in code.iter().enumerate().rev() {
        ends_line[place] = byte == b'\r' && at_line_end;
        at_line_end = byte == b'\n' || ends_line[place];
    }
    let is_dropped = |place: usize| ends_line[place] && !is_literal[place];
    let has_mixed_ends = (0..code.len()).any(is_dropped);
    let is_doubtful = |place: &usize| match (is_literal[*place], ends_line[*place]) {
        (true, true) => has_mixed_ends,
        (false, false) => code[*place] == b'\r',
        _ => false,
    };
    let warning = (0..code.len()).find(is_doubtful).map(|place| warning_at(code, place));
    Source { code: without(code, is_dropped).into(), warning }
}

fn without(code: &[u8], is_dropped: impl Fn(usize) -> bool) -> Vec<u8> {
    (0..code.len()).filter(|place| !is_dropped(*place)).map(|place| code[place]).collect()
}

fn warning_at(code: &[u8], place: usize) -> String {
    let line = 1 + code[..place].iter().filter(|byte| **byte == b'\n').count();
    format!(
        "The code has mixed line ends: a carriage return (CR) on line {line} was kept, since it may be data. If it is \
         not, save the code with LF line ends."
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_language_that_reads_crlf_keeps_it() {
        assert_eq!(&*clean(b"\xEF\xBB\xBFa\r\nb\n", None).code, b"a\r\nb\n");
        assert_eq!(&*clean(b"a\rb\r", None).code, b"a\nb\n");
    }

    #[test]
    fn binary_data_after_a_script_is_kept() {
        let code = b"exit\n\0\r\n\r";
        assert_eq!(&*clean(code, Some(Syntax::Shell)).code, code);
    }

    proptest! {
        #![proptest_config(crate::job::seeded())]
        #[test]
        fn nothing_but_line_ends_changes(code in "[a\r\n\"'\\\\#$()<\\- \t]{0,40}") {
            let text = |code: &[u8]| without(code, |place| matches!(code[place], b'\r' | b'\n'));
            for syntax in [None, Some(Syntax::Shell), Some(Syntax::Plain)] {
                prop_assert_eq!(text(&clean(code.as_bytes(), syntax).code), text(code.as_bytes()));
            }
        }
    }
}
