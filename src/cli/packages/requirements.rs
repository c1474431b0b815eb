//! Reads pip's requirements files. pip never sees one, since its options could ask for a package to be built.

use super::spec::Spec;
use crate::document::{Document, escape_for_terminal};
use crate::job::quoted;
use anyhow::{Context, Result, bail, ensure};
use regex::Regex;
use std::path::Path;
use std::process::Command;

/// How deeply files may include one another.
const MAX_DEPTH: usize = 8;

/// Prints, for each environment marker among its arguments, `True`, `False` or `Invalid`.
const EVALUATE_MARKERS: &str = "
import sys
from pip._vendor.packaging.markers import Marker
for text in sys.argv[1:]:
    try:
        print(Marker(text).evaluate({'extra': ''}))
    except Exception:
        print('Invalid')
";

struct Requirement {
    /// The file and line number, for messages.
    place: String,
    text: String,
    marker: Option<String>,
}

/// The packages that `file` asks for, without those whose markers do not hold for the interpreter `python`.
pub fn read(file: &Path, python: &Path) -> Result<Vec<Spec>> {
    let mut requirements = Vec::new();
    collect(file, 0, &mut requirements)?;
    let markers: Vec<_> = requirements.iter().filter_map(|line| line.marker.as_deref()).collect();
    let verdicts = evaluate(&markers, python)?;
    let mut verdicts = verdicts.lines();
    let mut specs = Vec::new();
    for Requirement { place, text, marker } in &requirements {
        if let Some(marker) = marker {
            match verdicts.next() {
                Some("True") => {}
                Some("False") => continue,
                _ => bail!(
                    "{place}: {} is no environment marker, such as python_version < '3.12'",
                    quoted(marker)
                ),
            }
        }
        specs.push(Spec::parse(text).with_context(|| place.clone())?);
    }
    Ok(specs)
}

fn collect(file: &Path, depth: usize, requirements: &mut Vec<Requirement>) -> Result<()> {
    let include = Regex::new(r"^(?:-r *|--requirement[ =]+)(.+)$")?;
    let folder = file.parent().unwrap_or(Path::new(""));
    for (line, number) in joined_lines(&Document::read(file)?.text).iter().zip(1..) {
        let line = line.trim().to_owned();
        if line.is_empty() {
            continue;
        }
        let place = format!("{}, line {number}", escape_for_terminal(&file.to_string_lossy()));
        if let Some(parts) = include.captures(&line) {
            ensure!(depth < MAX_DEPTH, "{place}: the files include one another without end");
            collect(&folder.join(&parts[1]), depth + 1, requirements).with_context(|| place.clone())?;
            continue;
        }
        let mut words = line.split([' ', '=']);
        if let Some(option) = words.find(|word| word.starts_with('-')) {
            bail!(
                "{place}: the option {} is not supported; take it out. A line is a package or `-r FILE`, and \
                 pip's own settings, such as PIP_INDEX_URL, choose the index",
                quoted(option)
            );
        }
        let (mut text, marker) = match line.split_once(';') {
            Some((text, marker)) => (text.trim().to_owned(), Some(marker.trim().to_owned())),
            None => (line, None),
        };
        // pip looks for a wheel from the current folder. One that lies beside the file is found too.
        if text.ends_with(".whl") && !Path::new(&text).exists() && folder.join(&text).exists() {
            text = folder.join(&text).to_string_lossy().into_owned();
        }
        requirements.push(Requirement { place, text, marker });
    }
    Ok(())
}

/// The lines without their comments. One that ends in a backslash takes in the next, which is left empty.
pub fn joined_lines(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    let mut continued = None;
    for line in text.lines() {
        // Text that is pasted from a web page has no-break spaces.
        let line = line.replace(char::is_whitespace, " ");
        let comment = if line.starts_with('#') { Some(0) } else { line.find(" #") };
        let line = line[..comment.unwrap_or(line.len())].trim_end();
        let first = continued.unwrap_or(lines.len());
        lines.push(String::new());
        lines[first] += line.trim_end_matches('\\');
        continued = if line.ends_with('\\') { Some(first) } else { None };
    }
    lines
}

fn evaluate(markers: &[&str], python: &Path) -> Result<String> {
    if markers.is_empty() {
        return Ok(String::new());
    }
    let output = Command::new(python).args(["-I", "-c", EVALUATE_MARKERS]).args(markers).output();
    let output = output.with_context(|| format!("cannot run {}", python.display()))?;
    ensure!(
        output.status.success(),
        "the jobs' Python has no pip; install it (`apt-get install python3-pip`)"
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
