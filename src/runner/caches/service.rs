//! Finds a toolchain's cache, and builds those that are missing, one at a time.

use super::build;
use super::folder::{self, Cache};
use super::state::State;
use crate::job::MIB;
use crate::runner::execute::Cells;
use crate::runtime::{CACHES_FOLDER, Runtime};
use anyhow::Result;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::spawn_blocking;

/// A build that failed is tried again after this long, after a reload, or when the toolchain changes.
const RETRY_AFTER: Duration = Duration::from_secs(15 * 60);

/// The folder in a cell of the cache for this toolchain, if that is ready. Otherwise its build is started.
/// `runtime` is the host's, and `stamp` its toolchain's.
pub async fn find(cells: &Cells, runtime: &Runtime, stamp: &str) -> Option<String> {
    let known = &cells.caches;
    let caches = known.folder.get()?;
    let language = &runtime.name;
    let name = folder::name(language, &runtime.cache_hash(stamp));
    let in_cell = format!("{CACHES_FOLDER}/{name}");
    if known.is_ready(language, &name).await {
        return Some(in_cell);
    }
    let _opening = known.opening.lock().await;
    if known.is_ready(language, &name).await {
        return Some(in_cell);
    }
    match known.state(language) {
        Some(State::Building) => return None,
        Some(State::Failed { name: failed, generation, at })
            if failed == name && generation == cells.settings.generation && at.elapsed() < RETRY_AFTER =>
        {
            return None;
        }
        _ => {}
    }
    if let Some(cache) = open_and_tidy(cells, caches, language, &name).await {
        known.set(language, State::Ready(Arc::new(cache)));
        return Some(in_cell);
    }
    known.set(language, State::Building);
    tokio::spawn(build_in_turn(cells.clone(), runtime.clone(), stamp.to_owned(), caches.clone(), name));
    None
}

/// Opens the cache if it is on the disk and whole, and removes every cache that is damaged or out of date.
async fn open_and_tidy(cells: &Cells, caches: &Path, language: &str, name: &str) -> Option<Cache> {
    let languages: Vec<_> =
        cells.settings.runtimes.found.iter().map(|runtime| runtime.name.clone()).collect();
    let (caches, language, name) = (caches.to_owned(), language.to_owned(), name.to_owned());
    let open = move || {
        let opened = Cache::open(&caches, &name);
        if let Err(error) = &opened
            && caches.join(&name).exists()
        {
            tracing::warn!("the compiler cache for {language} is built again: {error:#}");
        }
        let keep = if opened.is_ok() { Some(&*name) } else { None };
        folder::remove_others(&caches, &language, keep, &languages);
        opened.ok()
    };
    spawn_blocking(open).await.ok()?
}

async fn build_in_turn(cells: Cells, runtime: Runtime, stamp: String, caches: PathBuf, name: String) {
    let _turn = cells.caches.building.lock().await;
    let (language, started) = (&runtime.name, Instant::now());
    let state = match build_and_save(&cells, &runtime, &stamp, caches, name.clone()).await {
        Ok(cache) => {
            let (size_mb, seconds) = (cache.bytes.div_ceil(MIB), started.elapsed().as_secs());
            tracing::info!("the compiler cache for {language} is ready: {size_mb} MiB, built in {seconds} s");
            State::Ready(Arc::new(cache))
        }
        Err(error) => {
            tracing::warn!("jobs compile without the cache for {language}, which cannot be built: {error:#}");
            State::Failed { name, generation: cells.settings.generation, at: Instant::now() }
        }
    };
    cells.caches.set(language, state);
}

async fn build_and_save(
    cells: &Cells,
    runtime: &Runtime,
    stamp: &str,
    caches: PathBuf,
    name: String,
) -> Result<Cache> {
    folder::check_space(&caches, 0)?;
    let files = build::run(cells, runtime, stamp).await?;
    spawn_blocking(move || Cache::save(&caches, &name, &files)).await?
}
