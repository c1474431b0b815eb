//! Finds the parts of a script that are data: quoted text, and the bodies of here-documents.

/// Here-documents that one line may begin. Bash itself allows 16.
const MOST_ANNOUNCED: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    Shell,
    /// `#` starts a comment, and a backslash escapes in both kinds of quotes, as in R.
    Plain,
}

#[derive(Clone, Copy, PartialEq)]
enum Context {
    /// Commands inside `(` or `$(`.
    Parentheses,
    /// Inside `((`, where `<<` is a shift.
    Arithmetic,
    Quotes {
        mark: u8,
        has_escapes: bool,
    },
}

struct HereDocument {
    delimiter: Vec<u8>,
    /// It began with `<<-`.
    strips_tabs: bool,
}

/// Says of each byte whether it is data. `None` if a quote or a here-document has no end.
pub fn find(code: &[u8], syntax: Syntax) -> Option<Vec<bool>> {
    let is_shell = syntax == Syntax::Shell;
    let mut is_literal = vec![false; code.len()];
    let mut open: Vec<Context> = Vec::new();
    let mut announced: Vec<HereDocument> = Vec::new();
    let mut place = 0;
    while let Some(&byte) = code.get(place) {
        let rest = &code[place..];
        let previous = code[..place].last().copied().unwrap_or(b'\n');
        let mut length = 1;
        if let Some(&Context::Quotes { mark, has_escapes }) = open.last() {
            if byte == mark {
                open.pop();
            } else if byte == b'\\' && has_escapes {
                length = rest.len().min(2);
            } else if is_shell && mark == b'"' && rest.starts_with(b"$(") {
                open.push(parenthesis(&rest[1..], &open));
                length = 2;
            }
            is_literal[place..place + length].fill(true);
            place += length;
            continue;
        }
        match byte {
            b'\\' => length = 2,
            b'"' | b'\'' => {
                let has_escapes = byte == b'"' || !is_shell || previous == b'$';
                open.push(Context::Quotes { mark: byte, has_escapes });
            }
            b'#' if !is_shell || b" \t\n;&|(".contains(&previous) => length = first_line(rest).len(),
            b'(' => open.push(parenthesis(rest, &open)),
            b')' => _ = open.pop(),
            b'<' if rest.starts_with(b"<<<") => length = 3,
            b'<' if is_shell && rest.starts_with(b"<<") && open.last() != Some(&Context::Arithmetic) => {
                if announced.len() == MOST_ANNOUNCED {
                    return None;
                }
                announced.push(HereDocument::announced_by(&rest[2..]));
                length = 2;
            }
            b'\n' => {
                for document in announced.drain(..) {
                    let start = place + length;
                    let (body_bytes, last_line_bytes) =
                        document.measure(&code[start..], previous == b'\r')?;
                    is_literal[start..start + body_bytes].fill(true);
                    length += body_bytes + last_line_bytes;
                }
            }
            _ => {}
        }
        place += length;
    }
    if open.iter().any(|context| matches!(context, Context::Quotes { .. })) { None } else { Some(is_literal) }
}

/// What the `(` at the start of `text` opens.
fn parenthesis(text: &[u8], open: &[Context]) -> Context {
    if text.starts_with(b"((") || open.last() == Some(&Context::Arithmetic) {
        Context::Arithmetic
    } else {
        Context::Parentheses
    }
}

/// Without its LF.
fn first_line(text: &[u8]) -> &[u8] {
    text.split(|byte| *byte == b'\n').next().unwrap_or_default()
}

impl HereDocument {
    /// `text` is what follows `<<`.
    fn announced_by(text: &[u8]) -> Self {
        let strips_tabs = text.starts_with(b"-");
        let mut delimiter = Vec::new();
        let mut quote = None;
        for &byte in text[usize::from(strips_tabs)..].iter().skip_while(|byte| b" \t".contains(byte)) {
            match byte {
                b'\r' | b'\n' => break,
                _ if quote == Some(byte) => quote = None,
                _ if quote.is_some() => delimiter.push(byte),
                b'"' | b'\'' => quote = Some(byte),
                b'\\' => {}
                _ if b" \t;&|()<>".contains(&byte) => break,
                _ => delimiter.push(byte),
            }
        }
        Self { delimiter, strips_tabs }
    }

    /// The lengths of the body at the start of `text`, and of the line that ends it. The delimiter with a CR after it
    /// is that line only if the announcing line has a CR too.
    fn measure(&self, text: &[u8], allows_cr: bool) -> Option<(usize, usize)> {
        let mut body_bytes = 0;
        for line in text.split_inclusive(|byte| *byte == b'\n') {
            let mut word = first_line(line);
            while self.strips_tabs && word.starts_with(b"\t") {
                word = &word[1..];
            }
            if word == self.delimiter || (allows_cr && word.strip_suffix(b"\r") == Some(&self.delimiter)) {
                return Some((body_bytes, line.len()));
            }
            body_bytes += line.len();
        }
        None
    }
}
