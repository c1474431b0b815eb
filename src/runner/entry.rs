//! Reads from a job's code what its runtime's commands need: the file's name, the main class, libraries.

use super::pack::page_bytes;
use super::pattern::pattern;
use crate::job::{Job, Problem, WorkPath};
use crate::runtime::{CommandInputs, Definition, outline};
use std::borrow::Cow;
use std::path::Path;

/// `version` is awaited only if the name depends on it.
pub async fn entry(
    job: &Job,
    definition: &Definition,
    version: impl Future<Output = Result<String, Problem>>,
) -> Result<CommandInputs, Problem> {
    let text = searched(job, definition);
    let mut entry = CommandInputs::usual(definition);
    entry.file = job.save_as.clone().unwrap_or(entry.file);
    entry.compiler_args.clone_from(&job.compiler_args);
    entry.runtime_args.clone_from(&job.runtime_args);
    if let Some((name, versions)) = other_name(&text, definition)?
        && match versions {
            Some(versions) => pattern(versions)?.is_match(version.await?.as_bytes()),
            None => true,
        }
    {
        let name = if versions.is_some() { in_place_of(&entry.file, name)? } else { name };
        job.check_files(&name, page_bytes())?;
        entry.file = name;
    }
    // The first that matches has the last word.
    for capture in definition.capture.iter().rev() {
        let value = entry.captured.entry(format!("{{{}}}", capture.name)).or_default();
        if let Some(found) = filled(&capture.code, &text, &capture.value)? {
            *value = found;
        }
    }
    for extra in definition.compile.iter().flat_map(|compile| &compile.extra) {
        let wanted = pattern(&extra.code)?;
        if wanted.is_match(&job.code) || job.files.iter().any(|file| wanted.is_match(&file.content)) {
            entry.compile_extra.extend(extra.args.iter().cloned());
        }
    }
    Ok(entry)
}

/// For a renaming that only some versions need, which is for the sake of the ending. The code stays in its folder, where
/// its relative imports start, and keeps a name that has that ending already.
fn in_place_of(file: &WorkPath, name: WorkPath) -> Result<WorkPath, Problem> {
    let (old, new) = (Path::new(file.as_str()), Path::new(name.as_str()));
    if old.extension() == new.extension() {
        return Ok(file.clone());
    }
    WorkPath::new(&old.with_file_name(new).to_string_lossy()).map_err(|why| Problem::invalid("code", why))
}

/// The name that the code is saved under, as far as that is known without the runtime's version.
pub fn likely_file(job: &Job, definition: &Definition) -> Result<WorkPath, Problem> {
    if definition.rename.iter().any(|rename| rename.version.is_none())
        && let Some((name, None)) = other_name(&searched(job, definition), definition)?
    {
        return Ok(name);
    }
    Ok(job.save_as.as_ref().unwrap_or(&definition.file).clone())
}

fn searched<'a>(job: &'a Job, definition: &Definition) -> Cow<'a, [u8]> {
    if definition.outline { outline(&job.code).into() } else { job.code[..].into() }
}

/// Also gives the pattern for the versions that use this name.
fn other_name<'a>(
    text: &[u8],
    definition: &'a Definition,
) -> Result<Option<(WorkPath, Option<&'a str>)>, Problem> {
    for rename in &definition.rename {
        if let Some(name) = filled(&rename.code, text, &rename.file)? {
            let name = WorkPath::new(&name).map_err(|why| Problem::invalid("code", why))?;
            return Ok(Some((name, rename.version.as_deref())));
        }
    }
    Ok(None)
}

/// `template` with the groups of the first match of `code` in `text`.
fn filled(code: &str, text: &[u8], template: &str) -> Result<Option<String>, Problem> {
    Ok(pattern(code)?.captures(text).map(|found| {
        let mut value = Vec::new();
        found.expand(template.as_bytes(), &mut value);
        String::from_utf8_lossy(&value).into_owned()
    }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::Runtimes;

    #[test]
    fn for_an_old_node_a_module_is_told_by_its_code_and_not_by_its_comments_or_literals() {
        let runtimes = Runtimes::load(&crate::config::Config::default().runtime_sources()).unwrap();
        let (_, node) = runtimes.all().find(|(name, _)| *name == "javascript").unwrap();
        for (code, is_module) in [
            ("import os from 'node:os'", true),
            ("#!/usr/bin/env node\r\n// it's é\r\n/* ` **/\r\nimport{a} from 'b'", true),
            ("const quote = /'/, half = 1 / 2, text = `a\\``;\nexport default 1", true),
            ("console.log(import.meta.url)", true),
            ("await f()", true),
            ("const { a } = await f()", true),
            ("console.log('got', await f())", true),
            ("for await (const line of lines) {}", true),
            ("const text = `\nimport x from 'y';\nawait x;\n`", false),
            ("/*\nexport const a = 1\n*/ f('import.meta') // import.meta", false),
            ("async function f() { await g() }\nconst h = async () => await g()", false),
            ("async function f() {\n  await import('node:os')\n}", false),
            ("console.log('we await it', x.await , awaited)\nexports.a = 1", false),
        ] {
            assert_eq!(other_name(code.as_bytes(), node).unwrap().is_some(), is_module, "{code}");
        }
    }
}
