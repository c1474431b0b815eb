//! Chooses a warm start only where the job could not tell it from a cold one.

use super::control::Control;
use super::execute::Cells;
use super::launch::WarmStart;
use super::pattern::pattern;
use super::pool::{PoolKey, TemplateKey};
use crate::config::Tenant;
use crate::job::{Job, Limits, Problem, WorkPath};
use crate::runtime::{Mode, Preload, Preloads, Runtime, SHELL, Warm};
use std::collections::HashSet;
use std::sync::Arc;
use wire::protocol::Features;

/// Read by the loader or the C library, whatever the runtime.
const COLD_VARIABLES: [&str; 11] =
    ["LD_", "LC_", "LANG", "LOCPATH", "GCONV", "TZ", "MALLOC", "GLIBC", "OPENSSL", "SSL_", "HOME"];

/// The pool for a job whose code is saved as `file`, or `None` if it starts cold.
pub fn start_for(
    cells: &Cells,
    job: &Job,
    runtime: &Runtime,
    file: &WorkPath,
    control: &Control,
) -> Result<Option<WarmStart>, Problem> {
    let settings = &cells.settings;
    let must_fork = settings.fork_only.contains(&job.policy);
    let tenant = match &control.tenant {
        Some(tenant) => tenant.clone(),
        None if must_fork => Tenant::default_admin().name().to_owned(),
        None => return Ok(None),
    };
    let may_use_pools = settings.pool_cells > 0 && settings.start_runtimes.contains(&job.policy);
    // A runtime that started ahead expects the usual file.
    let fits = *file == runtime.definition.file || runtime.definition.warm.is_none();
    if !fits || !(must_fork || may_use_pools) {
        return Ok(None);
    }
    // A file that cannot be opened hides no module.
    let modules = |preloads| {
        if must_fork {
            Some(Arc::default())
        } else {
            cells.client.preloaded(job.root(), &runtime.name, preloads)
        }
    };
    let features =
        Features { session: false, proxy: control.proxy.is_some(), stdin_file: job.has_stdin_file };
    let key = |preloads| pool_key(job, runtime, preloads, &tenant, features);
    match choose(job, runtime, modules)? {
        Choice::Warm(preloads) => Ok(Some(WarmStart { key: key(preloads), tenant, must_fork })),
        Choice::ColdFor(preloads) => {
            cells.client.prepare(&key(preloads), &tenant, false);
            Ok(None)
        }
        Choice::Cold => Ok(None),
    }
}

/// The pool for a session, or `None` if it starts cold. `first` is the runtime of its first interpreter, if it has one.
pub fn start_for_session(
    cells: &Cells,
    job: &Job,
    first: Option<&Runtime>,
    tenant: &str,
    has_proxy: bool,
) -> Option<WarmStart> {
    let settings = &cells.settings;
    if settings.pool_cells == 0 || !settings.start_runtimes.contains(&job.policy) {
        return None;
    }
    let features = Features { session: true, proxy: has_proxy, stdin_file: false };
    // A confined launcher can become any program, so all sessions that no template serves share those that wait.
    let mut key = PoolKey {
        mode: None,
        ..pool_key(
            job,
            settings.runtimes_in(job.root()).ok()?.get(SHELL).ok()?,
            Preloads::default(),
            "",
            features,
        )
    };
    if let Some(runtime) = first
        && let Some(plain) = template_key(job, runtime, tenant, features, &[])
    {
        key = plain;
        if let Some(with_libraries) = key_with_libraries(cells, job, runtime, tenant) {
            if cells.client.has_template(&with_libraries.template) {
                key = with_libraries;
            } else {
                cells.client.prepare(&with_libraries, tenant, false);
            }
        }
    } else if first.is_some_and(|runtime| runtime.definition.warm.is_some()) {
        return None;
    }
    Some(WarmStart { key, tenant: tenant.to_owned(), must_fork: false })
}

/// A session's template is chosen before its code is known. So this notes the libraries that a run imports, and
/// starts a template with them for the tenant's next sessions.
pub fn learn_from_run(cells: &Cells, job: &Job, tenant: &str) -> Result<(), Problem> {
    let settings = &cells.settings;
    let runtime = settings.runtime_of(job)?;
    let Some(warm) = runtime.definition.warm.as_ref().filter(|_| settings.pool_cells > 0) else {
        return Ok(());
    };
    let named = named_groups(&job.code, warm)?;
    if cells.session_imports.note(tenant, &runtime.name, named.iter().map(|group| &group.name))
        && settings.start_runtimes.contains(&job.policy)
        && let Some(key) = key_with_libraries(cells, job, runtime, tenant)
    {
        cells.client.prepare(&key, tenant, false);
    }
    Ok(())
}

fn key_with_libraries(cells: &Cells, job: &Job, runtime: &Runtime, tenant: &str) -> Option<PoolKey> {
    // With a network it could install another version of a library that the template has loaded.
    if !job.network.is_empty() || job.limits.cores() != Limits::DEFAULT.cores() {
        return None;
    }
    let recent = cells.session_imports.recent(tenant, &runtime.name);
    let is_wanted =
        |group: &&Preload| recent.contains(&group.name) && group.min_memory_mb <= job.limits.memory_mb;
    let groups: Vec<_> = runtime.definition.warm.as_ref()?.preload.iter().filter(is_wanted).collect();
    let features = Features { session: true, proxy: cells.settings.has_net_namespaces(), stdin_file: false };
    if groups.is_empty() { None } else { template_key(job, runtime, tenant, features, &groups) }
}

fn template_key(
    job: &Job,
    runtime: &Runtime,
    tenant: &str,
    features: Features,
    groups: &[&Preload],
) -> Option<PoolKey> {
    let warm = runtime.definition.warm.as_ref()?;
    let driver = warm.preload.iter().find(|group| Some(&group.name) == warm.session_preload.as_ref())?;
    if warm.mode != Mode::Fork || needs_cold_start(job, runtime, warm) {
        return None;
    }
    Some(pool_key(job, runtime, warm.with_companions(&[groups, &[driver]].concat()), tenant, features))
}

pub fn pool_key(
    job: &Job,
    runtime: &Runtime,
    preloads: Preloads,
    tenant: &str,
    features: Features,
) -> PoolKey {
    let mode = runtime.definition.warm.as_ref().map(|warm| warm.mode);
    let mut template = TemplateKey {
        root: job.root().to_owned(),
        runtime: runtime.name.clone(),
        preloads: Preloads::default(),
        tenant: String::new(),
        stack_mb: job.limits.stack_mb,
    };
    if mode == Some(Mode::Fork) {
        template.preloads = preloads;
        tenant.clone_into(&mut template.tenant);
    }
    let (policy, volumes) = (job.policy.clone(), job.volumes.clone());
    PoolKey { template, mode, policy, disk_mb: job.limits.disk_mb, features, volumes }
}

/// What the job's template should have imported, if it can start warm. `modules` gives the top-level
/// modules of a template, if one has reported them.
fn choose(
    job: &Job,
    runtime: &Runtime,
    modules: impl Fn(Preloads) -> Option<Arc<HashSet<String>>>,
) -> Result<Choice, Problem> {
    let Some(warm) = &runtime.definition.warm else { return Ok(Choice::Warm(Preloads::default())) };
    if needs_cold_start(job, runtime, warm) {
        return Ok(Choice::Cold);
    }
    let preloads = preloads(job, warm)?;
    if job.files.is_empty() || preloads == Preloads::default() {
        return Ok(Choice::Warm(preloads));
    }
    // Any folder could be put on the module path, so a name at any depth counts. `random.csv` hides nothing.
    let module = |name: &str| match name.split_once('.') {
        Some((stem, _)) if [".py", ".pyc", ".so"].iter().any(|ending| name.ends_with(ending)) => {
            Some(stem.to_owned())
        }
        Some(_) => None,
        None => Some(name.to_owned()),
    };
    let mut brought = file_names(job).filter_map(module).peekable();
    Ok(match modules(preloads) {
        Some(loaded) if brought.any(|name| loaded.contains(&name)) => Choice::Cold,
        None if brought.peek().is_some() => Choice::ColdFor(preloads),
        _ => Choice::Warm(preloads),
    })
}

/// Whether the job asks for something that an interpreter takes in only as it starts.
fn needs_cold_start(job: &Job, runtime: &Runtime, warm: &Warm) -> bool {
    // A fork takes the proxy's variables with its job. Any other way to learn of the proxy comes too late.
    let definition = &runtime.definition;
    let can_learn_of_proxy =
        warm.mode == Mode::Fork && definition.network_args.is_empty() && definition.network_env.is_empty();
    !job.runtime_args.is_empty()
        || (!job.network.is_empty() && !can_learn_of_proxy)
        || job.limits.memory_mb < warm.min_memory_mb
        || job.limits.processes < warm.min_processes
        || job.env.keys().any(|name| prefixes(warm).any(|prefix| name.starts_with(prefix)))
        || file_names(job).any(|name| warm.cold_files.iter().any(|cold| cold == name))
}

/// Every file and folder name in the paths of the job's files.
fn file_names(job: &Job) -> impl Iterator<Item = &str> {
    job.files.iter().flat_map(|file| file.path.as_str().split('/'))
}

/// Refuses a job that its policy leaves no way to start.
pub fn require_fork(job: &Job, runtime: &Runtime) -> Result<(), Problem> {
    let why = match runtime.definition.warm.as_ref().filter(|warm| warm.mode == Mode::Fork) {
        None => format!("{} opens files as it runs; use python, or the strict policy", runtime.name),
        Some(_) if !job.network.is_empty() => "a job with a network needs files, such as certificates".to_owned(),
        Some(_) if !job.runtime_args.is_empty() => "a job with runtime_args starts cold".to_owned(),
        Some(_) if choose(job, runtime, |_| Some(Default::default()))? == Choice::Cold => {
            "this job would have to start cold, for a start-up variable, a settings file or its low memory limit".to_owned()
        }
        Some(_) => return Ok(()),
    };
    Err(Problem::invalid("policy", format_args!("{} lets no file be opened, and {why}", job.policy)))
}

#[derive(Debug, PartialEq)]
enum Choice {
    Warm(Preloads),
    /// Cold this time, until this template has started and said what it imported.
    ColdFor(Preloads),
    Cold,
}

fn prefixes(warm: &Warm) -> impl Iterator<Item = &str> {
    COLD_VARIABLES.into_iter().chain(warm.cold_variables.iter().map(String::as_str))
}

/// The groups whose pattern the code matches.
fn named_groups<'a>(code: &[u8], warm: &'a Warm) -> Result<Vec<&'a Preload>, Problem> {
    let mut named = Vec::new();
    for group in &warm.preload {
        if let Some(wanted) = &group.code
            && pattern(wanted)?.is_match(code)
        {
            named.push(group);
        }
    }
    Ok(named)
}

fn preloads(job: &Job, warm: &Warm) -> Result<Preloads, Problem> {
    let named = named_groups(&job.code, warm)?;
    if named.iter().any(|group| job.limits.memory_mb < group.min_memory_mb) {
        return Ok(Preloads::default());
    }
    // Libraries would already have read their thread counts, or a variable that the code is about to set.
    let sets_variables = || {
        let names = prefixes(warm).collect::<Vec<_>>().join("|");
        Ok::<_, Problem>(
            pattern(&format!(r#"(?-u)(environ|putenv)[^\n]{{0,24}}?\b({names})"#))?.is_match(&job.code),
        )
    };
    if named.is_empty() || job.limits.cores() != Limits::DEFAULT.cores() || sets_variables()? {
        return Ok(Preloads::default());
    }
    Ok(warm.with_companions(&named))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::job::RunRequest;
    use crate::runtime::Runtimes;
    use serde_json::{Value, json};

    /// The groups that a request gets preloaded, or `None` if it starts cold.
    fn groups(mut request: Value) -> Option<Vec<String>> {
        request["language"] = "python".into();
        let job = serde_json::from_value::<RunRequest>(request)
            .unwrap()
            .into_job(&Limits::DEFAULT, &Limits::GREATEST)
            .unwrap();
        let runtimes = Runtimes::load(&crate::config::Config::default().runtime_sources()).unwrap();
        let python = runtimes.get("python").unwrap();
        let Choice::Warm(chosen) =
            choose(&job, python, |_| Some(HashSet::from(["random".to_owned()]).into())).unwrap()
        else {
            return None;
        };
        Some(chosen.pick(&python.definition.warm.as_ref()?.preload).map(|group| group.name.clone()).collect())
    }

    #[test]
    fn the_template_follows_the_imports() {
        assert_eq!(groups(json!({"code": "print('pandas')"})).unwrap(), [""; 0]);
        assert_eq!(
            groups(json!({"code": "import os, pandas as pd"})).unwrap(),
            ["common", "numpy", "pandas"]
        );
        let sets_threads = "import os\nos.environ['OMP_NUM_THREADS'] = '2'\nimport numpy";
        assert_eq!(groups(json!({"code": sets_threads})).unwrap(), [""; 0]);
    }

    #[test]
    fn a_start_up_variable_or_a_hiding_file_starts_cold() {
        let with_file =
            |path| groups(json!({"code": "import random", "files": [{"path": path, "content": ""}]}));
        assert_eq!(groups(json!({"code": "", "env": {"PYTHONHASHSEED": "0"}})), None);
        assert_eq!((with_file("random.py"), with_file("lib/random/__init__.py")), (None, None));
        assert!(with_file("random.csv").is_some());
    }
}
