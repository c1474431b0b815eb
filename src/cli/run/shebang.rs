//! A script's `#!` line.

/// Interpreters whose names are no language's name or alias.
const OTHER_NAMES: [(&str, &str); 5] =
    [("dash", "bash"), ("ash", "bash"), ("pypy", "python"), ("ts-node", "typescript"), ("tsx", "typescript")];

#[derive(Debug, PartialEq)]
pub struct Shebang {
    /// Without its folder.
    pub program: String,
    pub options: Vec<String>,
    /// Those that `env` would set.
    pub variables: Vec<(String, String)>,
}

impl Shebang {
    pub fn of(code: &[u8]) -> Option<Self> {
        let line = code.strip_prefix(b"#!")?.split(|byte| matches!(byte, b'\r' | b'\n')).next()?;
        let line = String::from_utf8_lossy(line);
        let words =
            shell_words::split(&line).unwrap_or_else(|_| line.split_whitespace().map(String::from).collect());
        let mut words = words.into_iter();
        let mut program = words.next()?;
        let mut variables = Vec::new();
        if base_name(&program) == "env" {
            program = program_of_env(&mut words, &mut variables)?;
        }
        Some(Self { program: base_name(&program).to_owned(), options: words.collect(), variables })
    }

    /// The names by which a language may know the program, the most exact first.
    pub fn names(&self) -> [&str; 3] {
        let unversioned = self.program.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.' || c == '-');
        let other = OTHER_NAMES.iter().find(|(name, _)| *name == unversioned);
        [&self.program, unversioned, other.map_or(unversioned, |(_, language)| language)]
    }
}

fn base_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Takes `env`'s own arguments, up to the program that it would run.
fn program_of_env(
    words: &mut impl Iterator<Item = String>,
    variables: &mut Vec<(String, String)>,
) -> Option<String> {
    loop {
        let word = words.next()?;
        let word = word.strip_prefix("-S").or(word.strip_prefix("--split-string=")).unwrap_or(&word);
        if matches!(word, "-u" | "--unset" | "-C" | "--chdir") {
            words.next();
        } else if word.is_empty() || word.starts_with('-') {
            continue;
        } else if let Some((name, value)) = word.split_once('=') {
            variables.push((name.to_owned(), value.to_owned()));
        } else {
            return Some(word.to_owned());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_program_is_found_behind_env_and_its_arguments() {
        for line in [
            "#!/usr/bin/python3.11 -u\n",
            "#! /usr/bin/env python3 -u\r\n",
            "#!/usr/bin/env -S -i -u HOME A='b c' python3 -u\r",
            "#!/bin/env -Spython3 -u",
        ] {
            let shebang = Shebang::of(line.as_bytes()).unwrap();
            assert_eq!(
                (shebang.names()[1], &shebang.options[..]),
                ("python", &["-u".to_owned()][..]),
                "{line}"
            );
        }
        assert_eq!(Shebang::of(b"#!/usr/bin/env\n"), None);
    }
}
